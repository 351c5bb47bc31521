package rules

import (
	"maps"
	"net/http"
	"slices"
	"strings"
)

// An origin is not alone in saying how a response may be cached: handlers in
// front of the cache set fields before and after it, and handlers behind it can
// replace an upstream's response. This file weighs what they say.

// lifetimeFields can state a lifetime.
var lifetimeFields = []string{"Cache-Control", "Cdn-Cache-Control", "Expires"}

// PolicyFields are the fields that say how widely and how long a response may be shared.
var PolicyFields = append([]string{"Vary", "Surrogate-Control"}, lifetimeFields...)

// directives returns all that governs the response, and whether the lifetime
// that they state is the origin's own. It may replace x.Header with a copy.
func (x *Exchange) directives() (d directives, origins bool) {
	d = responseDirectives(x.Header)
	origins = d.statesLifetime(x.Header)
	if front := responseDirectives(x.Front); front.statesLifetime(x.Front) {
		origins = false
		// Such a lifetime was written with pages and files in mind, and not for an error.
		if x.Status/100 != 2 && x.Status != http.StatusMovedPermanently && x.Status != http.StatusPermanentRedirect {
			x.Header = withoutFront(x.Header, x.Front)
			restricted := d.flags & restrictions
			d = responseDirectives(x.Header)
			d.flags, origins = d.flags|restricted, d.statesLifetime(x.Header)
		}
	}
	if d.targeted {
		d.flags |= x.despiteTargeted()
	}
	// A CDN-Cache-Control that is only taken off on the way out still speaks to this cache.
	if x.Final != nil && (!d.targeted || len(x.Final["Cdn-Cache-Control"]) > 0) && !sameFields(x.Final, x.Header, lifetimeFields) {
		x.narrow(&d, x.Final)
	}
	if x.Replaced != nil {
		origins = x.narrow(&d, x.Replaced)
	}
	for _, h := range [...]http.Header{x.Header, x.Final, x.Replaced} {
		if lists(h["Surrogate-Control"], "no-store") {
			d.flags = d.flags&^mustUnderstand | noStore
		}
	}
	return d, origins
}

// despiteTargeted returns what Cache-Control forbids although CDN-Cache-Control
// takes precedence: where the two have different authors, the author of the
// second has not overruled the first knowingly.
func (x *Exchange) despiteTargeted() (forbidden flags) {
	said := func(h http.Header) flags { return parseCacheControl(h["Cache-Control"]).flags }
	origins := withoutFront(x.Header, x.Front)
	if len(origins["Cdn-Cache-Control"]) == 0 {
		if forbidden = said(origins) & private; x.personal() != "" {
			forbidden |= said(origins) & noStore
		}
	}
	if x.personal() != "" {
		forbidden |= (said(x.Front) | said(x.Final)) &^ said(origins) & private
	}
	return forbidden
}

// Forbids returns why a header, as it went to a client, rules out storing a
// response that was judged without it.
func Forbids(told, judged http.Header) Reason {
	if !sameFields(told, judged, lifetimeFields) && len(judged["Cdn-Cache-Control"]) == 0 {
		if d := responseDirectives(told); d.has(private) {
			return Private
		} else if d.has(noStore) {
			return NoStore
		}
	}
	if variesOnAnything(told) {
		return VaryStar
	}
	return ""
}

// narrow adds to d what h forbids, and reports whether h states a lifetime.
func (x *Exchange) narrow(d *directives, h http.Header) (stated bool) {
	other := responseDirectives(h)
	d.flags |= other.flags & restrictions
	d.withheld = append(d.withheld, other.withheld...)
	if other.has(noStore) && !other.has(mustUnderstand) {
		d.flags &^= mustUnderstand
	}
	if stated = other.statesLifetime(h); stated {
		d.ceiling = min(d.ceiling, other.lifetime(h, x.date()))
	}
	return stated
}

func withoutFront(h, front http.Header) http.Header {
	h = maps.Clone(h)
	for _, name := range lifetimeFields {
		if n := len(front[name]); n > 0 && len(h[name]) >= n && slices.Equal(h[name][:n], front[name]) {
			h[name] = h[name][n:]
		}
	}
	return h
}

func sameFields(a, b http.Header, names []string) bool {
	return !slices.ContainsFunc(names, func(name string) bool { return !slices.Equal(a[name], b[name]) })
}

// Vary returns the request fields that select the response: canonical, sorted and unique.
func (x *Exchange) Vary() []string {
	names := Vary(x.Header)
	for _, h := range [...]http.Header{x.Final, x.Replaced} {
		for name := range members(h["Vary"]...) {
			// Whoever else names Accept-Encoding means a body that is not the stored one.
			if name = http.CanonicalHeaderKey(name); name != "Accept-Encoding" {
				names = append(names, name)
			}
		}
	}
	// An origin leaves work such as ESI to a surrogate only if the request offered it.
	if slices.ContainsFunc(x.Header["Surrogate-Control"], func(line string) bool { return strings.Contains(strings.ToLower(line), "content") }) {
		names = append(names, "Surrogate-Capability")
	}
	return distinct(names)
}

// ServedStale reports whether a cache behind this one says that it answered
// with a stale response. After a soft purge it knows better than Age does.
func ServedStale(h http.Header) bool {
	for _, name := range [...]string{"X-Cache", "X-Cache-Status", "Cf-Cache-Status"} {
		if lists(h[name], "STALE") || lists(h[name], "UPDATING") {
			return true
		}
	}
	return slices.ContainsFunc(h["Cache-Status"], func(line string) bool {
		return strings.Contains(line, "ttl=-") || strings.Contains(line, "detail=stale-")
	})
}
