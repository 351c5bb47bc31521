package caddytest

import (
	"strings"
	"testing"
)

// TestPurgeClients sends what each plugin sends, and sees which pages go.
func TestPurgeClients(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	c := startCaddy(t, o, config{site: adminOpenSite})
	pages := []struct{ name, host, path string }{
		{"root", "a.test", "/"},
		{"one", "a.test", "/blog/one"},
		{"two", "b.test", "/two"},
		{"near", "a.test", "/near"},
	}
	const (
		fosBan = "X-Host: .*\nX-Url: .*\nX-Content-Type: .*\n"
		tagged = "one two"
	)
	for _, tc := range []struct {
		name            string
		tagHeader, tags string // the tags of one, two and near
		request, header string
		gone            string // empty when the request is refused
		soft            bool
	}{
		{"API Platform, Souin", "Surrogate-Key", "/books/1 /books /books/10", "PURGE /", "Surrogate-Key: /books/1, /books", tagged, false},
		{"Fastly style", "Surrogate-Key", "a b ab", "PURGE /", "Surrogate-Key: a b", tagged, false},
		{"Fastly style, soft", "Surrogate-Key", "a b ab", "PURGE /", "Surrogate-Key: a b\nFastly-Soft-Purge: 1", tagged, true},
		{"API Platform, xkey", "xkey", "/a /b /ab", "PURGE /", "xkey: /a /b", tagged, false},
		{"API Platform, Varnish", "Cache-Tags", "/a-b/1 /c.json /x/a-b/1", "BAN /", `ApiPlatform-Ban-Regex: (/a\-b/1|/c\.json)($|\,)`, tagged, false},
		{"API Platform, older", "Cache-Tags", "/a /b /ab", "BAN /", `ApiPlatform-Ban-Regex: ((^|\,)/a($|\,))|((^|\,)/b($|\,))`, tagged, false},
		{"FOS, Varnish", "X-Cache-Tags", "p-1 b p-10", "BAN /", fosBan + `X-Cache-Tags: (^|,)(p\-1|b)(,|$)`, tagged, false},
		{"FOS, xkey", "xkey", "a b ab", "PURGEKEYS /", "xkey-purge: a b", tagged, false},
		{"FOS, soft xkey", "xkey", "a b ab", "PURGEKEYS /", "xkey-softpurge: a b", tagged, true},
		{"FOS, Symfony tags", "X-Cache-Tags", "a b ab", "PURGETAGS /", "X-Cache-Tags: a,b", tagged, false},
		{"FOS, Symfony clear", "X-Cache-Tags", "a b ab", "PURGE /", "Clear-Cache: true", "root one near", false},
		{"WordPress, URL", "X-Cache-Tags", "a b ab", "PURGE /blog/one", "X-Purge-Method: default", "one", false},
		{"WordPress, path", "X-Cache-Tags", "a b ab", "PURGE /blog/.*", "X-Purge-Method: regex", "one", false},
		{"WordPress, site", "X-Cache-Tags", "a b ab", "PURGE /.*", "X-Purge-Method: regex", "root one near", false},
		{"WordPress, tags", "X-Cache-Tags", "p-1 home p-12", "PURGE /", "X-Purge-Method: tags\nX-Cache-Tags-Pattern: p-1|home", tagged, false},
		{"Magento, tags", "X-Magento-Tags", "cat_p_1 FPC cat_p_11", "PURGE /", "X-Magento-Tags-Pattern: ((^|,)cat_p_1(,|$))|((^|,)FPC(,|$))", tagged, false},
		{"Magento, all", "X-Magento-Tags", "a b ab", "PURGE /", "X-Magento-Tags-Pattern: .*", "root one two near", false},
		{"Drupal, Varnish", "Cache-Tags", "node:1 config:system.site node:10", "BAN /tags", "Cache-Tags: node:1 config:system.site", tagged, false},
		{"Drupal, HTTP purger", "Purge-Cache-Tags", "node:1 node_list node:10", "BAN /", "Purge-Cache-Tags: node:1|node_list", tagged, false},
		{"Drupal, wildcard", "Cache-Tags", "a b ab", "BAN /blog/*", "Accept: */*", "one", false},
		{"Drupal, site", "Cache-Tags", "a b ab", "BAN /.*", "Accept: */*", "root one near", false},

		{"a real pattern", "X-Magento-Tags", "a b ab", "PURGE /", "X-Magento-Tags-Pattern: ((^|,)a.*(,|$))", "", false},
		{"a ban by URL", "X-Cache-Tags", "a b ab", "BAN /", "X-Host: .*\nX-Url: ^/blog", "", false},
		{"no tags", "X-Cache-Tags", "a b ab", "PURGE /", "X-Purge-Method: tags", "", false},
	} {
		c.row(tc.name, func(t *testing.T, c *caddy, _ string) {
			method, target, _ := strings.Cut(tc.request, " ")
			send := func() *response { return c.do(method, target, strings.Split(tc.header+"\nHost: a.test", "\n")...) }
			status := 200
			if tc.gone == "" {
				status = 400
			}
			c.purge(`{"all": true}`)
			send().status(status) // the same when nothing matches

			for i, tag := range strings.Fields("root-tag " + tc.tags) {
				o.on(pages[i].path, fresh("x", tc.tagHeader+": "+tag, `ETag: "e"`))
				c.warm(pages[i].path, "Host: "+pages[i].host)
			}
			send().status(status)
			for _, page := range pages {
				r := c.get(page.path, "Host: "+page.host)
				if !strings.Contains(tc.gone, page.name) {
					r.hit()
					continue
				}
				r.miss()
				if revalidated := o.last(page.path).Header.Get("If-None-Match") != ""; revalidated != tc.soft {
					t.Errorf("%s was revalidated: %v, want %v", page.name, revalidated, tc.soft)
				}
			}
		})
	}
}
