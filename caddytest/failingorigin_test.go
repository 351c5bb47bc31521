package caddytest

import (
	"net/http"
	"testing"
	"time"
)

func TestFailingOriginGetsARest(t *testing.T) {
	bareAndDressed(t, "", func(_ *testing.T, c *caddy, o *origin) {
		c.row("as Retry-After says", func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("old", ifError), answer(503, "down", "Retry-After: 30"))
			c.get(path).miss()
			c.get(path).stale().headerHas("Cache-Status", "detail=stale-if-error")
			for range 19 {
				c.get(path).stale().status(200).body("old").headerHas("Cache-Status", "detail=origin-resting")
			}
			o.fetched(path, 2)
			c.explanation(path).bodyHas("The origin failed")
		})
		c.row("one try a second", func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("old", ifError), answer(503, "down"))
			c.get(path).miss()
			start := time.Now()
			for range 20 {
				c.get(path).stale().status(200).body("old")
			}
			o.fetchedAtMost(path, 2+int(time.Since(start)/time.Second))
			o.on(path, fresh("new"))
			c.awaitHit(path).body("new")
		})
	})
}

func TestOneErrorDoesNotReleaseTheCrowd(t *testing.T) {
	bareAndDressed(t, "", func(_ *testing.T, c *caddy, o *origin) {
		for name, failure := range map[string]http.HandlerFunc{"a 502": answer(502, "down", "Connection: close"), "a dropped connection": hangUp} {
			c.row(name, func(t *testing.T, c *caddy, path string) {
				g := newGate(t)
				// Go's transport would repeat a request that was dropped on a reused connection.
				o.on(path, g.then(failure), rendering(200*time.Millisecond, fresh("page", "Connection: close")))
				first := c.begin(path)
				g.await(1)
				rest := c.beginMany(29, path)
				c.awaitInside(30)
				g.open()
				first.wait().status(502)
				for _, p := range rest {
					p.wait().status(200).body("page")
				}
				o.fetchedAtMost(path, 3)
			})
		}
	})
}

func TestErrorFromHandleResponseKeepsTheEntry(t *testing.T) {
	site := `respcache
		reverse_proxy $ORIGIN {
			@limited status 429
			handle_response @limited {
				error 429
			}
		}
		handle_errors {
			respond "slow down" {err.status_code}
		}`
	onBothStores(t, config{site: site}, func(_ *testing.T, c *caddy, o *origin) {
		o.on("/a", expired("page", `ETag: "1"`), answer(429, "limited"), notModified(`ETag: "1"`))
		c.get("/a").miss()
		c.get("/a").status(429).body("slow down")
		c.get("/a").status(200).body("page")
		o.sent("/a", "If-None-Match", `"1"`)
	})
}

// Such a fetch runs on a copy of the request, so that the stale page can go out without it.
func TestFetchBesideAStaleCopyStillNamesItsUpstream(t *testing.T) {
	onBothStores(t, config{site: dressedSite}, func(_ *testing.T, c *caddy, o *origin) {
		o.on("/a", expired("old", ifError), fresh(prose, "Content-Type: text/html"))
		c.get("/a").miss()
		c.get("/a", acceptsGzip).miss().header("X-Upstream", o.addr).decoded("gzip")
	})
}
