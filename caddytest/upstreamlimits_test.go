package caddytest

import (
	"net/http"
	"testing"
)

func TestWhatTheUpstreamForbadeHoldsAfterHandleResponse(t *testing.T) {
	const proxy = "reverse_proxy $ORIGIN {\n" + accelRedirect + "}"
	cfg := config{sites: sitesAt(map[string]string{
		"header.test":      "header Cache-Control max-age=600\nrespcache\n" + proxy,
		"default-ttl.test": "respcache {\ndefault_ttl 1m\n}\n" + proxy,
	})}
	onBothStores(t, cfg, func(t *testing.T, c *caddy, o *origin) {
		writeFile(t, c.path("www/file.txt"), "a file")
		for _, limit := range []string{"Cache-Control: private, no-store", "Cache-Control: private", "Cache-Control: no-store", "Vary: Cookie"} {
			c.row(limit, func(_ *testing.T, c *caddy, path string) {
				o.on(path, download(limit))
				c.get(path, "Host: header.test", annsSession).status(200).body("a file")
				c.get(path, "Host: header.test").status(403).body("not yours")
			})
		}
		c.row("under default_ttl", func(_ *testing.T, c *caddy, path string) {
			o.on(path, answer(200, "", "X-Accel-Redirect: /file.txt", "Cache-Control: private"), answer(403, "the link is used up"))
			c.get(path, "Host: default-ttl.test").status(200).body("a file")
			c.get(path, "Host: default-ttl.test").status(403)
		})
		c.row("nothing forbidden", func(_ *testing.T, c *caddy, path string) {
			o.on(path, answer(200, "", "X-Accel-Redirect: /file.txt"))
			c.warm(path, "Host: header.test").body("a file")
		})
	})
}

func TestSurrogateControl(t *testing.T) {
	const capable, raw = `Surrogate-Capability: x="ESI/1.0"`, `<esi:include src="/part"/>`
	symfony := func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Surrogate-Capability") == "" {
			fresh("rendered")(w, r)
			return
		}
		fresh(raw, `Surrogate-Control: content="ESI/1.0"`)(w, r)
	}
	onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
		c.row("raw tags go only to those who asked for them", func(_ *testing.T, c *caddy, path string) {
			o.on(path, symfony)
			c.get(path, capable).body(raw)
			c.get(path).body("rendered")
			c.get(path).hit().body("rendered")
		})
		c.row("a capable client's refresh changes nobody else's page", func(t *testing.T, c *caddy, path string) {
			o.on(path, expired("rendered", whileRevalidate), symfony)
			c.get(path).miss()
			eventually(t, "the refresh", func() bool { return c.get(path, capable).text == raw })
			c.get(path).body("rendered")
		})
		for _, value := range []string{"no-store", `content="ESI/1.0", no-store`} {
			c.row(value, func(_ *testing.T, c *caddy, path string) {
				o.on(path, fresh("v{n}", "Surrogate-Control: "+value))
				c.get(path).body("v1")
				c.get(path).body("v2")
			})
		}
	})
}
