package caddytest

import (
	"testing"
)

func TestDeferredHeadersNarrowSharing(t *testing.T) {
	cfg := config{cache: "default_ttl 1m\nlock_timeout 1m", site: `
		header /me* {
			Cache-Control "private, no-store"
			-Server
		}
		header /private* >Cache-Control private
		header /no-store* >Cache-Control no-store
		header /default* ?Cache-Control private
		header /replaced* >Cache-Control public private
		header /vary* >Vary X-Team
		header /star* >Vary *
		respcache
		reverse_proxy $ORIGIN`}
	const red, blue = "X-Team: red", "X-Team: blue"
	onBothStores(t, cfg, func(_ *testing.T, c *caddy, o *origin) {
		// Each key is the start of a path above, and its value is what the origin says.
		for name, headers := range map[string][]string{
			"me": nil, "private": {isFresh}, "no-store": {isFresh}, "default": nil, "replaced": {isFresh}, "vary": {isFresh}, "star": {isFresh},
		} {
			c.row(name, func(_ *testing.T, c *caddy, path string) {
				o.on(path, echo("X-Team", headers...))
				for range 2 {
					c.get(path, red).body("red")
					c.get(path, blue).body("blue")
				}
				if name != "vary" {
					o.fetched(path, 4)
				}
			})
			c.row(name+" among waiters", func(t *testing.T, c *caddy, path string) {
				g := newGate(t)
				o.on(path, g.then(echo("X-Team", headers...)))
				first := c.begin(path, red)
				g.await(1)
				second := c.begin(path, blue)
				c.awaitInside(2)
				g.open()
				first.wait().body("red")
				second.wait().body("blue")
			})
		}
		c.row("default that does not apply", func(_ *testing.T, c *caddy, path string) {
			c.warm(path).header("Cache-Control", "public, max-age=600")
		})
		c.row("no-store for browsers only", func(_ *testing.T, c *caddy, path string) {
			o.on(path, answer(200, "for all", "CDN-Cache-Control: max-age=600"))
			c.warm(path).header("Cache-Control", "no-store").body("for all")
		})
	})
}

func TestLifetimeSetInFrontCoversOnlySuccess(t *testing.T) {
	site := "header Cache-Control \"public, max-age=31536000\"\nrespcache\nreverse_proxy $ORIGIN"
	onBothStores(t, config{site: site}, func(_ *testing.T, c *caddy, o *origin) {
		for name, status := range map[string]int{"503": 503, "500": 500, "404": 404, "403": 403, "302": 302, "307": 307} {
			c.row(name, func(_ *testing.T, c *caddy, path string) {
				o.on(path, answer(status, "not now"), answer(200, "the asset"))
				c.get(path).status(status)
				c.get(path).status(200).body("the asset")
			})
		}
		for name, status := range map[string]int{"200": 200, "204": 204, "301": 301, "308": 308} {
			c.row(name, func(_ *testing.T, c *caddy, path string) {
				o.on(path, answer(status, ""))
				c.warm(path).status(status)
			})
		}
		c.row("a 404 with the origin's own lifetime", func(_ *testing.T, c *caddy, path string) {
			o.on(path, answer(404, "no such page", isFresh))
			c.warm(path).status(404)
		})
	})
}

func TestUntypedResponseGetsTheTypeItWouldWithoutTheCache(t *testing.T) {
	const withDefault = "header ?Content-Type application/octet-stream\n"
	cfg := config{sites: sitesAt(map[string]string{
		"default.test":       withDefault + "respcache\nreverse_proxy $ORIGIN",
		"plain.default.test": withDefault + "reverse_proxy $ORIGIN",
		"none.test":          "respcache\nreverse_proxy $ORIGIN",
		"plain.none.test":    "reverse_proxy $ORIGIN",
	})}
	onBothStores(t, cfg, func(_ *testing.T, c *caddy, o *origin) {
		o.on("*", untyped)
		for _, host := range []string{"default.test", "none.test"} {
			c.row(host, func(_ *testing.T, c *caddy, path string) {
				want := c.get(path, "Host: plain."+host).field("Content-Type")
				c.get(path, "Host: "+host).miss().header("Content-Type", want)
				c.get(path, "Host: "+host).hit().header("Content-Type", want)
			})
		}
	})
}

func TestTemplatesInFrontGetNoCompressedCopy(t *testing.T) {
	site := "templates /rendered\nrespcache {\nencode gzip\n}\nreverse_proxy $ORIGIN"
	onBothStores(t, config{site: site}, func(_ *testing.T, c *caddy, o *origin) {
		o.on("*", fresh(teamTemplate+prose, isText))
		c.get("/rendered", acceptsGzip, "X-Team: red").miss().readable("gzip", "Team red. "+prose)
		// Copies are made in the background. The wait for another page's gives this one its time.
		for _, other := range []string{"/a", "/b", "/c"} {
			c.get("/rendered", acceptsGzip, "X-Team: blue").hit().readable("gzip", "Team blue. "+prose)
			c.awaitCopy("gzip", other).decoded("gzip").body(teamTemplate + prose)
		}
		o.fetched("/rendered", 1)
	})
}
