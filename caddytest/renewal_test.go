package caddytest

import (
	"net/http"
	"testing"
)

func TestRefreshDoesNotSeeIgnoredParameters(t *testing.T) {
	site := `
		map {query.utm_campaign} {landing} {
			sale /sale
			default /home
		}
		respcache {
			key {
				ignore_query utm_*
			}
		}
		reverse_proxy $ORIGIN {
			rewrite {landing}
		}`
	onBothStores(t, config{site: site}, func(_ *testing.T, c *caddy, o *origin) {
		o.on("*", expired("{path} old", whileRevalidate), fresh("{path} new"))
		c.get("/?utm_campaign=sale").miss().body("/home old")
		c.get("/?utm_campaign=sale").stale().body("/home old")
		c.awaitHit("/").body("/home new")
		o.fetched("/sale", 0)
	})
}

func TestNonceStaysWithItsBody(t *testing.T) {
	const etag, page = `ETag: "1"`, `<script nonce="old"></script>`
	onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
		for _, field := range []string{"Content-Security-Policy", "Content-Security-Policy-Report-Only"} {
			c.row(field, func(_ *testing.T, c *caddy, path string) {
				o.on(path, expired(page, etag, field+": script-src 'nonce-old'"), notModified(etag, field+": script-src 'nonce-new'"))
				c.get(path).miss()
				c.get(path).body(page).header(field, "script-src 'nonce-old'")
				c.get(path).hit().body(page).header(field, "script-src 'nonce-old'")
			})
			c.row(field+" without a nonce is updated", func(_ *testing.T, c *caddy, path string) {
				o.on(path, expired(page, etag, field+": script-src *"), notModified(etag, field+": script-src 'self'"))
				c.get(path).miss()
				c.get(path).body(page).header(field, "script-src 'self'")
			})
		}
	})
}

// Two edits in one second have the same Last-Modified.
func TestOnlyAnETagRenewsAPurgedEntry(t *testing.T) {
	onBothStores(t, config{site: purgeMethodAt("", "allow 127.0.0.1")}, func(_ *testing.T, c *caddy, o *origin) {
		edited := func(c *caddy, path string, before, after http.HandlerFunc) {
			c.t.Helper()
			o.on(path, before, after)
			c.warm(path).body("first edit")
			c.settle()
			c.do("PURGE", path).status(200)
		}
		c.row("Last-Modified", func(_ *testing.T, c *caddy, path string) {
			edited(c, path, document("first edit"), document("second edit"))
			c.get(path).body("second edit")
			c.get(path).hit().body("second edit")
		})
		c.row("in the background", func(_ *testing.T, c *caddy, path string) {
			edited(c, path, document("first edit", whileRevalidate), document("second edit"))
			c.get(path).stale()
			c.awaitHit(path).body("second edit")
		})
		c.row("by HEAD", func(_ *testing.T, c *caddy, path string) {
			edited(c, path, document("first edit"), document("other edit"))
			c.do("HEAD", path).status(200)
			c.get(path).body("other edit")
		})
		c.row("an origin that has an ETag but compares only dates", func(_ *testing.T, c *caddy, path string) {
			edited(c, path, document("first edit", `ETag: "1"`), func(w http.ResponseWriter, r *http.Request) {
				r.Header.Del("If-None-Match")
				document("second edit")(w, r)
			})
			c.get(path).body("second edit")
		})
		c.row("an ETag does renew", func(_ *testing.T, c *caddy, path string) {
			same := document("first edit", `ETag: "1"`)
			edited(c, path, same, same)
			c.get(path).body("first edit").headerHas("Cache-Status", "fwd-status=304")
			c.get(path).hit()
		})
		c.row("without a purge Last-Modified does", func(_ *testing.T, c *caddy, path string) {
			o.on(path, document("page", "Age: 700"), document("page", "Age: 0"))
			c.get(path).miss()
			c.get(path).body("page").headerHas("Cache-Status", "fwd-status=304")
		})
	})
}

func TestStaleAnswerOfAnInnerTierNeitherRenewsNorRemoves(t *testing.T) {
	t.Parallel()
	for name, headers := range map[string][]string{
		"its 304": {whileRevalidate, `ETag: "{n}"`},
		"its 200": {whileRevalidate},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const host, soft = "Host: a.test", `{"url": "a.test/page", "soft": true}`
			o := newOrigin(t)
			inner := startCaddy(t, o, config{site: accessLog + "respcache\nreverse_proxy $ORIGIN"})
			outer := startCaddy(t, nil, config{site: "respcache\nreverse_proxy 127.0.0.1:" + inner.port})
			g := newGate(t)
			o.on("/page", fresh("old", headers...), g.then(fresh("new", headers...)))
			outer.warm("/page", host).body("old")
			inner.purge(soft)
			outer.purge(soft)

			// An entry has one refresh at a time, so a second shows that the first has had its effect.
			eventually(t, "two refreshes of the outer tier", func() bool {
				outer.get("/page", host).stale().body("old")
				return len(inner.logLines("handled request")) >= 3
			})
			if entries := outer.listEntries(); len(entries) != 1 {
				t.Errorf("the outer tier has the entries %v, want its stale one", entries)
			}
			g.open()
			outer.awaitHit("/page", host).body("new")
			o.fetched("/page", 2)
		})
	}
}
