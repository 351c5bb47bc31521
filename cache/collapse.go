package cache

import (
	"net/http"
	"slices"
	"time"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// maxWaits is how many fetches a request waits for before it makes its own.
const maxWaits = 4

// leading is the context key under which a fetch names the cache that made it.
type leading struct{ cache *Cache }

// waiter is a request that the store could not answer.
type waiter struct {
	request
	fwd   string
	waits int
	// deadline ends all its waits, and is set by the first.
	deadline time.Time
	// alone says that the request waits for no origin but in its own fetch.
	alone bool
}

// miss decides who fetches: this request, or another that it can wait for.
func (c *Cache) miss(q request, expired bool) error {
	mark := c.shared.markers.of(q.key, q.r.Header)
	streak, marked := mark.streak(c.opts.Now())
	if streak == longStreak && !mark.held.Load() && !expired && c.passable(&q) {
		return c.passOn(q, mark, q.fwd(expired))
	}
	w := &waiter{request: q, fwd: q.fwd(expired)}
	w.alone = q.ranged() || q.r.Method == http.MethodHead || q.demands.OnlyIfCached ||
		q.demands.NoCache || q.demands.MaxAge == 0 || marked
	for ; ; w.waits++ {
		var suits func(*flight) bool
		if w.waits < maxWaits {
			suits = func(f *flight) bool { return c.suits(w, f) }
		}
		var lead func() *flight
		if !q.demands.OnlyIfCached {
			lead = func() *flight { return c.newFlight(&w.request, !w.alone) }
		}
		horizon := c.table.Horizon()
		f, leads := c.shared.flights.board(q.key.URL(), suits, lead)
		switch {
		case leads:
			return c.lead(&w.request, f, w.fwd)
		case f == nil && q.demands.OnlyIfCached:
			c.label(&w.request, status{result: origin.Miss, detail: "only-if-cached"})
			q.w.WriteHeader(http.StatusGatewayTimeout) // RFC 9111, 5.2.1.7
			return nil
		case f == nil:
			return c.bypass(q, rules.Busy)
		case q.r.Context().Value(leading{c}) != nil:
			return c.bypass(q, rules.Nested) // the fetch that it would wait for is its own
		case c.await(w, f, horizon):
			return nil
		}
		if e := c.find(&w.request); c.answerWaiter(w, &e, f.state()) {
			return nil
		}
	}
}

// fwd says why a request goes to the origin, in the words of RFC 9211.
func (q *request) fwd(expired bool) string {
	switch {
	case expired && q.demands != noDemands:
		return "request"
	case expired:
		return "stale"
	case len(q.vary) > 0:
		return "vary-miss"
	}
	return "uri-miss"
}

func (c *Cache) newFlight(q *request, open bool) *flight {
	f := &flight{
		key: q.key, url: q.url, forwardedHost: q.forwardedHost,
		header: q.r.Header.Clone(), accepts: q.accepts, open: open, pin: c.table.Pin(),
	}
	f.generation = f.pin.Generation()
	return f
}

// suits reports whether f may turn out to answer w.
func (c *Cache) suits(w *waiter, f *flight) bool {
	if f.key != w.key {
		return false
	}
	switch f.state() {
	case pending:
		return f.open && !w.alone && w.sameVariant(f) && c.current(&w.request, f, nil)
	case filling:
		w.vary = f.meta.Vary
		if !f.body.whole() && (w.alone || !f.open || !f.body.flowing(c.opts.LockTimeout) || !c.freshNow(&w.request, f.meta)) {
			return false
		}
	case revalidated:
	default:
		return false
	}
	return c.selects(&w.request, f.meta) && c.current(&w.request, f, f.meta)
}

// sameVariant guesses, before any response, whether f is for w's variant.
func (w *waiter) sameVariant(f *flight) bool {
	if slices.Contains(w.vary, acceptEncoding) {
		if differ := w.accepts ^ f.accepts; differ&rules.Gzip != 0 || differ != 0 && w.waits > 0 {
			return false
		}
	}
	return variantOf(w.vary, w.r.Header) == variantOf(w.vary, f.header)
}

// current reports whether f began after every purge of it that q must respect.
// meta is nil while the response, and so its tags, are not known.
func (c *Cache) current(q *request, f *flight, meta *storage.Meta) bool {
	if f.doomed.Load() || !c.shared.trusts(f.generation) {
		return false
	}
	if f.generation >= q.began {
		return true
	}
	return c.untouched(f.known()) && (meta == nil || c.untouched(meta))
}

func (c *Cache) untouched(m *storage.Meta) bool {
	verdict := c.table.Check(m)
	return !verdict.Purged && verdict.StaleSince == 0
}

func (c *Cache) freshNow(q *request, m *storage.Meta) bool {
	e := entry{meta: m}
	e.assess(c.opts.Now().UnixNano(), 0)
	return e.fitness(q) == fresh
}
