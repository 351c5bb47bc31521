package caddytest

import (
	"fmt"
	"net/http"
	"testing"
)

func TestCollapsing(t *testing.T) {
	onBothStores(t, config{cache: "lock_timeout 1m"}, func(_ *testing.T, c *caddy, o *origin) {
		c.row("twenty misses make one fetch", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, g.then(fresh("v{n}")))
			var all []pending
			for range 20 {
				all = append(all, c.begin(path))
			}
			c.awaitInside(20)
			g.open()
			for _, p := range all {
				p.wait().status(200).body("v1")
			}
			c.get(path).hit()
			o.fetched(path, 1)
		})
		// After one more refusal the other eighteen are in the origin at once.
		c.row("a private answer releases the waiters in parallel", func(t *testing.T, c *caddy, path string) {
			first, rest := newGate(t), newGate(t)
			private := echo("Cookie", "Cache-Control: private")
			o.on(path, first.then(private), private, rest.then(private))
			var all []pending
			for i := range 20 {
				all = append(all, c.begin(path, fmt.Sprint("Cookie: user=", i)))
			}
			c.awaitInside(20)
			first.open()
			rest.await(18)
			rest.open()
			for i, p := range all {
				p.wait().miss().body(fmt.Sprint("user=", i))
			}
		})
		c.row("nobody queues on a URL known to be private", func(t *testing.T, c *caddy, path string) {
			g, private := newGate(t), answer(200, "x", "Cache-Control: private")
			o.on(path, private, g.then(private))
			c.get(path).miss()
			a, b := c.begin(path), c.begin(path)
			g.await(2)
			g.open()
			a.wait().body("x")
			b.wait().body("x")
		})
		c.row("a waiter with a range or a validator gets its own answer", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, g.then(document("0123456789", `ETag: "1"`)))
			plain := c.begin(path)
			g.await(1)
			part, conditional := c.begin(path, "Range: bytes=2-4"), c.begin(path, `If-None-Match: "1"`)
			c.awaitInside(3)
			g.open()
			plain.wait().status(200).body("0123456789")
			part.wait().status(206).body("234")
			conditional.wait().status(304)
		})
	})
}

func TestLockTimeout(t *testing.T) {
	onBothStores(t, config{cache: "lock_timeout 50ms"}, func(t *testing.T, c *caddy, o *origin) {
		g := newGate(t)
		o.on("/a", g.then(fresh("slow")), fresh("quick"))
		slow := c.begin("/a")
		g.await(1)
		c.get("/a").miss().body("quick")
		g.open()
		slow.wait().body("slow")
	})
}

func TestVariants(t *testing.T) {
	onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
		c.row("one entry for each value", func(_ *testing.T, c *caddy, path string) {
			o.on(path, echo("X-Lang", isFresh, "Vary: X-Lang"))
			c.warm(path, "X-Lang: en").body("en")
			c.warm(path, "X-Lang: fr").body("fr")
			c.warm(path).body("")
			c.get(path, "X-Lang: en", "X-Other: 1").hit().body("en")
		})
		c.row("two fields on two lines", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh("v{n}", "Vary: x-a", "Vary: X-B"))
			c.warm(path, "X-A: 1", "X-B: 23").body("v1")
			c.warm(path, "X-A: 12", "X-B: 3").body("v2")
			c.warm(path, "X-A: 1").body("v3")
			c.warm(path, "X-B: 1").body("v4")
		})
		c.row("Vary turns into a star", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh("v{n}", "Vary: X-Lang"), fresh("v{n}", "Vary: *"))
			c.warm(path, "X-Lang: en")
			c.get(path, "X-Lang: fr").miss().body("v2")
			c.get(path, "X-Lang: fr").miss().body("v3")
		})
		c.row("Vary names another field", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh("v{n}", "Vary: X-A"), fresh("v{n}", "Vary: X-B"))
			c.warm(path, "X-A: 1").body("v1")
			c.warm(path, "X-A: 2", "X-B: 2").body("v2")
			c.get(path, "X-A: 2", "X-B: 1").miss().body("v3")
		})
		c.row("lists match however they are spaced", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh("v{n}", "Vary: Accept-Language"))
			c.get(path, "Accept-Language: en, fr").miss()
			c.get(path, "Accept-Language: en,fr").hit()
			c.get(path, "Accept-Language: en", "Accept-Language: fr").hit()
		})
		c.row("browsers share one fetch", func(_ *testing.T, c *caddy, path string) {
			o.on(path, gzipIfAccepted(prose))
			for _, accepted := range []string{"gzip, deflate, br", "br, gzip, deflate", "gzip, deflate, br, zstd", "gzip,deflate", "br;q=1.0, gzip;q=0.8, *;q=0.1", "GZIP"} {
				c.get(path, "Accept-Encoding: "+accepted).decoded("gzip").body(prose)
			}
			o.fetched(path, 1)
			c.get(path, "Accept-Encoding: br, gzip;q=0").decoded("").body(prose)
		})
	})
}

func TestKey(t *testing.T) {
	onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
		o.on("*", fresh("{uri}"))
		for _, uri := range []string{"/a", "/A", "/a/", "/a?x=1", "/a?x=2", "/a?x=1&y=2", "/a?y=2&x=1", "/%61", "/b/../a", "//a", "/a%2Fb", "/a/b", "/a%3Fx=1"} {
			c.warm(uri).body(uri)
		}
		c.warm("/h", "Host: one.test")
		c.get("/h", "Host: ONE.test").hit()
		c.get("/h", "Host: one.test:80").hit()
		c.warm("/h", "Host: one.test:8080")
		c.warm("/h", "Host: two.test")
	})
}

func TestForwardedHeadersInKey(t *testing.T) {
	script := func(w http.ResponseWriter, r *http.Request) {
		fresh(r.Header.Get("X-Forwarded-Proto")+"://"+r.Header.Get("X-Forwarded-Host"))(w, r)
	}
	t.Run("from a trusted proxy", func(t *testing.T) {
		onBothStores(t, config{global: "servers {\ntrusted_proxies static 127.0.0.1/32\n}"}, func(_ *testing.T, c *caddy, o *origin) {
			o.on("/a", script)
			c.warm("/a").body(c.base)
			c.warm("/a", "X-Forwarded-Host: one.test").body("http://one.test")
			c.warm("/a", "X-Forwarded-Host: two.test").body("http://two.test")
			c.warm("/a", "X-Forwarded-Host: two.test", "X-Forwarded-Proto: https").body("https://two.test")
			c.warm("/a", "X-Forwarded-Host: two.test", "X-Forwarded-Host: three.test").body("http://three.test")

			c.purge(`{"url": "https://one.test/a"}`)
			c.get("/a", "X-Forwarded-Host: one.test").miss()
			c.get("/a", "X-Forwarded-Host: two.test").hit()
		})
	})
	t.Run("from anyone else", func(t *testing.T) {
		onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
			o.on("/a", script)
			c.get("/a", "X-Forwarded-Host: other.test", "X-Forwarded-Proto: https").miss().body(c.base)
			c.get("/a").hit().body(c.base)
		})
	})
}
