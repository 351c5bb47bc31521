package caddytest

import (
	"fmt"
	"net/http"
	"testing"
)

func TestIgnoredCookies(t *testing.T) {
	cfg := config{cache: `
		default_ttl 1m
		bypass header Cookie *login=*
		key {
			ignore_tracking
			ignore_cookie ab_*
			cookie ab_plan
		}`}
	onBothStores(t, cfg, func(_ *testing.T, c *caddy, o *origin) {
		c.row("visitors with trackers of their own share one fetch", func(_ *testing.T, c *caddy, path string) {
			o.on(path, echo("Cookie", isFresh, "Vary: Accept-Encoding, Cookie"))
			for i := range 140 {
				c.get(fmt.Sprint(path, "?utm_source=", i), fmt.Sprintf("Cookie: _ga=%d; ab_x=%[1]d", i/2)).body("")
			}
			c.get(path).hit()
			o.fetched(path, 1)
		})
		c.row("the other cookies still count", func(_ *testing.T, c *caddy, path string) {
			o.on(path, echo("Cookie", isFresh, "Vary: Cookie"))
			c.get(path, "Cookie: _ga=1; lang=de").miss().body("lang=de")
			c.get(path, "Cookie: lang=de", "Cookie: _ga=2").hit().body("lang=de")
			c.get(path, "Cookie: _ga=1; ab_plan=pro").miss().body("ab_plan=pro")
			c.get(path, "Cookie: _ga=1").miss().body("")
		})
		c.row("they fill the cache under default_ttl", func(_ *testing.T, c *caddy, path string) {
			o.on(path, echo("Cookie"))
			c.get(path, "Cookie: _ga=1; session=ann").miss().body("session=ann").headerHas("Cache-Status", "detail=cookie")
			c.warm(path, "Cookie: _ga=1").body("")
		})
		c.row("a bypassed request keeps everything", func(_ *testing.T, c *caddy, path string) {
			o.on(path, echo("Cookie"))
			c.get(path, "Cookie: _ga=1; ab_login=ann").bypass().body("_ga=1; ab_login=ann")
		})
		c.row("an unstorable URL gets its request unchanged until it is storable", func(_ *testing.T, c *caddy, path string) {
			o.on(path, echo("Cookie", "Cache-Control: no-store"), echo("Cookie", "Cache-Control: no-store"), echo("Cookie", isFresh))
			c.get(path, "Cookie: _ga=1").body("")
			c.get(path, "Cookie: _ga=2").body("_ga=2")
			c.get(path, "Cookie: _ga=3").body("_ga=3").headerHas("Cache-Status", "detail=as-sent")
			c.warm(path, "Cookie: _ga=4").body("")
		})
	})
}

func TestRedirectsKeepIgnoredParameters(t *testing.T) {
	keepsQuery := func(control string) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			target := "/new"
			if r.URL.RawQuery != "" {
				target += "?" + r.URL.RawQuery
			}
			answer(http.StatusFound, "", control, "Location: "+target+"#top")(w, r)
		}
	}
	onBothStores(t, config{cache: "key {\nignore_query utm_*\n}"}, func(t *testing.T, c *caddy, o *origin) {
		o.on("/old", keepsQuery("Cache-Control: no-store"))
		for range 2 {
			c.get("/old?utm_source=mail").miss().header("Location", "/new?utm_source=mail#top")
		}
		if got := o.last("/old").URL.RawQuery; got != "utm_source=mail" {
			t.Errorf("the second request reached the origin with the query %q", got)
		}

		o.on("/moved", keepsQuery(isFresh))
		c.get("/moved?utm_source=a&p=1").miss().header("Location", "/new?p=1&utm_source=a#top")
		c.get("/moved?p=1&utm_source=b").hit().header("Location", "/new?p=1&utm_source=b#top")
		c.get("/moved?p=1").hit().header("Location", "/new?p=1#top")

		o.on("/signed", answer(http.StatusFound, "", isFresh, "Location: https://files.test/a?signature=1"))
		c.warm("/signed?utm_source=a").header("Location", "https://files.test/a?signature=1")
		c.warm("/signed?p=1&utm_source=a").header("Location", "https://files.test/a?signature=1")
	})
}

func TestValueInKey(t *testing.T) {
	site := `
		map {header.User-Agent} {device} {
			~Mobi phone
			default desktop
		}
		respcache
		reverse_proxy $ORIGIN {
			header_up X-Device {device}
		}`
	cfg := config{site: site, cache: "default_ttl 1m\nkey {\nvalue {device} {header.X-Api-Key}\n}", sites: "http://unmapped.test:$PORT {\nrespcache\nreverse_proxy $ORIGIN\n}"}
	onBothStores(t, cfg, func(_ *testing.T, c *caddy, o *origin) {
		o.on("/a", echo("X-Device"))
		c.get("/a", "User-Agent: Mobile 1").miss().body("phone")
		c.get("/a", "User-Agent: Mobile 2").hit().body("phone")
		c.get("/a", "User-Agent: Desk").miss().body("desktop")
		c.warm("/a", "X-Api-Key: 1")
		c.warm("/a", "X-Api-Key: 2")
		c.get("/a", "Host: unmapped.test").bypass().headerHas("Cache-Status", "detail=unknown-value")
	})
}

func TestAPurgedPageWithVaryIsAURIMiss(t *testing.T) {
	onBothStores(t, config{}, func(t *testing.T, c *caddy, o *origin) {
		o.on("/a", fresh("x", "Vary: X-Lang"))
		c.warm("/a", "X-Lang: en")
		for _, lang := range []string{"X-Lang: en", "X-Lang: fr"} {
			c.awaitEntries(1)
			c.purge(`{"url": "$SITE/a"}`)
			c.get("/a", lang).headerHas("Cache-Status", "fwd=uri-miss")
		}
		c.settle()
		c.get("/a", "X-Lang: de").headerHas("Cache-Status", "fwd=vary-miss")
	})
}
