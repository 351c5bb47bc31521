package caddytest

import (
	"net/http"
	"testing"
)

const (
	whileRevalidate = "Cache-Control: stale-while-revalidate=600"
	ifError         = "Cache-Control: stale-if-error=600"
)

const accessLog = "log {\noutput stdout\nformat json\n}\n"

func TestStaleWhileRevalidate(t *testing.T) {
	for _, scheduler := range []string{"request_bound", "background"} {
		cfg := config{cache: "refresh " + scheduler, site: accessLog + `
			vars tenant blue
			respcache
			reverse_proxy $ORIGIN {
				header_up X-Tenant {vars.tenant}
			}`}
		t.Run(scheduler, func(t *testing.T) {
			onBothStores(t, cfg, func(_ *testing.T, c *caddy, o *origin) { staleWhileRevalidateRows(c, o) })
		})
	}
}

func staleWhileRevalidateRows(c *caddy, o *origin) {
	c.row("stale at once and one refresh that outlives its client", func(t *testing.T, c *caddy, path string) {
		g := newGate(t)
		o.on(path, expired("old", whileRevalidate), g.then(fresh("new")))
		c.get(path).miss()
		c.get(path, "Connection: close").stale().body("old")
		g.await(1)
		for range 5 {
			c.get(path, "Connection: close").stale().body("old")
		}
		g.open()
		c.awaitHit(path).body("new")
		o.fetched(path, 2)
		o.sent(path, "X-Tenant", "blue")
	})
	c.row("a refresh is conditional", func(_ *testing.T, c *caddy, path string) {
		o.on(path, expired("page", whileRevalidate, `ETag: "1"`), notModified(`ETag: "1"`))
		c.get(path).miss()
		c.get(path, `If-None-Match: "0"`, "Range: bytes=0-1").stale().status(206).body("pa")
		c.awaitHit(path).body("page")
		o.sent(path, "If-None-Match", `"1"`)
		o.sent(path, "Range", "")
	})
	c.row("HEAD refreshes with a GET", func(_ *testing.T, c *caddy, path string) {
		o.on(path, expired("old", whileRevalidate), fresh("new"))
		c.get(path).miss()
		c.do("HEAD", path).stale()
		c.awaitHit(path).body("new")
	})
	// reverse_proxy panics when a body is cut.
	failures := map[string]http.HandlerFunc{
		"panics":     thenCut(fresh("cut", "Transfer-Encoding: chunked")),
		"gets a 503": answer(503, "down"),
	}
	for name, failure := range failures {
		c.row("another refresh follows one that "+name, func(t *testing.T, c *caddy, path string) {
			o.on(path, expired("old", whileRevalidate), failure, fresh("new"))
			c.get(path).miss()
			eventually(t, "a second refresh", func() bool {
				_ = c.try(t.Context(), "GET", path, "").status(200)
				return o.count(path) >= 3
			})
			c.awaitHit(path).body("new")
		})
	}
	c.row("the window ends", func(_ *testing.T, c *caddy, path string) {
		o.on(path, expired("old", "Cache-Control: stale-while-revalidate=50", `ETag: "1"`), fresh("new"))
		c.get(path).miss()
		c.get(path).miss().body("new")
	})
	for _, directive := range []string{"must-revalidate", "proxy-revalidate", "no-cache"} {
		c.row("never against "+directive, func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("old", whileRevalidate, `ETag: "1"`, "Cache-Control: "+directive), fresh("new"))
			c.get(path).miss()
			c.get(path).miss().body("new")
		})
	}
}

func TestHungRefreshTimesOut(t *testing.T) {
	for _, scheduler := range []string{"request_bound", "background"} {
		t.Run(scheduler, func(t *testing.T) {
			onBothStores(t, config{cache: "refresh " + scheduler + " {\ntimeout 300ms\n}"}, func(t *testing.T, c *caddy, o *origin) {
				o.on("/a", expired("old", whileRevalidate), newGate(t).then(fresh("never")), fresh("new"))
				c.get("/a").miss()
				c.get("/a").stale()
				c.awaitHit("/a").body("new")
			})
		})
	}
}

func TestRefreshesPastTheLimitAreDropped(t *testing.T) {
	limits := map[string]struct {
		option string
		taken  int
	}{
		"request_bound": {"refresh request_bound {\nmax_concurrent 1\n}", 1},
		"background":    {"refresh background {\nworkers 1\nqueue 1\n}", 2},
	}
	for name, limit := range limits {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := newOrigin(t)
			c, g := startCaddy(t, o, config{cache: limit.option}), newGate(t)
			for _, path := range []string{"/a", "/b", "/c", "/d"} {
				o.on(path, expired("old", whileRevalidate), g.then(fresh("new")))
				c.get(path).miss()
				c.get(path).stale().body("old")
				g.await(1)
			}
			if dropped := c.metric("refreshes_dropped_total"); dropped != float64(4-limit.taken) || g.arrived.Load() != 1 {
				t.Errorf("%v refreshes dropped and %d running, want %d and 1", dropped, g.arrived.Load(), 4-limit.taken)
			}
			g.open()
			c.awaitHit("/d").body("new")
		})
	}
}

func TestStaleIfError(t *testing.T) {
	site := "respcache\nreverse_proxy $ORIGIN\nhandle_errors {\nrespond sorry\n}"
	onBothStores(t, config{site: site, cache: "lock_timeout 1m"}, func(_ *testing.T, c *caddy, o *origin) {
		for _, status := range []int{500, 502, 503, 504} {
			c.row(http.StatusText(status), func(_ *testing.T, c *caddy, path string) {
				o.on(path, expired("old", ifError), answer(status, "down", "Retry-After: 1"), fresh("new"))
				c.get(path).miss()
				c.get(path).stale().status(200).body("old").header("Retry-After", "")
				c.awaitHit(path).body("new")
			})
		}
		c.row("every waiter gets the stale body", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, expired("old", ifError), g.then(answer(503, "down")))
			c.get(path).miss()
			all := []pending{c.begin(path), c.begin(path), c.begin(path)}
			g.await(1)
			c.awaitInside(3)
			g.open()
			for _, p := range all {
				p.wait().stale().status(200).body("old")
			}
		})
		c.row("a 404 is no error", func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("old", ifError), answer(404, "gone"))
			c.get(path).miss()
			c.get(path).status(404).body("gone")
		})
		for _, control := range []string{"stale-if-error=50", "stale-if-error=600, must-revalidate", "stale-if-error=600, proxy-revalidate", "stale-if-error=600, no-cache", "public"} {
			c.row("not with "+control, func(_ *testing.T, c *caddy, path string) {
				o.on(path, expired("old", `ETag: "1"`, "Cache-Control: "+control), answer(503, "down"))
				c.get(path).miss()
				c.get(path).status(503).body("down")
			})
		}
		c.row("connection refused", func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("old", ifError, "Transfer-Encoding: chunked"))
			c.get(path).miss()
			o.stop()
			c.get(path).stale().status(200).body("old")
			c.get(path).stale().status(200).body("old")
			c.get(path + "-cold").status(502).body("sorry")
		})
	})
}

func TestRefreshIsRoutedLikeItsRequest(t *testing.T) {
	site := accessLog + `
		log_append tenant {tenant}
		map {header.Host} {tenant} {
			default blue
		}
		@item path_regexp item ^/items/(\d+)$
		rewrite @item /item?{query}
		route {
			respcache
			handle /item {
				reverse_proxy $ORIGIN {
					header_up X-Seen "{tenant} {re.item.1} {http.request.orig_uri} {uri} {client_ip}"
				}
			}
			handle {
				respond "the wrong block" 500
			}
		}`
	onBothStores(t, config{site: site}, func(_ *testing.T, c *caddy, o *origin) {
		const seen = "blue 7 /items/7?a=b /item?a=b 127.0.0.1"
		o.on("/item", echo("X-Seen", isFresh, "Age: 700", whileRevalidate), echo("X-Seen", isFresh))
		c.get("/items/7?a=b").miss().body(seen)
		c.get("/items/7?a=b", "Connection: close").stale()
		c.awaitHit("/items/7?a=b").body(seen)
		o.fetched("/item", 2)
	})
}
