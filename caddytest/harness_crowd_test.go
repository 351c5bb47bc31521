package caddytest

import (
	"net/http"
	"net/url"
	"testing"
	"time"
)

// dressedSite has what real sites put around a cache.
const dressedSite = accessLog + `
	encode gzip
	header >X-Upstream {rp.upstream.hostport}
	respcache
	reverse_proxy $ORIGIN
	handle_errors {
		respond "sorry {err.status_code}" {err.status_code}
	}`

// bareAndDressed tells a story twice, in parallel: with nothing but a proxy
// and the memory store, and on dressedSite with the disk store.
func bareAndDressed(t *testing.T, options string, story func(t *testing.T, c *caddy, o *origin)) {
	t.Helper()
	t.Parallel()
	for name, cfg := range map[string]config{"bare": {cache: options}, "dressed": {cache: options, site: dressedSite, store: "disk"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			o := newOrigin(t)
			story(t, startCaddy(t, o, cfg), o)
		})
	}
}

// beginMany starts n GETs without waiting for them.
func (c client) beginMany(n int, target string, headers ...string) []pending {
	all := make([]pending, n)
	for i := range all {
		all[i] = c.begin(target, headers...)
	}
	return all
}

// explanation asks why a path of the site is cached or not.
func (c *caddy) explanation(path string) *response {
	c.t.Helper()
	return c.admin("GET", "/respcache/explain?url="+url.QueryEscape(c.url(path)), "").status(http.StatusOK)
}

// fetchedAtMost bounds how many requests for a path have arrived.
func (o *origin) fetchedAtMost(path string, limit int) {
	o.t.Helper()
	if got := o.count(path); got > limit {
		o.t.Errorf("the origin got %d requests for %s, want at most %d", got, path, limit)
	}
}

// rendering is a step that takes time, so that a crowd which is wrongly let
// through reaches the origin before the first answer is stored.
func rendering(d time.Duration, step http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(d)
		step(w, r)
	}
}
