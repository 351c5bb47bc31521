package caddytest

import (
	"net/http"
	"testing"
	"time"
)

func httpDate(fromNow time.Duration) string {
	return time.Now().Add(fromNow).UTC().Format(http.TimeFormat)
}

func TestWhatIsStored(t *testing.T) {
	const bearer = "Authorization: Bearer x"
	rows := []struct {
		name     string
		status   int
		response []string
		request  []string
		stored   bool
	}{
		{"max-age", 200, []string{"Cache-Control: max-age=600"}, nil, true},
		{"s-maxage", 200, []string{"Cache-Control: s-maxage=600"}, nil, true},
		{"Expires", 200, []string{"Expires: " + httpDate(time.Hour)}, nil, true},
		{"chunked", 200, []string{isFresh, "Transfer-Encoding: chunked"}, nil, true},
		{"redirect", 301, []string{isFresh, "Location: /b"}, nil, true},
		{"not found", 404, []string{isFresh}, nil, true},
		{"a cookie on the request", 200, []string{isFresh}, []string{"Cookie: a=b"}, true},
		{"s-maxage on a later line wins", 200, []string{"Cache-Control: max-age=0", "Cache-Control: s-maxage=600"}, nil, true},
		{"s-maxage on an earlier line wins", 200, []string{"Cache-Control: s-maxage=0", "Cache-Control: max-age=600"}, nil, false},
		{"private on a later line", 200, []string{isFresh, "Cache-Control: private"}, nil, false},
		{"private in capitals", 200, []string{"Cache-Control: PRIVATE, max-age=600"}, nil, false},
		{"no-store", 200, []string{"Cache-Control: no-store, max-age=600"}, nil, false},
		{"no-cache", 200, []string{"Cache-Control: no-cache, max-age=600"}, nil, false},
		{"no freshness", 200, []string{"Last-Modified: " + httpDate(-1000*time.Hour)}, nil, false},
		{"Expires in the past", 200, []string{"Expires: " + httpDate(-time.Hour)}, nil, false},
		{"Set-Cookie", 200, []string{isFresh, "Set-Cookie: id=1"}, nil, false},
		{"Set-Cookie on a redirect", 302, []string{isFresh, "Location: /b", "Set-Cookie: id=1"}, nil, false},
		{"Vary star", 200, []string{isFresh, "Vary: *"}, nil, false},
		{"Vary star in a list", 200, []string{isFresh, "Vary: X-Lang", "Vary: Accept, *"}, nil, false},
		{"Authorization", 200, []string{"Cache-Control: max-age=600"}, []string{bearer}, false},
		{"Authorization and public", 200, []string{isFresh}, []string{bearer}, true},
		{"Authorization and s-maxage", 200, []string{"Cache-Control: s-maxage=600"}, []string{bearer}, true},
		{"Authorization and must-revalidate", 200, []string{"Cache-Control: max-age=600, must-revalidate"}, []string{bearer}, true},

		{"CDN-Cache-Control over no-store", 200, []string{"CDN-Cache-Control: max-age=600", "Cache-Control: no-store"}, nil, true},
		{"CDN-Cache-Control over Expires", 200, []string{"CDN-Cache-Control: max-age=600", "Expires: " + httpDate(-time.Hour)}, nil, true},
		{"CDN-Cache-Control no-store", 200, []string{"CDN-Cache-Control: no-store", isFresh}, nil, false},
		{"CDN-Cache-Control private", 200, []string{"CDN-Cache-Control: private", isFresh}, nil, false},
		{"CDN-Cache-Control is shorter", 200, []string{"CDN-Cache-Control: max-age=10", isFresh, "Age: 20"}, nil, false},
		{"CDN-Cache-Control hides Expires", 200, []string{"CDN-Cache-Control: public", "Expires: " + httpDate(time.Hour)}, nil, false},
		{"malformed CDN-Cache-Control is ignored", 200, []string{"CDN-Cache-Control: max-age=600, &&&", "Cache-Control: no-store"}, nil, false},
		{"empty CDN-Cache-Control is ignored", 200, []string{"CDN-Cache-Control:", isFresh}, nil, true},
	}
	onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
		for _, row := range rows {
			c.row(row.name, func(_ *testing.T, c *caddy, path string) {
				o.on(path, answer(row.status, "v{n}", row.response...))
				first := c.get(path, row.request...).miss().status(row.status).body("v1")
				if row.stored {
					c.get(path, row.request...).hit().status(row.status).body("v1").headerHas("Cache-Status", "respcache; hit")
					return
				}
				first.headerHas("Cache-Status", "detail=")
				c.get(path, row.request...).miss().body("v2")
			})
		}
	})
}

func TestEverydayRequests(t *testing.T) {
	onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
		c.row("no client can bust the cache", func(_ *testing.T, c *caddy, path string) {
			c.get(path, "Cache-Control: no-store").miss()
			for _, demand := range []string{"Pragma: no-cache", "Cache-Control: max-age=0", "Cache-Control: no-cache", "Cache-Control: no-store", "Cache-Control: min-fresh=9999"} {
				c.get(path, demand).hit()
			}
			o.fetched(path, 1)
		})
		c.row("HEAD on a cold URL", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh("twelve bytes"))
			c.do("HEAD", path).status(200).header("Content-Length", "12").body("")
			c.get(path).status(200).body("twelve bytes")
			c.do("HEAD", path).hit().header("Content-Length", "12").body("")
			c.get(path).hit().body("twelve bytes")
		})
		c.row("an empty body", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh(""))
			c.warm(path).status(200).body("").header("Content-Length", "0")
		})
		c.row("other methods pass", func(_ *testing.T, c *caddy, path string) {
			for _, method := range []string{"POST", "PUT", "DELETE", "PATCH", "OPTIONS", "PURGE"} {
				c.do(method, path).bypass()
			}
			c.get(path).miss().body(path + " #7")
		})
		c.row("Age goes on from the origin's", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh("old", "Age: 300"))
			r := c.warm(path)
			r.expect(len(r.field("Age")) == 3 && r.field("Age") >= "300" && r.field("Age") < "400", "an Age a little over 300")
		})
		c.row("Cache-Status follows the upstream member", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh("x", "Cache-Status: inner; fwd=miss", "X-Cache: inner"))
			c.get(path).miss().headerHas("Cache-Status", "inner; fwd=miss, respcache; fwd=")
			c.get(path).hit().headerHas("Cache-Status", "inner; fwd=miss, respcache; hit")
		})
		c.row("a cookie reaches only the client it was set for", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh("x", "Set-Cookie: id={n}"))
			c.get(path).header("Set-Cookie", "id=1")
			c.get(path).header("Set-Cookie", "id=2")
		})
		c.row("a URL becomes storable", func(_ *testing.T, c *caddy, path string) {
			o.on(path, answer(200, "mine", "Cache-Control: private"), fresh("ours"))
			c.get(path).miss().body("mine")
			c.warm(path).body("ours")
		})
	})
}
