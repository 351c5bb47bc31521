package caddytest

import (
	"testing"
)

const (
	basicAuth   = "basic_auth {\nann $2a$04$HTcxENVDlOQk.1/z8um.JucHqvE/m4SiEAkOXph6KLrz8SG31WEfu\n}\n"
	credentials = "Authorization: Basic YW5uOnNlY3JldA==" // ann:secret
)

// routes has one host name for each way of placing the directive.
var routes = config{sites: `
http://auth.test:$PORT {
	` + basicAuth + `
	respcache
	reverse_proxy $ORIGIN
}
http://auth-in-handle.test:$PORT {
	handle {
		reverse_proxy $ORIGIN
		respcache
		` + basicAuth + `
	}
}
http://auth-after.test:$PORT {
	route {
		respcache
		` + basicAuth + `
		reverse_proxy $ORIGIN
	}
}
http://forward-auth.test:$PORT {
	forward_auth $ORIGIN {
		uri /check
	}
	respcache
	reverse_proxy $ORIGIN
}
http://deny.test:$PORT {
	@banned header X-Banned *
	respond @banned 403
	@blocked header X-Blocked *
	error @blocked 451
	respcache
	reverse_proxy $ORIGIN
}
http://rewrite.test:$PORT {
	rewrite * /index.php
	respcache
	reverse_proxy $ORIGIN
}
http://rewrite-by-header.test:$PORT {
	@mobile header X-Mobile *
	rewrite @mobile /m{path}
	respcache
	reverse_proxy $ORIGIN
}
http://rewrite-after.test:$PORT {
	route {
		respcache
		rewrite * /v2{path}
		reverse_proxy $ORIGIN
	}
}
http://handles.test:$PORT {
	handle_path /shop/* {
		respcache
		reverse_proxy $ORIGIN
	}
	handle_path /blog/* {
		respcache
		reverse_proxy $ORIGIN
	}
	@beta header X-Beta *
	handle @beta {
		respcache
		reverse_proxy $ORIGIN
	}
	handle {
		respcache
		reverse_proxy $ORIGIN
	}
}
http://headers.test:$PORT {
	header X-Id {http.request.uuid}
	header Access-Control-Allow-Origin {header.Origin}
	header +Link </above>
	header >X-Grows a aa
	header -Cache-Tag
	respcache
	reverse_proxy $ORIGIN
}
http://nested.test:$PORT {
	route {
		respcache
		handle {
			respcache
			reverse_proxy $ORIGIN
		}
	}
}
http://matcher.test:$PORT {
	respcache /cached/* {
		bypass header_regexp Cookie session=
		bypass {
			query preview=*
			header X-Editor *
		}
	}
	reverse_proxy $ORIGIN
}
`, cache: "lock_timeout 1m"}

func TestPlaceAmongDirectives(t *testing.T) {
	onBothStores(t, routes, func(_ *testing.T, c *caddy, o *origin) {
		for _, host := range []string{"auth.test", "auth-in-handle.test"} {
			c.row("auth runs on every hit of "+host, func(_ *testing.T, c *caddy, path string) {
				c.warm(path, "Host: "+host, credentials)
				c.get(path, "Host: "+host).status(401).body("")
				c.get(path, "Host: "+host, "Authorization: Basic YW5uOndyb25n").status(401)
			})
		}
		c.row("what auth after the cache let through is not stored", func(_ *testing.T, c *caddy, path string) {
			const host = "Host: auth-after.test"
			c.get(path, host, credentials).miss().status(200)
			c.get(path, host).status(401).body("")
			c.get(path, host, credentials).miss().body(path + " #2")
		})
		c.row("forward_auth runs on every hit", func(_ *testing.T, c *caddy, path string) {
			o.on("/check", answer(200, ""), answer(200, ""), answer(403, "no"))
			c.warm(path, "Host: forward-auth.test")
			c.get(path, "Host: forward-auth.test").status(403).body("no")
		})
		c.row("deny rules run on every hit", func(_ *testing.T, c *caddy, path string) {
			c.warm(path, "Host: deny.test")
			c.get(path, "Host: deny.test", "X-Banned: 1").status(403).body("")
			c.get(path, "Host: deny.test", "X-Blocked: 1").status(451).body("")
		})
		c.row("pages rewritten to one script stay apart", func(_ *testing.T, c *caddy, _ string) {
			const host = "Host: rewrite.test"
			c.get("/a", host).miss().body("/index.php #1")
			c.get("/b", host).miss().body("/index.php #2")
			c.get("/a", host).hit().body("/index.php #1")
			c.purge(`{"url": "rewrite.test/a"}`)
			c.get("/a", host).miss().body("/index.php #3")
			c.get("/b", host).hit()
		})
		c.row("one URL rewritten two ways", func(_ *testing.T, c *caddy, path string) {
			const host = "Host: rewrite-by-header.test"
			c.warm(path, host).body(path + " #1")
			c.warm(path, host, "X-Mobile: 1").body("/m" + path + " #1")
		})
		c.row("a rewrite after the cache", func(_ *testing.T, c *caddy, path string) {
			c.warm(path, "Host: rewrite-after.test").body("/v2" + path + " #1")
			c.purge(`{"url": "rewrite-after.test` + path + `"}`)
			c.get(path, "Host: rewrite-after.test").miss()
		})
		c.row("two directives never share an entry", func(_ *testing.T, c *caddy, _ string) {
			const host = "Host: handles.test"
			c.warm("/shop/logo.png", host).body("/logo.png #1")
			c.warm("/blog/logo.png", host).body("/logo.png #2")
			c.warm("/logo.png", host).body("/logo.png #3")
			c.warm("/logo.png", host, "X-Beta: 1").body("/logo.png #4")
			c.purge(`{"url": "handles.test/logo.png"}`)
			c.get("/logo.png", host).miss()
			c.get("/logo.png", host, "X-Beta: 1").miss()
		})
		c.row("headers set above the cache are not stored", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh("x", "Link: </below>", "X-Grows: a", "Cache-Tag: hidden"))
			ids := map[string]bool{}
			for _, site := range []string{"https://one.test", "https://two.test", "https://three.test"} {
				r := c.get(path, "Host: headers.test", "Origin: "+site)
				r.header("Access-Control-Allow-Origin", site).header("Link", "</above>, </below>").header("X-Grows", "aa").header("Cache-Tag", "")
				r.expect(len(r.headers["X-Id"]) == 1 && !ids[r.field("X-Id")], "one new X-Id")
				ids[r.field("X-Id")] = true
			}
			o.fetched(path, 1)
			c.purge(`{"tag": "hidden"}`)
			c.get(path, "Host: headers.test").miss()
		})
		c.row("a request never waits on itself", func(_ *testing.T, c *caddy, path string) {
			c.warm(path, "Host: nested.test").body(path + " #1")
			c.purge(`{"url": "nested.test` + path + `"}`)
			c.warm(path, "Host: nested.test").body(path + " #2")
		})
		c.row("matchers and bypass", func(_ *testing.T, c *caddy, _ string) {
			const host = "Host: matcher.test"
			c.get("/other", host).header("X-Cache", "")
			c.get("/cached/a", host, "Cookie: session=1").bypass().body("/cached/a #1")
			c.warm("/cached/a", host).body("/cached/a #2")
			c.get("/cached/a", host, "Cookie: session=1").bypass().body("/cached/a #3")
			c.get("/cached/a", host).hit().body("/cached/a #2")
			c.get("/cached/a?preview=1", host, "X-Editor: 1").bypass()
			c.warm("/cached/a?preview=1", host)
		})
	})
}

func TestFileServer(t *testing.T) {
	site := `
		root * "$DIR/www"
		header /public/* Cache-Control max-age=600
		header /private/* Cache-Control "private, max-age=600"
		respcache
		file_server`
	onBothStores(t, config{site: site}, func(t *testing.T, c *caddy, _ *origin) {
		large := noise(1, 300<<10)
		for _, name := range []string{"public/a.txt", "public/b.txt", "private/a.txt", "plain.txt"} {
			writeFile(t, c.path("www/"+name), large)
		}
		c.get("/public/a.txt").miss().body(large)
		writeFile(t, c.path("www/public/a.txt"), "edited")
		hit := c.get("/public/a.txt").hit().body(large).header("Cache-Control", "max-age=600").headerHas("Content-Type", "text/plain")
		c.get("/public/a.txt", "If-None-Match: "+hit.field("Etag")).hit().status(304)
		c.get("/public/a.txt", "Range: bytes=100000-").hit().status(206).body(large[100000:])
		c.purge(`{"url": "$SITE/public/a.txt"}`)
		c.warm("/public/a.txt").body("edited")

		c.get("/public/b.txt", "Range: bytes=0-9").status(206).body(large[:10])
		c.awaitHit("/public/b.txt").status(200).body(large)
		c.purge(`{"url": "$SITE/public/b.txt", "soft": true}`)
		c.get("/public/b.txt").status(200).body(large).headerHas("Cache-Status", "fwd-status=304")
		c.get("/public/b.txt").hit().body(large)

		for range 2 {
			c.get("/private/a.txt").miss().body(large)
			c.get("/plain.txt").miss().body(large)
			c.get("/public/late.txt").status(404)
		}
		writeFile(t, c.path("www/public/late.txt"), "here")
		c.get("/public/late.txt").status(200).body("here")
	})
}
