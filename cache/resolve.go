package cache

import (
	"net/http"
	"slices"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
)

// response is what a request resolves to.
type response struct {
	// entry is stored, or is being stored; its body is then still arriving.
	entry
	// header and code are the origin's own, in a response to the request's own
	// fetch. The code is 0 if it wrote nothing. meta is then set only if the
	// cache has to evaluate the client's conditions.
	header http.Header
	code   int
	// trailers may be read once the body has ended.
	trailers http.Header
	status   status
	// asSent says that the origin got the request with all that the key ignores.
	asSent bool
	// unfetched is set if the origin has had the request itself, and is a copy
	// from before that. Handlers change a request, so it can be fetched only once.
	unfetched *request
	// begun says that a receiver has had the header and the body while the origin wrote them.
	begun bool
	// err is the origin's error, or spool.ErrCut.
	err error
	// bypass, if set, is why the request has to go around the cache after all.
	bypass rules.Reason
}

// resolve gets a response for a request that the store could not answer: from
// another request's fetch, from its own, or from the expired entry old if the
// origin is in trouble. It writes to no client: a response that can't wait for
// resolve to return goes to the receiver.
func (c *Cache) resolve(q request, old entry, to receiver) response {
	w := c.newWaiter(q, old)
	defer w.leaveAll()
	for {
		if res, ok := c.standIn(w); ok {
			return res
		}
		if w.due(c).IsZero() {
			if res, ok := c.findFetch(w, to); ok {
				return res
			}
		}
		if res, ok := c.await(w); ok {
			return res
		}
	}
}

// findFetch has w join a fetch or start one, and reports whether that has already given it a response.
func (c *Cache) findFetch(w *waiter, to receiver) (res response, ok bool) {
	f, started := c.join(w)
	switch {
	case started && w.needsHandover(c):
		c.fetchAside(w, f)
	case started:
		w.leaveAll()
		return c.fetch(&w.request, f, w.fwd, to), true
	case f != nil && w.r.Context().Value(fetchedBy{c}) != nil:
		return response{bypass: rules.Nested}, true // the fetch that it would wait for is its own
	case f != nil, w.own != nil, w.trouble != "", slices.ContainsFunc(w.joined, joinedFlight.BodyBegun):
		// It has a fetch to wait for, or the old entry is about to stand in.
	case w.demands.OnlyIfCached: // RFC 9111, 5.2.1.7
		return response{code: http.StatusGatewayTimeout, status: status{result: origin.Miss, detail: "only-if-cached"}}, true
	default:
		return response{bypass: rules.Busy}, true
	}
	return response{}, false
}

// fwd says why a request goes to the origin, in the words of RFC 9211.
func (q *request) fwd(expired bool) string {
	switch {
	case expired && q.demands != noDemands:
		return "request"
	case expired:
		return "stale"
	case q.otherVariants:
		return "vary-miss"
	}
	return "uri-miss"
}
