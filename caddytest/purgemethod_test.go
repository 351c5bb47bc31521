package caddytest

import (
	"net/http"
	"strings"
	"testing"
)

func TestPurgeMethod(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	c := startCaddy(t, o, config{site: "rewrite /pretty/* /index.php\n" +
		purgeMethodAt("/options*", "allow 127.0.0.1\nheader X-Kind\ndefault_mode hard\nmissing_status 200") +
		"handle /off {\nrespcache\nreverse_proxy $ORIGIN\n}\n" +
		purgeMethodAt("", "allow 127.0.0.1"),
	})
	const success = "{\"message\":\"success\"}\n"
	// After a soft purge the next fetch is conditional; after a hard one it is not.
	o.on("*", fresh("{path} #{n}", `ETag: "v{n}"`))
	refetched := func(c *caddy, path, condition string) {
		c.t.Helper()
		c.get(path).miss()
		o.sent(path, "If-None-Match", condition)
	}

	for name, tc := range map[string]struct{ header, condition string }{
		"default":    {"Accept: */*", `"v1"`},
		"file":       {"Purge-Type: file", `"v1"`},
		"file, hard": {"Purge-Type: file,hard", ""},
	} {
		c.row(name, func(_ *testing.T, c *caddy, path string) {
			c.warm(path)
			c.warm(path + "/child")
			c.do("PURGE", path, tc.header).status(200).body(success)
			refetched(c, path, tc.condition)
			c.get(path + "/child").hit()
			o.fetched(path, 2)
		})
	}
	for kind, condition := range map[string]string{"dir": `"v1"`, "dir,soft": `"v1"`, "dir,hard": ""} {
		c.row(kind, func(_ *testing.T, c *caddy, path string) {
			c.warm(path + "/a/b")
			c.warm(path + "x")
			c.do("PURGE", path+"/", "Purge-Type: "+kind).status(200).body(success)
			refetched(c, path+"/a/b", condition)
			c.get(path + "x").hit()
		})
	}
	c.row("store url", func(_ *testing.T, c *caddy, path string) {
		c.warm(path)
		c.warm("/other", "Host: b.test")
		c.do("PURGE", path, "i-x-store-url: https://b.test/other").status(200)
		c.get("/other", "Host: b.test").miss()
		c.get(path).hit()
	})
	c.row("the URI as sent", func(_ *testing.T, c *caddy, _ string) {
		c.warm("/pretty/a")
		c.warm("/pretty/b")
		c.do("PURGE", "/pretty/a").status(200)
		c.get("/pretty/a").miss()
		c.get("/pretty/b").hit()
	})
	c.row("bad type", func(_ *testing.T, c *caddy, path string) {
		c.warm(path)
		c.do("PURGE", path, "Purge-Type: folder").status(400).bodyHas("Purge-Type")
		c.get(path).hit()
	})
	c.row("404 still purges a fetch in flight", func(t *testing.T, c *caddy, path string) {
		c.do("PURGE", path, "Purge-Type: dir").status(404)
		g := newGate(t)
		o.on(path, g.then(fresh("old")), fresh("new"))
		slow := c.begin(path)
		g.await(1)
		c.do("PURGE", path, "Purge-Type: file,hard").status(404)
		g.open()
		slow.wait().body("old")
		c.get(path).miss().body("new")
	})
	c.row("options", func(_ *testing.T, c *caddy, path string) {
		c.do("PURGE", path).status(200).body(success)
		c.warm(path + "/a")
		c.do("PURGE", path, "X-Kind: dir").status(200)
		refetched(c, path+"/a", "")
		c.do("PURGE", path+"/a", "Fastly-Soft-Purge: 1").status(200)
		refetched(c, path+"/a", `"v2"`)
	})
	c.row("off", func(t *testing.T, c *caddy, path string) {
		o.on(path, answer(http.StatusTeapot, ""))
		c.do("PURGE", path).status(http.StatusTeapot)
		if got := o.last(path).Method; got != "PURGE" {
			t.Errorf("the origin got %s", got)
		}
	})
}

// purgeMethodAt returns a cache for some paths, with those options of purge_method.
func purgeMethodAt(paths, options string) string {
	return "handle " + paths + " {\nrespcache {\npurge_method {\n" + options + "\n}\n}\nreverse_proxy $ORIGIN\n}\n"
}

func TestPurgeMethodAccess(t *testing.T) {
	t.Parallel()
	cfg := config{
		env: []string{"PURGE_TOKEN=s3cret"},
		site: purgeMethodAt("/range/*", "allow 192.0.2.0/24") + purgeMethodAt("/private/*", "allow private_ranges") +
			purgeMethodAt("/token/*", "token {env.PURGE_TOKEN}") + purgeMethodAt("/both/*", "allow 192.0.2.7\ntoken {env.PURGE_TOKEN}"),
	}
	direct := startCaddy(t, newOrigin(t), cfg)
	cfg.global = "servers {\ntrusted_proxies static 127.0.0.1\n}"
	behindProxy := startCaddy(t, newOrigin(t), cfg)
	const (
		proxied = "X-Forwarded-For: 192.0.2.7"
		token   = "Authorization: Bearer s3cret"
	)
	for _, tc := range []struct {
		c       *caddy
		dir     string
		refused [][]string
		allowed []string
	}{
		{direct, "/range/", [][]string{nil, {proxied}, {token}}, nil},
		{behindProxy, "/range/", [][]string{nil, {"X-Forwarded-For: 198.51.100.1"}}, []string{"X-Forwarded-For: ::ffff:192.0.2.7"}},
		{behindProxy, "/private/", [][]string{{proxied}}, []string{"Accept: */*"}},
		{direct, "/token/", [][]string{nil, {"Authorization: Bearer"}, {"Authorization: s3cret"}, {token + "x"}, {"Authorization: Bearer {env.PURGE_TOKEN}"}}, []string{token}},
		{behindProxy, "/both/", [][]string{{token}, {proxied}}, []string{proxied, token}},
	} {
		c, page := tc.c, tc.dir+"page"
		c.warm(page)
		for _, headers := range tc.refused {
			c.do("PURGE", page, headers...).status(403)
			c.do("BAN", tc.dir+".*", headers...).status(403)
		}
		c.get(page).hit()
		c.origin.fetched(page, 1)
		if tc.allowed != nil {
			c.do("PURGE", page, tc.allowed...).status(200)
			c.get(page).miss()
		}
	}
	if strings.Contains(direct.log()+behindProxy.log(), "s3cret") {
		t.Error("the token is in the log")
	}
}

// TestPurgeMethodOnAnInternalListener runs the recipe of docs/purging.md.
func TestPurgeMethodOnAnInternalListener(t *testing.T) {
	t.Parallel()
	c := startCaddy(t, newOrigin(t), config{sites: `http://:$PORT2 {
		route {
			respcache {
				purge_method {
					allow 127.0.0.1
				}
			}
			respond 405
		}
	}`})
	internal := "http://127.0.0.1:" + c.port2
	c.warm("/a", "Host: a.test")
	c.get(internal+"/a", "Host: a.test").status(405)
	c.do("PURGE", internal+"/a", "Host: a.test").status(200)
	c.get("/a", "Host: a.test").miss()
}
