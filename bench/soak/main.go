// Command soak measures what a real Caddy with respcache holds on to: its peak
// memory under huge bodies, and its goroutines and descriptors after many
// reloads under load. It needs Linux.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/respcache/respcache/bench/internal/proc"
)

type soak struct {
	binary  string
	origin  string
	fullMiB int64
	fetches atomic.Int64
}

func main() {
	s := &soak{}
	flag.StringVar(&s.binary, "caddy", "./caddy", "a Caddy `binary` with respcache")
	flag.Int64Var(&s.fullMiB, "full", 0, "only fill a memory store of this many `MiB`, twice over")
	flag.Parse()
	if err := s.run(); err != nil {
		log.Fatal(err)
	}
}

func (s *soak) run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	origin := httptest.NewServer(s)
	defer origin.Close()
	s.origin = origin.Listener.Addr().String()
	if s.fullMiB > 0 {
		return s.fullStore(ctx, s.fullMiB<<20)
	}

	for _, measure := range []func() error{
		func() error { return s.hugeBody(ctx, "400 MiB, too large to store", "respcache", 400<<20, 1, 2) },
		func() error {
			const directive = "respcache {\nmax_object_size 2GiB\nstorage disk $DIR {\nmax_size 4GiB\n}\n}"
			return s.hugeBody(ctx, "1 GiB, stored on disk", directive, 1<<30, 20, 1)
		},
		func() error { return s.reloads(ctx, "respcache", busyDirectives) },
		func() error { return s.reloads(ctx, "Caddy alone", "") }, // it drops a few connections by itself
	} {
		if err := measure(); err != nil {
			return err
		}
	}
	return nil
}

// ServeHTTP is the origin. It sends ?size= bytes, in chunks.
func (s *soak) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.fetches.Add(1)
	size, _ := strconv.Atoi(r.FormValue("size"))
	w.Header().Set("Content-Type", "text/plain")
	w.Header().Set("Cache-Control", "max-age="+r.FormValue("ttl")+", stale-while-revalidate=60")
	for block := make([]byte, min(size, 256<<10)); size > 0; size -= len(block) {
		if _, err := w.Write(block[:min(size, len(block))]); err != nil {
			return
		}
	}
}

// withCaddy runs use on a new Caddy that has the directive in front of the origin.
func (s *soak) withCaddy(ctx context.Context, directive string, use func(c *proc.Caddy, url string) error) error {
	dir, err := os.MkdirTemp("", "respcache-soak")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	addr, err := proc.FreeAddress(ctx)
	if err != nil {
		return err
	}
	site := fmt.Sprintf("http://%s {\n%s\nreverse_proxy %s {\ntransport http {\nkeepalive off\n}\n}\n}",
		addr, strings.ReplaceAll(directive, "$DIR", dir+"/store"), s.origin)
	c, err := proc.StartCaddy(ctx, s.binary, dir, "", addr, "", site)
	if err != nil {
		return err
	}
	defer c.Stop()
	return use(c, "http://"+addr)
}

// call copies the body of a 200 response to out, and returns its length.
func call(ctx context.Context, method, url, caddyfile string, out io.Writer) (int64, error) {
	req, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(caddyfile))
	if err != nil {
		return 0, err
	}
	if caddyfile != "" {
		req.Header.Set("Content-Type", "text/caddyfile")
		req.Header.Set("Cache-Control", "must-revalidate") // reload even if unchanged
	}
	req.Close = true // a reload closes idle connections under the client
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return 0, fmt.Errorf("%s: %s", url, resp.Status)
	}
	return io.Copy(out, resp.Body)
}

func download(ctx context.Context, site string, id, size, ttl int) error {
	n, err := call(ctx, http.MethodGet, fmt.Sprintf("%s/%d?size=%d&ttl=%d", site, id, size, ttl), "", io.Discard)
	if err == nil && n != int64(size) {
		err = fmt.Errorf("got %d of %d bytes", n, size)
	}
	return err
}
