package caddytest

import (
	"testing"
)

func TestUnsafeMethodsInvalidate(t *testing.T) {
	onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
		for _, method := range []string{"POST", "PUT", "DELETE", "PATCH", "MOVE"} {
			c.row(method, func(_ *testing.T, c *caddy, path string) {
				o.on(path, fresh("v{n}", "Vary: X-Lang"))
				c.warm(path, "X-Lang: en")
				c.warm(path, "X-Lang: fr")
				c.warm(path + "?other")
				c.send(method, path, "data").bypass().status(200)
				c.get(path, "X-Lang: en").miss()
				c.get(path, "X-Lang: fr").miss()
				c.get(path + "?other").hit()
			})
		}
		c.row("not a safe method or a failure", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh("page"), answer(204, ""), answer(403, ""), answer(500, ""))
			c.warm(path)
			c.do("OPTIONS", path).status(204)
			c.do("POST", path).status(403)
			c.do("POST", path).status(500)
			c.get(path).hit()
		})
		for _, field := range []string{"Location", "Content-Location"} {
			c.row(field, func(_ *testing.T, c *caddy, path string) {
				for _, target := range []string{path + "/item", "item", c.url(path + "/item")} {
					c.warm(path + "/item")
					o.on(path+"/form", answer(303, "", field+": "+target))
					c.do("POST", path+"/form").status(303)
				}
				c.warm(path + "/item")

				c.warm(path+"/item", "Host: other.test")
				o.on(path+"/form", answer(303, "", field+": http://other.test"+path+"/item"))
				c.do("POST", path+"/form").status(303)
				c.get(path+"/item", "Host: other.test").hit()
				c.get(path + "/item").hit()
			})
		}
		c.row("a fetch in flight is not stored", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, g.then(fresh("old")), answer(204, ""), fresh("new"))
			slow := c.begin(path)
			g.await(1)
			c.do("POST", path).status(204)
			g.open()
			slow.wait().status(200)
			c.warm(path).body("new")
		})
		c.row("a fetch in flight is not joined", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, inParts("old ", g, "page"), answer(204, ""), fresh("new"))
			slow := c.open(path).Body
			c.do("POST", path).status(204)
			c.get(path).body("new")
			g.open()
			readRest(t, slow, "old page")
			c.get(path).body("new")
		})
		c.row("a 304 in flight revives nothing", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, expired("old", `ETag: "1"`), g.then(notModified(`ETag: "1"`)), answer(204, ""), fresh("new"))
			c.get(path).miss()
			slow := c.begin(path)
			g.await(1)
			c.do("POST", path).status(204)
			g.open()
			slow.wait().status(200)
			c.get(path).body("new")
		})
	})
}

func TestRandomPostsNeverGrowThePurgeTable(t *testing.T) {
	onBothStores(t, config{cache: "max_purge_records 16"}, func(t *testing.T, c *caddy, o *origin) {
		o.on("*", fresh("x", "Location: {path}/next"))
		c.warm("/kept")
		for _, path := range numbered("/random/%d", 100) {
			c.do("POST", path).status(200)
		}
		if records, folds := c.metric("purge_records"), c.metric("purge_folds_total"); records != 0 || folds != 0 {
			t.Errorf("%v records and %v folds, want none", records, folds)
		}
		c.get("/kept").hit()
	})
}

func TestCacheGroupInvalidation(t *testing.T) {
	onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
		o.on("/news", fresh("x", `Cache-Groups: "news", "front page"`))
		o.on("/sport", fresh("x", `Cache-Groups: "sport"`))
		o.on("/edit", answer(200, "", `Cache-Group-Invalidation: "front page", "weather"`))
		c.warm("/news")
		c.warm("/sport")
		c.warm("/news", "Host: other.test")

		c.get("/edit")
		c.get("/news").hit()

		c.do("POST", "/edit").status(200)
		c.warm("/news")
		c.get("/sport").hit()
		c.get("/news", "Host: other.test").hit()
		c.awaitLog(`"respcache.purge"`, "group")

		c.purge(`{"tag": "news"}`)
		c.get("/news").miss()
		c.get("/news", "Host: other.test").miss()
	})
}
