package cache

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/internal/weburl"
	"github.com/respcache/respcache/purge"
)

func unsafeMethod(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodConnect:
		return false
	}
	return true
}

// invalidator returns what to do with the response to an unsafe request
// (RFC 9111, 4.4). It reads the request now, before the origin rewrites it.
func (c *Cache) invalidator(q *request) func(code int, h http.Header) {
	site, direct := q.site(), weburl.Origin(q.scheme(), q.r.Host)
	return func(code int, h http.Header) {
		if code == 0 {
			return
		}
		c.purgeGroups(q.r, site, h)
		if code < 200 || code >= 400 {
			return
		}
		c.forget(q.url)
		if c.opts.OnUnsafeResponse != nil {
			c.opts.OnUnsafeResponse(q.r, cmp.Or(q.forwardedHost, q.url.Host), h)
		}
		for _, field := range []string{"Location", "Content-Location"} {
			for _, ref := range h[field] {
				if target, at := resolveReference(site, q.route.URI, ref); at == site || at == direct {
					path, query := weburl.Split(target)
					c.forget(purge.URL{Host: q.url.Host, Path: path, Query: query})
				}
			}
		}
	}
}

// site is the request's origin in the sense of RFC 6454.
func (q *request) site() string {
	return weburl.Origin(strings.ToLower(q.forwarded("X-Forwarded-Proto", q.scheme())), q.authority())
}

// resolveReference returns the path and query that ref points to, and their origin.
func resolveReference(site, uri, ref string) (target, at string) {
	base, err := url.Parse(site + uri)
	if err != nil {
		return "", ""
	}
	u, err := base.Parse(ref)
	if err != nil {
		return "", ""
	}
	return u.RequestURI(), weburl.Origin(u.Scheme, u.Host)
}

// forget deletes a URL's entries and keeps its fetches in flight from being
// stored or joined. It writes no purge record, because anybody can send a POST
// and records are limited.
func (c *Cache) forget(u purge.URL) {
	for _, spelled := range c.shared.spellings(u) {
		id := urlID(spelled)
		if fleet := c.shared.remoteStore(); fleet != nil {
			fleet.Forget(id) // first, or a new fetch could bring the entry back
		}
		for _, f := range c.shared.flights.Of(id) {
			f.Invalidate()
		}
		for _, store := range c.table.Stores() {
			keys, err := store.Keys(id)
			c.storeFailed("list", err)
			for _, key := range keys {
				c.storeFailed("delete", store.Delete(key, 0))
			}
		}
	}
}

// purgeGroups carries out Cache-Group-Invalidation (RFC 9875, 3).
func (c *Cache) purgeGroups(r *http.Request, site string, h http.Header) {
	req := purge.Request{Groups: qualify(site, rules.Groups(h, "Cache-Group-Invalidation"))}
	if len(req.Groups) == 0 {
		return
	}
	res, err := c.shared.Purge(context.WithoutCancel(r.Context()), req)
	if c.opts.OnGroupPurge != nil {
		c.opts.OnGroupPurge(r, req, res, err)
	}
}

// qualify puts their origin before the names of groups, in place.
func qualify(site string, names []string) []string {
	for i, name := range names {
		names[i] = site + " " + name
	}
	return names
}
