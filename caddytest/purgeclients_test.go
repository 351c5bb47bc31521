package caddytest

import "testing"

func TestAPurgeCoversEverySpelling(t *testing.T) {
	onBothStores(t, config{cache: "purge_method {\nallow 127.0.0.1\ndefault_mode hard\n}"}, func(t *testing.T, c *caddy, o *origin) {
		o.on("*", fresh("{uri}"))
		for _, pair := range [][2]string{{"/wiki/C++", "/wiki/C%2B%2B"}, {"/wiki/Foo_%28bar%29", "/wiki/Foo_(bar)"}, {"/w?title=A%3AB", "/w?title=A:B"}} {
			for _, purged := range pair {
				for _, uri := range pair {
					c.warm(uri).body(uri) // the entries stay apart
				}
				c.do("PURGE", purged).status(200)
			}
			c.warm(pair[0])
			c.settle()
			c.do("PURGE", pair[1]).status(200)
			c.do("PURGE", pair[1]).status(404)
		}
		c.warm("/a(1)/x")
		c.warm("/a%282%29/x")
		c.warm("/kept(1)")
		c.awaitEntries(3)
		c.purge(`{"prefixes": ["$SITE/a%281%29", "$SITE/a(2)"]}`)
		if c.cfg.store == "disk" {
			c.restart()
		}
		c.get("/a(1)/x").miss()
		c.get("/a%282%29/x").miss()
		c.get("/kept(1)").hit()
	})
}

func TestPurgesOfNginxHelperShopwareAndGhost(t *testing.T) {
	site := "respcache {\npurge_method {\nallow 127.0.0.1\npath_prefix /purge\n}\n}\nreverse_proxy $ORIGIN"
	sites := `
		http://plain.test:$PORT {
			respcache
			reverse_proxy $ORIGIN
		}
		http://closed.test:$PORT {
			respcache {
				purge_method {
					allow 192.0.2.1
					path_prefix /purge
				}
			}
			reverse_proxy $ORIGIN
		}`
	const other = "Host: other.test"
	onBothStores(t, config{site: site, sites: sites}, func(_ *testing.T, c *caddy, o *origin) {
		c.row("Nginx Helper", func(_ *testing.T, c *caddy, path string) {
			c.warm(path + "?p=1")
			c.warm(path)
			c.get("/purge" + path + "?p=1").status(200)
			c.get("/purge" + path + "?p=1").status(404)
			c.get(path + "?p=1").miss()
			c.get(path).hit()
			c.warm("/purgery")
			c.get("/purge"+path, "Host: closed.test").status(403)
			c.get("/purge/*").status(200)
			c.get(path).miss()
		})
		c.row("Shopware", func(_ *testing.T, c *caddy, path string) {
			c.warm(path, other)
			c.do("BAN", "/").status(200)
			c.get(path, other).miss()
		})
		c.row("Ghost", func(_ *testing.T, c *caddy, path string) {
			invalidate := func(value string, headers ...string) {
				o.on("/ghost/api", answer(200, "", "X-Cache-Invalidate: "+value))
				c.do("PUT", "/ghost/api", headers...).status(200)
			}
			for _, host := range []string{"Host: blog.test", other, "Host: plain.test"} {
				c.warm(path, host)
				c.warm(path+"/post/", host)
			}
			invalidate(path+"/post/, http://other.test"+path, "Host: blog.test")
			c.get(path+"/post/", "Host: blog.test").miss()
			c.get(path, "Host: blog.test").hit()
			invalidate("/*", "Host: blog.test")
			c.get(path, "Host: blog.test").miss()
			c.get(path, other).hit()
			invalidate("/*", "Host: plain.test")
			c.get(path, "Host: plain.test").hit()
			c.awaitLog(`"respcache.purge"`, `"via":"origin"`)
		})
	})
}
