package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/bench/internal/proc"
	"github.com/respcache/respcache/internal/redistest"
)

// fleet is a Redis, the nodes that share it, and one more Caddy that is in no cluster.
type fleet struct {
	binary, origin string
	period         time.Duration

	dir     string
	redis   *redistest.Server
	nodes   []node
	alone   node
	started []*proc.Caddy
	client  http.Client
	tags    atomic.Int64
}

type node struct {
	*proc.Caddy
	site string
	// answer is part of its answer to a purge that every node has applied.
	answer string
}

func (f *fleet) start(ctx context.Context, size int) (err error) {
	f.client.Transport = &http.Transport{MaxIdleConnsPerHost: purgers}
	if f.dir, err = os.MkdirTemp("", "fleet"); err != nil {
		return err
	}
	if f.redis, err = redistest.Launch(f.dir); err != nil {
		return err
	}
	if f.alone, err = f.startNode(ctx, ""); err != nil {
		return err
	}
	for range size {
		// Bypass is the mode that costs a hit more.
		n, err := f.startNode(ctx, "respcache {\ncluster redis "+f.redis.URL()+" {\non_disconnect bypass\n}\n}")
		if err != nil {
			return err
		}
		n.answer = fmt.Sprintf(`"live":%d,"applied":%[1]d`, size)
		f.nodes = append(f.nodes, n)
	}
	for _, n := range f.nodes {
		for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(50 * time.Millisecond) {
			if err = f.purge(ctx, n); err == nil {
				break
			}
			if ctx.Err() != nil || time.Now().After(deadline) {
				return fmt.Errorf("the fleet did not form: %w", err)
			}
		}
	}
	return nil
}

func (f *fleet) startNode(ctx context.Context, global string) (node, error) {
	dir, errDir := os.MkdirTemp(f.dir, "node")
	addr, errAddr := proc.FreeAddress(ctx)
	if err := errors.Join(errDir, errAddr); err != nil {
		return node{}, err
	}
	site := fmt.Sprintf("http://%s {\nrespcache\nreverse_proxy %s\n}", addr, f.origin)
	c, err := proc.StartCaddy(ctx, f.binary, dir, "", addr, global, site)
	if err != nil {
		return node{}, err
	}
	f.started = append(f.started, c)
	return node{Caddy: c, site: "http://" + addr}, nil
}

func (f *fleet) stop() {
	f.client.CloseIdleConnections()
	for _, c := range f.started {
		c.Stop()
	}
	if f.redis != nil {
		f.redis.Close()
	}
	_ = os.RemoveAll(f.dir) // It is a temporary directory.
}

// ask makes a request that must get 200.
func (f *fleet) ask(ctx context.Context, method, url, body string) (http.Header, string, error) {
	req, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	if err != nil {
		return nil, "", err
	}
	resp, err := f.client.Do(req)
	if err != nil {
		return nil, "", err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s %s: %s %s", method, url, resp.Status, text)
	}
	return resp.Header, string(text), err
}

// purge purges a new tag, and fails unless every node has applied it.
func (f *fleet) purge(ctx context.Context, n node) error {
	_, text, err := f.ask(ctx, http.MethodPost, n.Admin+"/respcache/purge", fmt.Sprintf(`{"tag":"t%d"}`, f.tags.Add(1)))
	if err == nil && !strings.Contains(text, n.answer) {
		err = fmt.Errorf("a purge missed a node: %s", text)
	}
	return err
}

func (f *fleet) nodesCPU() (total time.Duration) {
	for _, n := range f.nodes {
		total += n.CPU()
	}
	return total
}

// usage is what Redis has spent.
type usage struct {
	cpuSeconds float64
	// commands leaves out those that scripts run.
	commands float64
}

// spent runs work, and returns what Redis spent meanwhile.
func (f *fleet) spent(ctx context.Context, work func() error) (usage, error) {
	before, errBefore := f.usage(ctx)
	errWork := work()
	after, errAfter := f.usage(ctx)
	return usage{after.cpuSeconds - before.cpuSeconds, after.commands - before.commands}, errors.Join(errBefore, errWork, errAfter)
}

func (f *fleet) usage(ctx context.Context) (usage, error) {
	info, err := f.redis.Client.Info(ctx, "all").Result()
	number := func(label string) float64 {
		_, rest, _ := strings.Cut(info, "\n"+label)
		value, _ := strconv.ParseFloat(rest[:max(0, strings.IndexAny(rest, ",\r"))], 64) // 0 if it never ran
		return value
	}
	return usage{
		cpuSeconds: number("used_cpu_sys:") + number("used_cpu_user:"),
		commands:   number("cmdstat_evalsha:calls=") + number("cmdstat_eval:calls=") + number("cmdstat_xread:calls="),
	}, err
}
