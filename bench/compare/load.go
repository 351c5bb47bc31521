package main

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/respcache/respcache/bench/internal/proc"
)

//go:embed load.lua
var wrkScript []byte

// measurement is one or more runs of the load generator.
type measurement struct {
	requests int
	elapsed  time.Duration
	p99      time.Duration
	cpu      time.Duration
}

func (m *measurement) add(other measurement) {
	m.requests, m.elapsed, m.p99 = m.requests+other.requests, m.elapsed+other.elapsed, max(m.p99, other.p99)
	m.cpu += other.cpu
}

func (m measurement) rate() float64       { return float64(m.requests) / m.elapsed.Seconds() }
func (m measurement) microsEach() float64 { return float64(m.cpu.Microseconds()) / float64(m.requests) }

func (b *bench) measure(ctx context.Context, srv *server, s side, d time.Duration) (measurement, error) {
	generate := b.wrk
	if s.http3 {
		generate = b.h3load
	} else if s.server.tls {
		generate = b.h2load
	}
	var purgeErr error
	var purging sync.WaitGroup
	if s.purgeBatch > 0 {
		purging.Go(func() { purgeErr = keepPurging(ctx, srv, s.purgeBatch, d) })
	}
	m, err := generate(ctx, srv, s, strconv.Itoa(int(d.Seconds())))
	purging.Wait()
	return m, errors.Join(err, purgeErr)
}

func (b *bench) wrk(ctx context.Context, srv *server, s side, seconds string) (m measurement, err error) {
	script := filepath.Join(b.dir, "load.lua")
	if err := os.WriteFile(script, wrkScript, 0o600); err != nil {
		return m, err
	}
	argv := []string{"wrk", "-t1", "-c32", "-d", seconds, "-s", script}
	if s.gzip {
		argv = append(argv, "-H", "Accept-Encoding: gzip")
	}
	b.runs++
	mode := map[spread][2]string{oneURL: {"one", "1"}, zipfURLs: {"zipf", strconv.Itoa(zipfCount)}, newURLs: {"new", strconv.Itoa(b.runs)}}[s.urls]
	out, err := proc.Command(ctx, loadCPU, append(argv, srv.url, "--", mode[0], s.path, mode[1])...).CombinedOutput()
	_, line, _ := strings.Cut(string(out), "result")
	var failures, elapsed, p99 int64
	if err == nil {
		_, err = fmt.Sscan(line, &m.requests, &elapsed, &p99, &failures)
	}
	if err != nil || failures > 0 || m.requests == 0 {
		return m, fmt.Errorf("wrk failed or saw failed requests:\n%s", out)
	}
	m.elapsed, m.p99 = time.Duration(elapsed)*time.Microsecond, time.Duration(p99)*time.Microsecond
	return m, nil
}

func (b *bench) h2load(ctx context.Context, srv *server, s side, seconds string) (m measurement, err error) {
	log := filepath.Join(b.dir, "h2load.log")
	defer os.Remove(log) // h2load appends
	out, err := proc.Command(ctx, loadCPU, "h2load", "-c8", "-m4", "-D", seconds, "--log-file", log, srv.url+s.path+"0").CombinedOutput()
	if err != nil || !strings.Contains(string(out), "protocol: h2") || !strings.Contains(string(out), " 0 4xx, 0 5xx") {
		return m, fmt.Errorf("h2load failed or saw failed requests:\n%s", out)
	}
	lines, err := os.ReadFile(log)
	if err != nil {
		return m, err
	}
	var times []time.Duration
	for line := range strings.Lines(string(lines)) {
		var start, status, micros int64
		if _, err := fmt.Sscan(line, &start, &status, &micros); err == nil && status == 200 {
			times = append(times, time.Duration(micros)*time.Microsecond)
		}
	}
	if len(times) == 0 {
		return m, fmt.Errorf("h2load completed no request:\n%s", out)
	}
	slices.Sort(times)
	m.requests, m.p99 = len(times), times[len(times)*99/100]
	m.elapsed, err = time.ParseDuration(seconds + "s")
	return m, err
}
