package caddytest

import (
	"testing"
)

// sitesAt returns a site block for each host name.
func sitesAt(directives map[string]string) (sites string) {
	for host, site := range directives {
		sites += "http://" + host + ":$PORT {\n" + site + "\n}\n"
	}
	return sites
}

func TestForwardAuthCountsAsAuthentication(t *testing.T) {
	const proxy = "respcache\nreverse_proxy $ORIGIN"
	cfg := config{site: forwardAuthUser + proxy, cache: "lock_timeout 1m", sites: sitesAt(map[string]string{
		"no-copy.test": forwardAuth + proxy,
		"after.test":   "route {\nrespcache\n" + forwardAuthUser + "reverse_proxy $ORIGIN\n}",
	})}
	onBothStores(t, cfg, func(_ *testing.T, c *caddy, o *origin) {
		o.on("/check", checkSession)
		c.row("a page that is not marked for sharing", func(_ *testing.T, c *caddy, path string) {
			o.on(path, echo("Remote-User", "Cache-Control: max-age=60"))
			for range 2 {
				c.get(path, annsSession).notCached().body("ann")
				c.get(path, bobsSession).notCached().body("bob").headerHas("Cache-Status", "detail=")
			}
			o.fetched(path, 4)
		})
		c.row("without copy_headers", func(_ *testing.T, c *caddy, path string) {
			o.on(path, echo("Cookie", unmarked))
			c.get(path, "Host: no-copy.test", annsSession).body("session=ann")
			c.get(path, "Host: no-copy.test", bobsSession).body("session=bob")
		})
		c.row("among waiters", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, g.then(echo("Remote-User", unmarked)))
			ann := c.begin(path, annsSession)
			g.await(1)
			bob := c.begin(path, bobsSession)
			c.awaitInside(2)
			g.open()
			ann.wait().body("ann")
			bob.wait().body("bob")
		})
		for _, marked := range []string{"public, max-age=600", "s-maxage=600"} {
			c.row("shared with "+marked, func(_ *testing.T, c *caddy, path string) {
				o.on(path, answer(200, "for members", "Cache-Control: "+marked))
				c.get(path, annsSession).miss()
				c.get(path, bobsSession).hit().body("for members")
				c.get(path).status(401).body("sign in")
				o.fetched(path, 1)
			})
		}
		c.row("behind the cache not even a public page is shared", func(_ *testing.T, c *caddy, path string) {
			c.get(path, "Host: after.test", annsSession).status(200)
			c.get(path, "Host: after.test").status(401).body("sign in")
		})
	})
}

func TestClientCertificateCountsAsAuthentication(t *testing.T) {
	t.Parallel()
	const host = "Host: a.site.test"
	start := func(t *testing.T, global string) (c *caddy, ann, bob client) {
		c = newCaddy(t, newOrigin(t), config{global: global, sites: "https://a.site.test:$PORT2 {\n" + clientAuth + `
			request_header X-Subject {tls_client_subject}
			respcache
			reverse_proxy $ORIGIN
		}`})
		certs := c.issueCertificates()
		c.start()
		return c, certs.client(c, "a.site.test", "ann"), certs.client(c, "a.site.test", "bob")
	}
	t.Run("of a user", func(t *testing.T) {
		c, ann, bob := start(t, "")
		ann.get("/public", host).miss()
		bob.get("/public", host).hit().body("/public #1")

		c.origin.on("/me", echo("X-Subject", "Cache-Control: max-age=60"))
		for range 2 {
			ann.get("/me", host).body("CN=ann").notCached()
			bob.get("/me", host).body("CN=bob").notCached()
		}
	})
	t.Run("but not of a trusted proxy", func(t *testing.T) {
		c, proxy, _ := start(t, "servers {\ntrusted_proxies static 127.0.0.1\n}")
		c.origin.on("/page", answer(200, "for all", unmarked))
		proxy.get("/page", host, "X-Forwarded-For: 192.0.2.1").miss()
		proxy.get("/page", host, "X-Forwarded-For: 192.0.2.2").hit().body("for all")
	})
}

func TestCredentialFieldsCountAsAuthorization(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	c := startCaddy(t, o, config{sites: sitesAt(map[string]string{
		"default-ttl.test": "respcache {\ndefault_ttl 1m\n}\nreverse_proxy $ORIGIN",
		"force-ttl.test":   "respcache {\nforce_ttl 1m\n}\nreverse_proxy $ORIGIN",
		"heuristic.test":   "respcache {\npolicy rfc9111\n}\nreverse_proxy $ORIGIN",
		"keyed.test":       "respcache {\ndefault_ttl 1m\nkey {\nheader X-Api-Key\n}\n}\nreverse_proxy $ORIGIN",
	})})
	fields := []string{"X-Api-Key", "Api-Key", "Apikey", "X-Auth-Token", "X-Access-Token", "Private-Token", "Remote-User", "X-Forwarded-User"}
	for _, site := range []string{"default-ttl.test", "force-ttl.test", "heuristic.test"} {
		host := "Host: " + site
		for _, field := range fields {
			c.row(field+" at "+site, func(_ *testing.T, c *caddy, path string) {
				o.on(path, echo(field, "Last-Modified: "+monday))
				c.get(path, host, field+": ann").body("ann")
				c.get(path, host, field+": bob").body("bob")
				c.get(path, host).body("")
			})
		}
		c.row("everyday fields at "+site, func(_ *testing.T, c *caddy, path string) {
			o.on(path, answer(200, "for all", "Last-Modified: "+monday))
			c.warm(path, host, "User-Agent: a browser", "Sec-Fetch-User: ?1", "X-Request-Id: 1", "X-Requested-With: XMLHttpRequest")
		})
	}
	c.row("the origin's own lifetime holds", func(_ *testing.T, c *caddy, path string) {
		o.on(path, answer(200, "for all", unmarked))
		c.get(path, "Host: default-ttl.test", "X-Api-Key: ann").miss()
		c.get(path, "Host: default-ttl.test", "X-Api-Key: bob").hit()
	})
	c.row("one in the key is cached for each value", func(_ *testing.T, c *caddy, path string) {
		o.on(path, echo("X-Api-Key"))
		c.warm(path, "Host: keyed.test", "X-Api-Key: ann").body("ann")
		c.warm(path, "Host: keyed.test", "X-Api-Key: bob").body("bob")
	})
	c.row("one in the key does not excuse another", func(_ *testing.T, c *caddy, path string) {
		o.on(path, echo("X-Auth-Token"))
		c.get(path, "Host: keyed.test", "X-Api-Key: app", "X-Auth-Token: ann").body("ann")
		c.get(path, "Host: keyed.test", "X-Api-Key: app", "X-Auth-Token: bob").body("bob")
	})
}
