package cache

import (
	"net/http"
	"slices"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/internal/weburl"
)

// passable reports whether a request is a plain GET in which shape would change nothing.
func (c *Cache) passable(q *request) bool {
	r, key := q.r, &c.opts.Key
	return r.Method == http.MethodGet && !q.ranged() && !q.demands.OnlyIfCached &&
		r.ContentLength == 0 && len(r.Header["Upgrade"]) == 0 && weburl.Authority(q.scheme(), r.Host) == r.Host &&
		(!key.changesQueries() || key.uri(q.route.URI) == q.route.URI && key.query(r.URL.RawQuery) == r.URL.RawQuery)
}

// passOn relays a request whose response is all but sure to be refused again.
// It skips all that a fetch does to be ready to store, so it never stores: a
// response that the rules allow only ends the passing.
func (c *Cache) passOn(q request, mark marker, fwd string) error {
	ownCookies := slices.Clone(q.w.Header()["Set-Cookie"])
	authorized, cookie := len(q.r.Header["Authorization"]) > 0, c.opts.Key.strayCookie(q.r.Header)
	return c.relay(&q, func(code int, h http.Header) {
		st := status{result: origin.Miss, fwd: fwd}
		if q.r.Context().Err() == nil { // or else the response says nothing about the resource
			reason := c.judgePassed(mark, rules.Exchange{
				Status: code, Header: judged(ownCookies, h), Authorized: authorized, Cookie: cookie,
			})
			st.detail = string(reason)
			c.noteRefusal(q.key, code, reason)
		}
		c.label(&q, st)
	})
}

// judgePassed says why a passed response is not stored, and keeps the streak.
func (c *Cache) judgePassed(mark marker, x rules.Exchange) rules.Reason {
	if x.Status == 0 {
		return rules.OriginError
	}
	x.Received = c.opts.Now()
	x.Sent = x.Received
	_, reason := c.policy.Judge(x)
	switch {
	case reason == "":
		mark.held.Store(true)
		return rules.Passed
	case untyped(x.Status, x.Header):
		mark.held.Store(true)
	case x.Status < 500 && aboutResource(x.Status):
		mark.extend(x.Received)
	}
	return reason
}
