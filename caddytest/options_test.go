package caddytest

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"
)

// hostsWith makes a site <name>.test for each set of directive options.
func hostsWith(options map[string]string) string {
	var sites strings.Builder
	for name, lines := range options {
		fmt.Fprintf(&sites, "http://%s.test:$PORT {\nrespcache {\n%s\n}\nreverse_proxy $ORIGIN\n}\n", name, lines)
	}
	return sites.String()
}

func TestFreshnessOptions(t *testing.T) {
	sites := hostsWith(map[string]string{
		"rfc9111":      "policy rfc9111",
		"default":      "default_ttl 10m",
		"default-302":  "default_ttl 10m 302",
		"force":        "force_ttl 10m",
		"force-404":    "force_ttl 10m 404",
		"force-cookie": "force_ttl 10m\nkey {\ncookie lang\n}",
	})
	lastYear := "Last-Modified: " + httpDate(-365*24*time.Hour)
	rows := []struct {
		host, name string
		status     int
		response   []string
		request    []string
		stored     bool
	}{
		{"rfc9111", "heuristic freshness", 200, []string{lastYear}, nil, true},
		{"rfc9111", "nothing to base a heuristic on", 200, nil, nil, false},
		{"rfc9111", "a status without heuristics", 302, []string{lastYear}, nil, false},
		{"rfc9111", "private", 200, []string{lastYear, "Cache-Control: private"}, nil, false},

		{"default", "no freshness", 200, nil, nil, true},
		{"default", "404", 404, nil, nil, true},
		{"default", "302", 302, nil, nil, false},
		{"default", "500", 500, nil, nil, false},
		{"default", "the origin's freshness", 200, []string{"Cache-Control: max-age=0"}, nil, false},
		{"default", "no-cache", 200, []string{"Cache-Control: no-cache"}, nil, false},
		{"default", "private", 200, []string{"Cache-Control: private"}, nil, false},
		{"default", "no-store", 200, []string{"Cache-Control: no-store"}, nil, false},
		{"default", "Authorization", 200, nil, []string{credentials}, false},
		{"default", "a cookie", 200, nil, []string{"Cookie: id=1"}, false},
		{"default-302", "listed", 302, nil, nil, true},
		{"default-302", "unlisted", 200, nil, nil, false},

		{"force", "the origin's freshness", 200, []string{"Cache-Control: max-age=0"}, nil, true},
		{"force", "no-cache", 200, []string{"Cache-Control: no-cache"}, nil, true},
		{"force", "500", 500, nil, nil, false},
		{"force", "private", 200, []string{"Cache-Control: private"}, nil, false},
		{"force", "no-store", 200, []string{"Cache-Control: no-store"}, nil, false},
		{"force", "Set-Cookie", 200, []string{"Set-Cookie: id=1"}, nil, false},
		{"force", "Authorization", 200, nil, []string{credentials}, false},
		{"force", "a cookie", 200, nil, []string{"Cookie: id=1"}, false},
		{"force-404", "listed", 404, []string{"Cache-Control: no-cache"}, nil, true},
		{"force-404", "unlisted", 200, []string{"Cache-Control: no-cache"}, nil, false},
		{"force-cookie", "a cookie in the key", 200, nil, []string{"Cookie: lang=en"}, true},
		{"force-cookie", "another beside it", 200, nil, []string{"Cookie: lang=en; id=1"}, false},
	}
	onBothStores(t, config{sites: sites}, func(_ *testing.T, c *caddy, o *origin) {
		for _, row := range rows {
			c.row(row.host+" and "+row.name, func(_ *testing.T, c *caddy, path string) {
				o.on(path, answer(row.status, "v{n}", row.response...))
				request := append([]string{"Host: " + row.host + ".test"}, row.request...)
				c.get(path, request...).miss()
				if again := c.get(path, request...).status(row.status); row.stored {
					again.hit().body("v1")
				} else {
					again.miss().body("v2")
				}
			})
		}
	})
}

func TestOptions(t *testing.T) {
	sites := hostsWith(map[string]string{
		"rfc9111": "policy rfc9111",
		"honor":   "request_directives honor",
		"strip":   "strip_set_cookie\nlock_timeout 1m",
		"swr":     "stale_while_revalidate 10m",
		"sie":     "stale_if_error 10m",
		"keep":    "keep 30s",
		"query":   "key {\nignore_query utm_* fbclid\nsort_query\n}",
		"parts":   "key {\nheader X-Tenant\ncookie lang\n}",
		"tags":    "tag_headers X-Mine",
		"small":   "max_object_size 1KiB",
	})
	const etag = `ETag: "1"`
	onBothStores(t, config{sites: sites}, func(_ *testing.T, c *caddy, o *origin) {
		c.row("policy rfc9111 revalidates no-cache on each use", func(_ *testing.T, c *caddy, path string) {
			const host, noCache = "Host: rfc9111.test", "Cache-Control: no-cache"
			o.on(path, answer(200, "page", noCache, etag), answer(304, "", noCache, etag))
			for range 3 {
				c.get(path, host).status(200).body("page")
			}
			o.fetched(path, 3)
			o.sent(path, "If-None-Match", `"1"`)
		})
		c.row("request_directives honor", func(_ *testing.T, c *caddy, path string) {
			const host = "Host: honor.test"
			o.on(path, fresh("v{n}", "Age: 100"))
			c.get(path, host, "Cache-Control: only-if-cached").status(504)
			c.get(path, host, "Cache-Control: no-store").body("v1")
			c.warm(path, host).body("v2")
			c.get(path, host, "Cache-Control: only-if-cached").hit()
			c.get(path, host, "Cache-Control: max-age=300").hit()
			for i, demand := range []string{"Cache-Control: no-cache", "Pragma: no-cache", "Cache-Control: max-age=50", "Cache-Control: min-fresh=550"} {
				c.get(path, host, demand).notCached().body(fmt.Sprint("v", 3+i))
			}
			o.on(path+"-old", expired("v{n}", etag))
			c.get(path+"-old", host).miss()
			c.get(path+"-old", host, "Cache-Control: max-stale=500").body("v1")
			c.get(path+"-old", host, "Cache-Control: max-stale=50").body("v2")
		})
		c.row("strip_set_cookie", func(t *testing.T, c *caddy, path string) {
			const host = "Host: strip.test"
			g := newGate(t)
			o.on(path, g.then(fresh("page", "Set-Cookie: id={n}")))
			first := c.begin(path, host)
			g.await(1)
			waiter := c.begin(path, host)
			c.awaitInside(2)
			g.open()
			first.wait().body("page").header("Set-Cookie", "id=1")
			waiter.wait().body("page").header("Set-Cookie", "")
			c.get(path, host).hit().header("Set-Cookie", "")
		})
		c.row("stale_while_revalidate", func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("old"), fresh("new"))
			c.get(path, "Host: swr.test").miss()
			c.get(path, "Host: swr.test").stale().body("old")
			c.awaitHit(path, "Host: swr.test").body("new")
		})
		c.row("stale_if_error", func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("old"), answer(503, "down"))
			c.get(path, "Host: sie.test").miss()
			c.get(path, "Host: sie.test").stale().body("old")
		})
		for _, host := range []string{"swr", "sie"} {
			for _, control := range []string{"s-maxage=600", "must-revalidate", "stale-while-revalidate=1, stale-if-error=1"} {
				c.row(host+" yields to "+control, func(_ *testing.T, c *caddy, path string) {
					o.on(path, expired("old", etag, "Cache-Control: "+control), answer(503, "down"))
					c.get(path, "Host: "+host+".test").miss()
					c.get(path, "Host: "+host+".test").status(503)
				})
			}
		}
		c.row("the origin's window holds beside s-maxage", func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("old", "Cache-Control: s-maxage=600", ifError), answer(503, "down"))
			c.get(path).miss()
			c.get(path).stale().body("old")
		})
		c.row("keep", func(_ *testing.T, c *caddy, path string) {
			o.on(path, answer(200, "page", "Cache-Control: max-age=0", "Age: 100", etag))
			c.get(path)
			c.get(path)
			o.sent(path, "If-None-Match", `"1"`)
			c.get(path, "Host: keep.test")
			c.get(path, "Host: keep.test")
			o.sent(path, "If-None-Match", "")
		})
		c.row("ignore_query and sort_query", func(_ *testing.T, c *caddy, path string) {
			const host = "Host: query.test"
			o.on(path, fresh("{uri}"))
			c.get(path+"?a=1&utm_source=x&b=2", host).miss().body(path + "?a=1&b=2")
			c.get(path+"?b=2&fbclid=y&a=1", host).hit()
			c.warm(path+"?a=2&b=2", host)
			c.warm(path+"?a=1&a=2", host)
			c.warm(path+"?a=2&a=1", host)
			c.get(path+"?utm_medium=z", host).miss().body(path)
			c.get(path, host).hit()
			c.do("POST", path+"?utm_source=x", host).body(path + "?utm_source=x")
			c.get(path, host).miss()
			c.purge(`{"url": "query.test` + path + `?utm_id=1&b=2&a=1"}`)
			c.get(path+"?a=1&b=2", host).miss()
			c.get(path+"?a=2&b=2", host).hit()
		})
		c.row("header and cookie in the key", func(_ *testing.T, c *caddy, path string) {
			variants := [][]string{nil, {"X-Tenant: a"}, {"X-Tenant: b"}, {"Cookie: lang=a"}, {"X-Tenant: a", "Cookie: lang=a"}}
			for range 2 {
				for _, variant := range variants {
					c.warm(path, append(variant, "Host: parts.test")...)
				}
				c.get(path, "Host: parts.test", "Cookie: other=1; lang=a").hit()
				c.purge(`{"url": "parts.test` + path + `"}`)
			}
		})
		c.row("tag_headers", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh("x", "X-Mine: mine", "Cache-Tag: usual"))
			c.warm(path, "Host: tags.test")
			c.purge(`{"tag": "usual"}`)
			c.get(path, "Host: tags.test").hit()
			c.purge(`{"tag": "mine"}`)
			c.get(path, "Host: tags.test").miss()
		})
		for _, framing := range []string{"X-Framing: length", "Transfer-Encoding: chunked"} {
			c.row("max_object_size with "+framing, func(_ *testing.T, c *caddy, path string) {
				o.on(path, fresh(noise(1, 1025), framing), fresh(noise(1, 1024), framing))
				c.get(path, "Host: small.test").miss().body(noise(1, 1025))
				c.warm(path, "Host: small.test").status(http.StatusOK).body(noise(1, 1024))
			})
		}
	})
}
