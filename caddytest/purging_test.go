package caddytest

import (
	"fmt"
	"strings"
	"testing"
)

// scopes returns, for each scope, a selector that covers the path, whose
// response must carry the path as a tag.
func scopes(path string) map[string]string {
	return map[string]string{
		"url":    `"url": "$SITE` + path + `"`,
		"prefix": `"prefix": "$SITE` + path + `"`,
		"host":   `"host": "127.0.0.1"`,
		"tag":    `"tag": "` + path + `"`,
		"all":    `"all": true`,
	}
}

// inEachScope runs a row for each scope, with hard and soft purges that cover its path.
func (c *caddy) inEachScope(name string, story func(t *testing.T, c *caddy, path string, hard, soft func())) {
	c.t.Helper()
	for scope := range scopes("") {
		c.row(name+" by "+scope, func(t *testing.T, c *caddy, path string) {
			selector := scopes(path)[scope]
			story(t, c, path, func() { c.purge("{" + selector + "}") }, func() { c.purge("{" + selector + `, "soft": true}`) })
		})
	}
}

const taggedByPath = "Cache-Tag: {path}"

func TestWhatAPurgeCovers(t *testing.T) {
	pages := []string{
		"one.test/", "one.test/blog", "one.test/blog?p=1", "one.test/blog/", "one.test/blog/x?p=1", "one.test/blogger",
		"one.test/caf%C3%A9", "one.test:8080/blog", "two.test/blog", "sub.one.test/blog",
	}
	blog := []string{"one.test/blog", "one.test/blog?p=1", "one.test/blog/", "one.test/blog/x?p=1", "one.test:8080/blog"}
	rows := map[string][]string{
		`{"url": "https://ONE.test:443/blog#top"}`: {"one.test/blog", "one.test:8080/blog"},
		`{"url": "one.test/blog?p=1"}`:             {"one.test/blog?p=1"},
		`{"url": "one.test"}`:                      {"one.test/"},
		`{"url": "one.test/café"}`:                 {"one.test/caf%C3%A9"},
		`{"url": "one.test/caf%c3%a9"}`:            {"one.test/caf%C3%A9"},
		`{"prefix": "one.test/blog"}`:              blog,
		`{"host": "one.test", "prefix": "/blog/"}`: blog,
		`{"prefix": "one.test/"}`:                  pages[:8],
		`{"host": "one.test"}`:                     pages[:8],
		`{"tag": "/BLOG"}`:                         {"one.test/blog", "one.test/blog?p=1", "one.test:8080/blog", "two.test/blog", "sub.one.test/blog"},
		`{"tag": "/blo"}`:                          nil,
		`{"all": true}`:                            pages,
	}
	onBothStores(t, config{}, func(t *testing.T, c *caddy, o *origin) {
		o.on("*", fresh("x", taggedByPath))
		missing := func() (list []string) {
			for _, page := range pages {
				host, path, _ := strings.Cut(page, "/")
				if c.get("/"+path, "Host: "+host).field("X-Cache") != "HIT" {
					list = append(list, page)
				}
			}
			return list
		}
		missing()
		for request, want := range rows {
			c.purge(request)
			if got := missing(); fmt.Sprint(got) != fmt.Sprint(want) {
				t.Errorf("%s purged %q, want %q", request, got, want)
			}
		}
	})
}

func TestTags(t *testing.T) {
	onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
		for _, field := range []string{"Cache-Tag", "Cache-Tags", "Surrogate-Key", "xkey", "X-Cache-Tags", "X-Magento-Tags", "Purge-Cache-Tags"} {
			c.row(field, func(t *testing.T, c *caddy, path string) {
				o.on(path, fresh("x", field+": a,b c", field+": d"))
				for _, tag := range []string{"a", "b", "c", "d"} {
					c.warm(path).header(field, "a,b c, d")
					c.purge(purgeOfTags(t, tag))
				}
				c.get(path).miss()
			})
		}
		c.row("one tag is the start of another", func(_ *testing.T, c *caddy, _ string) {
			o.on("*", fresh("x", taggedByPath))
			c.warm("/items")
			c.warm("/items/1")
			c.purge(`{"tag": "/items"}`)
			c.get("/items/1").hit()
			c.warm("/items")
			c.purge(`{"tag": "/items/1"}`)
			c.get("/items").hit()
			c.get("/items/1").miss()
		})
		c.row("stale copies and variants all go", func(_ *testing.T, c *caddy, path string) {
			const vary, tag = "Vary: X-Lang", "Cache-Tag: all-of-them"
			o.on(path, fresh("old", vary, tag), fresh("old", vary, tag), expired("old", vary, tag, whileRevalidate, ifError, `ETag: "1"`), answer(503, "down"))
			languages := []string{"X-Lang: en", "X-Lang: fr", "X-Lang: de"}
			for _, language := range languages {
				c.get(path, language).miss()
			}
			c.purge(`{"tag": "all-of-them"}`)
			for _, language := range languages {
				c.get(path, language).status(503).body("down")
				o.sent(path, "If-None-Match", "")
			}
		})
		c.row("a 304 brings a new tag", func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("old", `ETag: "1"`, "Cache-Tag: first"), notModified(`ETag: "1"`, "Cache-Tag: second"), fresh("new"))
			c.get(path).miss()
			c.get(path).body("old")
			c.purge(`{"tag": "second"}`)
			c.get(path).miss().body("new")
		})
	})
}

func TestUnrelatedPurgesSpareOtherEntries(t *testing.T) {
	onBothStores(t, config{}, func(t *testing.T, c *caddy, o *origin) {
		o.on("*", fresh("x", taggedByPath))
		c.warm("/kept")
		c.warm("/purged")
		c.purge(`{"tag": "/purged"}`)
		for batch := range 20 {
			c.purge(purgeOfTags(t, numbered(fmt.Sprint(batch, "-%d"), 10_000)...))
		}
		c.get("/kept").hit()
		c.get("/purged").miss()
	})
}

func TestSoftPurge(t *testing.T) {
	const etag = `ETag: "1"`
	onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
		c.inEachScope("revalidates", func(_ *testing.T, c *caddy, path string, _, soft func()) {
			o.on(path, fresh("page", etag, taggedByPath), notModified(etag))
			c.warm(path)
			soft()
			c.get(path).status(200).body("page")
			o.sent(path, "If-None-Match", `"1"`)
			c.get(path).hit().body("page")
			o.fetched(path, 2)
		})
		c.inEachScope("serves stale while it refreshes", func(_ *testing.T, c *caddy, path string, _, soft func()) {
			o.on(path, fresh("old", whileRevalidate, taggedByPath), fresh("new", taggedByPath))
			c.warm(path)
			soft()
			c.get(path).stale().body("old")
			c.awaitHit(path).body("new")
		})
		c.inEachScope("serves stale on an error", func(_ *testing.T, c *caddy, path string, _, soft func()) {
			o.on(path, fresh("old", ifError, taggedByPath), answer(503, "down"))
			c.warm(path)
			soft()
			c.get(path).stale().body("old")
			o.fetched(path, 2)
		})
		c.inEachScope("never weakens a hard purge", func(_ *testing.T, c *caddy, path string, hard, soft func()) {
			o.on(path, fresh("old", whileRevalidate, ifError, taggedByPath), answer(503, "down"))
			c.warm(path)
			hard()
			soft()
			c.get(path).status(503)
		})
		c.inEachScope("reaches a fetch in flight", func(t *testing.T, c *caddy, path string, _, soft func()) {
			g := newGate(t)
			o.on(path, g.then(fresh("old", taggedByPath)), fresh("new"))
			slow := c.begin(path)
			g.await(1)
			soft()
			g.open()
			slow.wait().status(200)
			c.get(path).miss().body("new")
		})
	})
}

func TestReaperFreesPurgedEntries(t *testing.T) {
	onBothStores(t, config{cache: "reap_interval 1s"}, func(t *testing.T, c *caddy, _ *origin) {
		c.warm("/purged/a")
		c.warm("/kept")
		c.awaitEntries(2)
		c.purge(`{"prefix": "$SITE/purged"}`)
		eventually(t, "the reaper", func() bool { return c.metric("store_entries") == 1 })
		c.get("/kept").hit()
		c.get("/purged/a").miss()
	})
}
