package caddytest

import (
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/respcache/respcache/internal/redistest"
)

// sharingOptions allow for a busy machine.
const sharingOptions = "wait 20s\nshare_entries {\ntimeout 5s\nmax_entry_size 64KiB\n}"

func TestFleetSharesEntries(t *testing.T) {
	t.Parallel()
	redis, o := redistest.Start(t), newOrigin(t)
	o.on("*", fresh("{path} #{n}", "Cache-Tag: tag{path}"))
	o.on("/varied", fresh("#{n}", "Vary: X-Language"))
	o.on("/private", answer(http.StatusOK, "#{n}", "Cache-Control: private"))
	o.on("/large", fresh(strings.Repeat("x", 65<<10)))
	o.on("/crowd", func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(100 * time.Millisecond) // so that the nodes meet
		fresh("#{n}")(w, r)
	})
	a := sharingNode(t, o, "memory", redis.URL(), sharingOptions)
	b := sharingNode(t, o, "disk", redis.URL(), sharingOptions)
	clusterAwait(t, a, b)
	shared := func(c *caddy, path, body string, headers ...string) {
		t.Helper()
		if r := c.get(path, append(headers, clusterHost)...).body(body); !strings.Contains(r.field("Cache-Status"), "detail=shared") {
			t.Errorf("%s is not a shared hit: %v", path, r.headers)
		}
	}
	for _, path := range []string{"/kept", "/purged", "/tagged", "/posted", "/private", "/large"} {
		a.get(path, clusterHost).miss()
	}
	shared(b, "/kept", "/kept #1")
	b.get("/private", clusterHost).body("#2")
	b.get("/large", clusterHost).miss()

	a.get("/varied", clusterHost, "X-Language: de").body("#1")
	shared(b, "/varied", "#1", "X-Language: de")
	b.get("/varied", clusterHost, "X-Language: fr").body("#2")
	shared(a, "/varied", "#2", "X-Language: fr")

	a.do("POST", "/posted", clusterHost).status(http.StatusOK)
	a.get("/posted", clusterHost).miss()

	var crowd sync.WaitGroup
	for i := range 20 {
		crowd.Go(func() {
			if r := []*caddy{a, b}[i%2].try(t.Context(), "GET", "/crowd", "", clusterHost); r.text != "#1" {
				t.Errorf("one of a crowd got %q, %v", r.text, r.err)
			}
		})
	}
	crowd.Wait()

	// A node that joins later learns of these from the log alone.
	a.purge(`{"url": "fleet.test/purged"}`)
	a.purge(`{"tag": "tag/tagged"}`)
	c := sharingNode(t, o, "memory", redis.URL(), sharingOptions)
	clusterAwait(t, a, b, c)
	shared(c, "/kept", "/kept #1")
	c.get("/purged", clusterHost).body("/purged #2")
	b.get("/tagged", clusterHost).body("/tagged #2")
	shared(c, "/tagged", "/tagged #2")

	const immortal = `for _, key in ipairs(redis.call('KEYS', 'respcache:entry:*')) do
		if redis.call('PTTL', key) == -1 then return key end end return 'none'`
	if key := redis.Do(t, "EVAL", immortal, 0); key != "none" {
		t.Errorf("%s has no expiry", key)
	}
	if !strings.Contains(a.log(), "volatile-lru") {
		t.Error("there is no warning of the eviction policy")
	}
	redis.Kill()
	c.get("/alone", clusterHost).body("/alone #1")
}

func TestPromise1PurgeIsFinalForAFillOnAnotherNode(t *testing.T) {
	t.Parallel()
	redis, o := redistest.Start(t), newOrigin(t)
	began, release := make(chan struct{}, 8), make(chan struct{})
	o.on("*", func(w http.ResponseWriter, r *http.Request) {
		began <- struct{}{}
		<-release
		fresh("#{n}", "Cache-Tag: late")(w, r)
	})
	a := sharingNode(t, o, "memory", redis.URL(), sharingOptions)
	b := sharingNode(t, o, "memory", redis.URL(), sharingOptions)
	clusterAwait(t, a, b)
	var fill sync.WaitGroup
	fill.Go(func() { a.try(t.Context(), "GET", "/", "", clusterHost) })
	<-began
	b.purge(`{"tag": "late"}`)
	close(release)
	fill.Wait()
	b.get("/", clusterHost).body("#2")
}

func TestPromise1PurgeIsFinalWithSharedEntries(t *testing.T) {
	t.Parallel()
	const options = "on_disconnect bypass\nshare_entries"
	start := func(t *testing.T, url string) *clusterHistory {
		t.Helper()
		h, o := &clusterHistory{t: t}, newOrigin(t)
		o.on("*", h.ServeHTTP)
		for _, store := range []string{"memory", "memory", "disk"} {
			h.nodes = append(h.nodes, sharingNode(t, o, store, url, options))
		}
		return h
	}
	work := func(h *clusterHistory, when string) {
		h.awaitWork(when, 0, 1, 2)
		h.nodes[1].admin("GET", "/respcache/stats", "").bodyHas(`"shared_hits"`)
	}
	t.Run("one Redis", func(t *testing.T) {
		t.Parallel()
		redis := redistest.Start(t)
		h := start(t, redis.URL())
		defer h.load()()
		work(h, "at the start")
		h.nodes[1].kill()
		h.nodes[1].start()
		work(h, "after a node has joined empty")
		redis.Do(t, "EVAL", `for i, key in ipairs(redis.call('KEYS', 'respcache:entry:*')) do
			if i % 2 == 0 then redis.call('DEL', key) end end return 'done'`, 0)
		work(h, "after evictions")
		redis.Restart(t)
		work(h, "after Redis came back empty")
	})
	t.Run("Sentinel", func(t *testing.T) {
		t.Parallel()
		group := redistest.StartGroup(t, 2)
		h := start(t, group.URL(0))
		defer h.load()()
		work(h, "at the start")
		group.Failover(t)
		work(h, "after a failover")
	})
}

// sharingNode names its directive, because each node's site has a port of its own.
func sharingNode(t *testing.T, o *origin, store, url, options string) *caddy {
	t.Helper()
	return startCaddy(t, o, config{
		store: store,
		cache: "cluster redis " + url + " {\n" + options + "\n}",
		site:  "respcache {\nname fleet\n}\nreverse_proxy $ORIGIN",
	})
}
