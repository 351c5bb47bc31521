package rules

import (
	"net/http"
	"slices"
	"time"
)

// TTL is a lifetime that the operator gives to responses.
type TTL struct {
	// Duration is 0 when the operator gives none.
	Duration time.Duration
	// Statuses defaults to those that are heuristically cacheable.
	Statuses []int
}

func (t TTL) covers(status int) bool {
	if len(t.Statuses) == 0 {
		return t.Duration > 0 && heuristicallyCacheable(status)
	}
	return t.Duration > 0 && slices.Contains(t.Statuses, status)
}

// Policy is the operator's part in what is stored. The zero Policy honours the
// origin and keeps nothing past its stale windows.
type Policy struct {
	// RFC9111 adds heuristic freshness and stores no-cache responses.
	RFC9111              bool
	StripSetCookie       bool
	DefaultTTL, ForceTTL TTL
	// WhileRevalidate and IfError apply when the origin gives no such window.
	WhileRevalidate, IfError time.Duration
	// ForceWhileRevalidate and ForceIfError apply them beside s-maxage too.
	ForceWhileRevalidate, ForceIfError bool
	// Keep is how long an expired response with a validator is of use.
	Keep time.Duration
}

// Exchange is a response to GET, and what matters of its request.
type Exchange struct {
	Status int
	Header http.Header
	// Front is what handlers in front of the cache had already put in Header.
	// Final is the header once they have had their last word, and Replaced that
	// of an upstream response in whose place this one stands. Each may be nil.
	Front, Final, Replaced http.Header
	// Proxied says that an upstream wrote the response, and not one of Caddy's own handlers.
	Proxied bool
	// Authorized is set when the request was authenticated. Credential and
	// Cookie are set when it had one of those outside the key.
	Authorized, Credential, Cookie bool
	Sent, Received                 time.Time
}

// personal gives the reason, if any, to think that the answer was meant for one user.
func (x *Exchange) personal() Reason {
	switch {
	case x.Authorized:
		return Authorization
	case x.Credential:
		return Credential
	case x.Cookie:
		return Cookie
	}
	return ""
}

// Judge decides whether a response may be stored (RFC 9111, 3), and for how
// long. The Freshness is zero unless the Reason is empty.
func (p *Policy) Judge(x Exchange) (Freshness, Reason) {
	d, origins := x.directives()
	if reason := p.forbidden(&x, &d, origins); reason != "" {
		return Freshness{}, reason
	}
	f, reason := p.freshness(&x, &d)
	if reason != "" {
		return Freshness{}, reason
	}
	f.Omit = d.withheld
	if p.StripSetCookie {
		f.Omit = append(f.Omit, "Set-Cookie")
	}
	return f, ""
}

// forbidden gives the reasons that hold however fresh the response is. origins
// says that the origin itself has stated a lifetime.
func (p *Policy) forbidden(x *Exchange, d *directives, origins bool) Reason {
	forEveryone := d.has(sharesAuthorized) || d.sMaxAge > 0
	forced := p.ForceTTL.covers(x.Status)
	// must-understand lifts no-store (RFC 9111, 5.2.2.3), but only for a
	// lifetime that the origin stated clearly.
	lifted := d.has(mustUnderstand) && !d.has(malformed) && !forced && d.statesLifetime(x.Header)
	switch {
	case neverStored(x.Status), cancelled(x), d.has(mustUnderstand) && !understood(x.Status):
		return Status
	case isStream(x.Header):
		return EventStream
	case d.has(private):
		return Private
	case d.has(noStore) && !lifted:
		return NoStore
	case d.has(noCache) && !p.RFC9111 && !forced:
		return NoCache
	case len(x.Header["Set-Cookie"]) > 0 && !p.StripSetCookie:
		return SetCookie
	case variesOnAnything(x.Header), variesOnAnything(x.Final), variesOnAnything(x.Replaced):
		return VaryStar
	case x.Authorized && !forEveryone:
		return Authorization
	case !origins && !forEveryone && d.statesLifetime(x.Header) && (x.Credential || x.Cookie && (x.Proxied || x.Replaced != nil)):
		return x.personal() // the lifetime is the operator's, who can't know what the origin made of these
	case len(x.Header["Trailer"]) > 0:
		return Trailer
	case forced:
		return x.personal()
	}
	return ""
}

func isStream(h http.Header) bool {
	for _, line := range h["Content-Type"] {
		if t := mediaType(line); t == "text/event-stream" || t == "multipart/x-mixed-replace" {
			return true
		}
	}
	return false
}

// neverStored reports the statuses that are not final, that answer one
// request's Range or preconditions, or that RFC 6585 forbids a cache to store.
func neverStored(status int) bool {
	switch status {
	case 206, 304, 412, 416, 428, 429, 431, 511:
		return true
	}
	return status < 200 || status > 599
}

// cancelled reports the 499 that Caddy itself writes when a request is
// cancelled. Unlike an origin's response, it has no Date.
func cancelled(x *Exchange) bool { return x.Status == 499 && len(x.Header["Date"]) == 0 }

// heuristicallyCacheable is the list of RFC 9110, 15.1, without 206.
func heuristicallyCacheable(status int) bool {
	switch status {
	case 200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501:
		return true
	}
	return false
}

// understood reports the final statuses that RFC 9110 defines.
func understood(status int) bool {
	switch status {
	case 307, 308, 421, 422, 426:
		return true
	}
	return 200 <= status && status <= 205 || 300 <= status && status <= 303 ||
		400 <= status && status <= 417 || 500 <= status && status <= 505
}
