package caddytest

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/respcache/respcache/internal/redistest"
)

const clusterPages = 24

// clusterHistory is an origin that numbers its fetches, and the check that no
// node answers with a fetch from before an acknowledged purge.
type clusterHistory struct {
	t     *testing.T
	nodes []*caddy

	fetches atomic.Uint64
	mu      sync.Mutex
	// purged has, for each page, the last fetch that began before a purge answered 200.
	purged [clusterPages]uint64

	confirmed, unconfirmed atomic.Int64
	hits, bypasses         [3]atomic.Int64
}

func clusterPath(page int) string { return fmt.Sprintf("/s%d/%d", page%4, page) }

func (h *clusterHistory) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	page, _ := strconv.Atoi(r.URL.Path[len("/s0/"):])
	fetch := h.fetches.Add(1)
	time.Sleep(time.Duration(fetch%8) * time.Millisecond) // so that purges meet fetches in flight
	addHeaders(w.Header(), []string{isFresh, fmt.Sprint("Cache-Tag: t", page/3)})
	fmt.Fprint(w, fetch)
}

func (h *clusterHistory) read(ctx context.Context, node, page int) {
	h.mu.Lock()
	purged := h.purged[page]
	h.mu.Unlock()
	r := h.nodes[node].try(ctx, "GET", clusterPath(page), "", clusterHost)
	if r.err != nil {
		return // The node is dead, or the test is over.
	}
	if fetch, err := strconv.ParseUint(r.text, 10, 64); err != nil || fetch <= purged {
		h.t.Errorf("node %d served %q for page %d, which was purged after fetch %d: %d %v", node, r.text, page, purged, r.code, r.headers)
	}
	switch r.field("X-Cache") {
	case "HIT":
		h.hits[node].Add(1)
	case "BYPASS":
		h.bypasses[node].Add(1)
	}
}

func (h *clusterHistory) purge(ctx context.Context, node int, rng *rand.Rand) {
	target := rng.IntN(clusterPages)
	body, covers := fmt.Sprintf(`{"url": "fleet.test%s"}`, clusterPath(target)), func(page int) bool { return page == target }
	switch rng.IntN(10) {
	case 0:
		body, covers = fmt.Sprintf(`{"prefix": "fleet.test/s%d"}`, target%4), func(page int) bool { return page%4 == target%4 }
	case 1, 2:
		body, covers = fmt.Sprintf(`{"tag": "t%d"}`, target/3), func(page int) bool { return page/3 == target/3 }
	}
	c, before := h.nodes[node], h.fetches.Load()
	switch r := c.try(ctx, "POST", "http://"+c.adminAddr+"/respcache/purge", body); {
	case r.code == http.StatusOK:
		h.mu.Lock()
		for page := range clusterPages {
			if covers(page) {
				h.purged[page] = max(h.purged[page], before)
			}
		}
		h.mu.Unlock()
		h.confirmed.Add(1)
		// The moment after the answer is when a late node would show.
		for other := range h.nodes {
			h.read(ctx, other, target)
		}
	case r.code == http.StatusAccepted:
		h.unconfirmed.Add(1)
	case r.err == nil:
		h.t.Errorf("purge %s: %d %s", body, r.code, r.text)
	}
}

// load reads and purges on every node until the function that it returns is called.
func (h *clusterHistory) load() (stop func()) {
	ctx, cancel := context.WithCancel(h.t.Context())
	var clients sync.WaitGroup
	repeat := func(seed int, pause time.Duration, step func(*rand.Rand)) {
		clients.Go(func() {
			for rng := rand.New(rand.NewPCG(6, uint64(seed))); ctx.Err() == nil && !h.t.Failed(); time.Sleep(pause) {
				step(rng)
			}
		})
	}
	for node := range h.nodes {
		repeat(node, 5*time.Millisecond, func(rng *rand.Rand) { h.read(ctx, node, rng.IntN(clusterPages)) })
		repeat(10+node, 60*time.Millisecond, func(rng *rand.Rand) { h.purge(ctx, node, rng) })
	}
	return func() {
		cancel()
		clients.Wait()
	}
}

// awaitMore waits until a counter has risen by that much.
func (h *clusterHistory) awaitMore(what string, counter *atomic.Int64, more int64) {
	h.t.Helper()
	want := counter.Load() + more
	eventually(h.t, what, func() bool { return counter.Load() >= want || h.t.Failed() })
}

// awaitWork waits until purges have been confirmed and those nodes have served hits.
func (h *clusterHistory) awaitWork(when string, nodes ...int) {
	h.t.Helper()
	h.awaitMore("confirmed purges "+when, &h.confirmed, 15)
	for _, node := range nodes {
		h.awaitMore(fmt.Sprintf("hits on node %d %s", node, when), &h.hits[node], 15)
	}
}

func TestPromise1PurgeIsFinalAcrossAFleet(t *testing.T) {
	t.Parallel()
	redis, o := redistest.Start(t), newOrigin(t)
	proxy := redistest.NewProxy(t, redis)
	h := &clusterHistory{t: t}
	o.on("*", h.ServeHTTP)
	const options = "on_disconnect bypass"
	h.nodes = []*caddy{
		clusterNode(t, o, "memory", redis.URL(), options),
		clusterNode(t, o, "disk", redis.URL(), options),
		clusterNode(t, o, "disk", proxy.URL(), options),
	}
	defer h.load()()
	h.awaitWork("at the start", 0, 1, 2)

	h.nodes[1].kill()
	h.awaitWork("while a node is dead", 0, 2)
	h.nodes[1].start()
	h.awaitWork("after its restart", 0, 1, 2)

	proxy.Cut()
	h.awaitWork("while a node is cut off", 0, 1)
	h.awaitMore("the node that is cut off to bypass its cache", &h.bypasses[2], 15)
	proxy.Restore()
	h.awaitWork("after the partition", 0, 1, 2)

	// Redis forgets the lease of a node that still serves and hears of nothing.
	proxy.Cut()
	redis.Restart(t)
	h.awaitWork("after Redis came back empty", 0, 1)
	proxy.Restore()
	h.awaitWork("with all nodes back", 0, 1, 2)

	if h.unconfirmed.Load() == 0 {
		t.Error("no purge was answered 202, so no fault was felt")
	}
	t.Logf("%d purges answered 200 and %d answered 202; %d hits", h.confirmed.Load(), h.unconfirmed.Load(),
		h.hits[0].Load()+h.hits[1].Load()+h.hits[2].Load())
}
