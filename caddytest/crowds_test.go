package caddytest

import (
	"net/http"
	"testing"
	"time"
)

func TestPrivateFetchDoesNotReleaseAnonymousWaiters(t *testing.T) {
	bareAndDressed(t, "", func(t *testing.T, c *caddy, o *origin) {
		g := newGate(t)
		o.on("/a", g.then(answer(200, "Ann's", "Cache-Control: private")), rendering(200*time.Millisecond, fresh("public")))
		ann := c.begin("/a", "Cookie: session=ann")
		g.await(1)
		rest := c.beginMany(30, "/a")
		c.awaitInside(31)
		g.open()
		ann.wait().body("Ann's")
		for _, p := range rest {
			p.wait().status(200).body("public")
		}
		o.fetched("/a", 2)
	})
}

func TestEarlyNotFoundDoesNotStopCollapsing(t *testing.T) {
	bareAndDressed(t, "", func(_ *testing.T, c *caddy, o *origin) {
		for name, headers := range map[string][]string{"plain": nil, "no-store": {"Cache-Control: no-store"}} {
			c.row(name, func(t *testing.T, c *caddy, path string) {
				g := newGate(t)
				o.on(path, answer(404, "not yet", headers...), g.then(fresh("segment")))
				c.get(path).status(404)
				players := c.beginMany(12, path)
				c.awaitInside(12)
				g.open()
				for _, p := range players {
					p.wait().status(200).body("segment")
				}
				o.fetched(path, 2)
			})
		}
	})
}

func TestVariantsWithDifferentVaryListsLiveSideBySide(t *testing.T) {
	negotiate := func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Accept") == "text/html" {
			fresh(prose, "Vary: Accept", "Content-Type: text/html")(w, r)
			return
		}
		fresh("[]", "Vary: Accept", "Content-Type: application/json")(w, r)
	}
	cfg := config{sites: sitesAt(map[string]string{
		"usual.test":  dressedSite,
		"front.test":  "route {\nencode gzip\nrespcache\nreverse_proxy $ORIGIN\n}",
		"behind.test": "route {\nrespcache\nencode gzip\nreverse_proxy $ORIGIN\n}",
	})}
	onBothStores(t, cfg, func(_ *testing.T, c *caddy, o *origin) {
		for _, host := range []string{"usual.test", "front.test", "behind.test"} {
			c.row(host, func(_ *testing.T, c *caddy, path string) {
				o.on(path, negotiate)
				for range 10 {
					c.get(path, "Host: "+host, acceptsGzip, "Accept: text/html").header("Content-Type", "text/html").decoded("gzip")
					c.get(path, "Host: "+host, acceptsGzip, "Accept: application/json").body("[]")
				}
				o.fetched(path, 2)
			})
		}
	})
}

func TestWaitersKeepTheirFetchWhenAPostInvalidatesIt(t *testing.T) {
	bareAndDressed(t, "", func(t *testing.T, c *caddy, o *origin) {
		g := newGate(t)
		o.on("/comment", answer(303, "", "Location: /"))
		// A POST lands during every fetch.
		o.on("/", g.then(func(w http.ResponseWriter, r *http.Request) {
			if post := c.try(r.Context(), "POST", "/comment", "text"); post.code != 303 {
				t.Errorf("the POST got %d, %v; want 303", post.code, post.err)
			}
			fresh("#{n}")(w, r)
		}))
		readers := c.beginMany(20, "/")
		c.awaitInside(20)
		g.open()
		for _, p := range readers {
			p.wait().status(200).body("#1")
		}
		o.fetched("/", 1)
		c.get("/").miss().body("#2")
	})
}
