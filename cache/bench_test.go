package cache

import (
	"context"
	"fmt"
	"net/http"
	"runtime"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/purge"
)

func benchOrigin(w http.ResponseWriter, _ *http.Request, n int64) {
	h := w.Header()
	h["Cache-Control"], h["Content-Type"] = []string{"max-age=3600"}, []string{"text/html"}
	h["Content-Length"], h["Cache-Tag"] = []string{"1024"}, []string{"site, page-" + strconv.FormatInt(n, 10)}
	_, _ = w.Write(benchBody)
}

var benchBody = make([]byte, 1024)

// client reuses its request and header map, so that only the cache allocates.
type client struct {
	g    *rig
	w    nowhere
	r    *http.Request
	next origin.Handler
}

func newClient(g *rig) *client {
	next := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { benchOrigin(w, r, g.fetches.Add(1)) })
	return &client{g, nowhere{}, newRequest(context.Background(), http.MethodGet, "/", "Accept-Encoding: gzip, br"), &plainOrigin{next}}
}

func (c *client) get(path string) {
	clear(c.w)
	c.r.URL.Path = path
	_ = c.g.cache.Serve(c.w, c.r, origin.Route{URI: path}, c.next)
}

func BenchmarkHit(b *testing.B) {
	c := newClient(newRig(b, Options{}, nil))
	c.get("/blog/2026/a-page")
	b.ReportAllocs()
	for b.Loop() {
		c.get("/blog/2026/a-page")
	}
	c.g.fetched(1)
}

func BenchmarkMiss(b *testing.B) {
	c := newClient(newRig(b, Options{}, nil))
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		c.get("/page/" + strconv.Itoa(i))
	}
}

func liveHeap() float64 {
	runtime.GC()
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

// BenchmarkDistinctURLs shows memory levelling off. Run it with -benchtime=10000000x.
func BenchmarkDistinctURLs(b *testing.B) {
	const size = 256 << 20
	g := newRig(b, Options{Store: memory(b, size)}, nil)
	idle, goroutines, c := liveHeap(), runtime.NumGoroutine(), newClient(g)
	peak := 0.0
	for i := 1; b.Loop(); i++ {
		if c.get("/page/" + strconv.Itoa(i)); i%1_000_000 == 0 {
			ratio := (liveHeap() - idle) / size
			peak = max(peak, ratio)
			b.Logf("%d URLs: live heap %.3f of max_size", i, ratio)
		}
	}
	b.ReportMetric(max(peak, (liveHeap()-idle)/size), "heap/max_size")
	b.ReportMetric(float64(runtime.NumGoroutine()-goroutines), "goroutines-left")
}

// fillScopes writes n records in each scope, none of which covers an entry.
func fillScopes(table *purge.Table, n int) {
	for i := range n {
		table.Apply(unrelated(i))
	}
}

func unrelated(i int) purge.Request {
	name := fmt.Sprint("other-", i)
	u := []purge.URL{{Host: "example.com", Path: "/" + name}}
	return purge.Request{URLs: u, Prefixes: u, Hosts: []string{name}, Tags: []string{name}, Groups: []string{name}}
}

// BenchmarkHitsUnderPurges compares hits on an empty purge table with hits on a
// full one that takes 1,000 purges a second, in alternating slices of time.
func BenchmarkHitsUnderPurges(b *testing.B) {
	const records, pages = 65536, 1000
	idle, busy := newClient(newRig(b, Options{}, nil)), newClient(newRig(b, Options{}, nil))
	paths := make([]string, pages)
	for i := range paths {
		paths[i] = fmt.Sprint("/blog/2026/page-", i)
		idle.get(paths[i])
		busy.get(paths[i])
	}
	table := busy.g.shared.table
	pin := table.Pin() // keeps the reaper from emptying the table
	defer pin.Release()
	fillScopes(table, records)

	run := func(c *client) (hits int) {
		for end := time.Now().Add(100 * time.Millisecond); time.Now().Before(end); hits += pages {
			for _, path := range paths {
				c.get(path)
			}
		}
		return hits
	}
	var idleHits, busyHits, purges int
	for b.Loop() {
		idleHits += run(idle)
		stop := make(chan struct{})
		var purger sync.WaitGroup
		purger.Go(func() {
			tick := time.NewTicker(time.Millisecond)
			defer tick.Stop()
			for ; ; purges++ {
				select {
				case <-stop:
					return
				case <-tick.C:
					table.Apply(unrelated(purges % records))
				}
			}
		})
		busyHits += run(busy)
		close(stop)
		purger.Wait()
	}
	busy.g.fetched(pages)
	b.ReportMetric(float64(busyHits)/float64(idleHits), "of-idle-rate")
	b.ReportMetric(float64(purges)/b.Elapsed().Seconds()*2, "purges/s")
	b.ReportMetric(float64(table.Stats().Records["tag"]), "records/scope")
}
