package cache

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

const (
	historyPages   = 48
	historyWorkers = 12
)

// page is one URL of the history test. Its version goes up before each purge
// that covers it, and the origin reads the version first thing. So a response
// older than the version that a finished purge set was fetched before that purge.
type page struct {
	url     purge.URL
	tag     string
	version atomic.Int64
	hard    atomic.Int64 // the version set by the latest acknowledged hard purge
	soft    atomic.Int64
}

type history struct {
	t      *testing.T
	pages  [historyPages]page
	shared *Shared
	store  storage.Storage
	cache  atomic.Pointer[Cache]
	skew   atomic.Int64
	closes sync.WaitGroup
}

// TestHistoryKeepsPurgesFinal checks promise 1 under everything that can run
// beside a purge. RESPCACHE_HISTORY_OPS makes it longer.
func TestHistoryKeepsPurgesFinal(t *testing.T) {
	ops := 12000
	if n, err := strconv.Atoi(os.Getenv("RESPCACHE_HISTORY_OPS")); err == nil {
		ops = n
	}
	t.Run("memory", func(t *testing.T) { runHistory(t, memory(t, 96<<10), ops) })
	t.Run("disk", func(t *testing.T) {
		store, err := storage.OpenDisk(t.TempDir(), storage.DiskOptions{MaxSize: 384 << 10, Memory: 48 << 10})
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = store.Close() }()
		runHistory(t, store, ops/4)
	})
}

func runHistory(t *testing.T, store storage.Storage, ops int) {
	table := purge.NewTable(purge.Options{MaxRecords: 4, ReapInterval: 5 * time.Millisecond})
	defer func() { _ = table.Close() }()
	if err := table.Attach(store); err != nil {
		t.Fatal(err)
	}
	h := &history{t: t, shared: NewShared(table), store: store}
	for i := range h.pages {
		h.pages[i].url = purge.URL{Host: fmt.Sprintf("h%d.test", i%6), Path: fmt.Sprintf("/d%d/%d", i%5, i)}
		h.pages[i].tag = fmt.Sprintf("t%d", i%7)
	}
	h.reload()

	var workers sync.WaitGroup
	for seed := range uint64(historyWorkers) {
		workers.Go(func() {
			rng := rand.New(rand.NewPCG(seed, 1))
			for i := 0; i < ops/historyWorkers && !t.Failed(); i++ {
				switch n := rng.IntN(1000); {
				case n < 2:
					h.reload()
				case n < 12:
					h.skew.Add(int64(time.Duration(rng.IntN(10)-2) * time.Second))
				case n < 70:
					h.purge(rng)
				default:
					h.read(rng)
				}
			}
		})
	}
	workers.Wait()
	_ = h.cache.Load().Close()
	h.closes.Wait()

	stats, records := h.shared.Stats(), table.Stats()
	seen := map[string]uint64{
		"hits": stats.Requests["hit"], "stale": stats.Requests["stale"], "304s": stats.Revalidated,
		"collapsed": stats.Collapsed, "refreshes": stats.RefreshesLaunched, "evictions": store.Stats().Evictions,
		"retired or folded": records.Retired + records.Folds,
	}
	t.Logf("%d operations: %v, folds %d", ops, seen, records.Folds)
	for what, n := range seen {
		if n == 0 && !t.Failed() {
			t.Errorf("the history had no %s", what)
		}
	}
}

func (h *history) reload() {
	c, err := New(Options{
		Store: h.store, Shared: h.shared,
		Now: func() time.Time { return time.Now().Add(time.Duration(h.skew.Load())) },
	})
	if err != nil {
		h.t.Error(err)
	} else if old := h.cache.Swap(c); old != nil {
		h.closes.Go(func() { _ = old.Close() })
	}
}

func dawdle() {
	for range rand.IntN(30) {
		runtime.Gosched()
	}
}

func (h *history) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	i, _ := strconv.Atoi(r.URL.Path[strings.LastIndexByte(r.URL.Path, '/')+1:])
	p := &h.pages[i]
	version := p.version.Load()
	dawdle()
	if r.Method == http.MethodPost {
		return
	}
	if rand.IntN(20) == 0 {
		w.WriteHeader(http.StatusBadGateway)
		return
	}
	// Even pages never change their ETag, so the origin would gladly confirm a
	// purged body if the cache asked.
	etag := fmt.Sprintf(`"%d"`, version*int64(i%2))
	setFields(w.Header(), "Etag: "+etag, "Cache-Tag: "+p.tag, "Vary: X-Lang", fmt.Sprintf("X-Confirmed: %d", version),
		fmt.Sprintf("Cache-Control: max-age=10, stale-while-revalidate=%d, stale-if-error=600", i%3*10))
	if r.Header.Get("If-None-Match") == etag {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	_, _ = fmt.Fprintf(w, "%d %s%s ", version, r.URL.Path, r.Header.Get("X-Lang"))
	if i%4 == 0 {
		_ = http.NewResponseController(w).Flush()
		dawdle()
	}
	_, _ = w.Write(make([]byte, i%8*i*100))
}

func (h *history) serve(method string, p *page, fields ...string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	if serve(h.cache.Load().Handler(h), w, newRequest(context.Background(), method, "http://"+p.url.String(), fields...)) {
		h.t.Errorf("%s: the response broke", p.url)
	}
	return w
}

func (h *history) read(rng *rand.Rand) {
	i := rng.IntN(1 + rng.IntN(historyPages))
	p, lang := &h.pages[i], strconv.Itoa(rng.IntN(2))
	hard, soft := p.hard.Load(), p.soft.Load()
	w := h.serve(http.MethodGet, p, "X-Lang: "+lang)
	if w.Code == http.StatusBadGateway {
		return
	}
	parts := strings.SplitN(w.Body.String(), " ", 3)
	if len(parts) != 3 || parts[1] != p.url.Path+lang || len(parts[2]) != i%8*i*100 {
		h.t.Errorf("%s in language %s: got %d %.40q", p.url, lang, w.Code, w.Body)
		return
	}
	how := w.Header().Get("Cache-Status")
	if version, _ := strconv.ParseInt(parts[0], 10, 64); version < hard {
		h.t.Errorf("%s: got version %d after the hard purge for version %d (%s)", p.url, version, hard, how)
	}
	confirmed, _ := strconv.ParseInt(w.Header().Get("X-Confirmed"), 10, 64)
	if confirmed < soft && w.Header().Get("X-Cache") != "STALE" {
		h.t.Errorf("%s: version %d passed as fresh after the soft purge for version %d (%s)", p.url, confirmed, soft, how)
	}
}

func (h *history) purge(rng *rand.Rand) {
	target := &h.pages[rng.IntN(1+rng.IntN(historyPages))]
	dir := func(p *page) string { return p.url.Path[:3] }
	req := purge.Request{Soft: rng.IntN(3) == 0}
	covers := func(p *page) bool { return p == target }
	switch n := rng.IntN(40); {
	case n == 0:
		req.All, covers = true, func(*page) bool { return true }
	case n < 4:
		req.Hosts, covers = []string{target.url.Host}, func(p *page) bool { return p.url.Host == target.url.Host }
	case n < 14:
		req.Tags, covers = []string{target.tag}, func(p *page) bool { return p.tag == target.tag }
	case n < 22:
		req.Prefixes = []purge.URL{{Host: target.url.Host, Path: dir(target)}}
		covers = func(p *page) bool { return p.url.Host == target.url.Host && dir(p) == dir(target) }
	default:
		req.URLs = []purge.URL{target.url}
	}

	versions := map[*page]int64{}
	for i := range h.pages {
		if p := &h.pages[i]; covers(p) {
			versions[p] = p.version.Add(1)
		}
	}
	if rng.IntN(2) == 0 {
		h.shared.table.Apply(req) // folds at once when its scope is full
	} else if _, err := h.shared.Purge(context.Background(), req); err != nil {
		h.t.Error(err)
	}
	for p, version := range versions {
		floor := &p.hard
		if req.Soft {
			floor = &p.soft
		}
		for old := floor.Load(); old < version && !floor.CompareAndSwap(old, version); {
			old = floor.Load()
		}
	}
}
