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
	fwd      string
	waits    int
	deadline time.Time
	// alone says that the request waits for no origin but in its own fetch.
	alone bool
}

// miss decides who fetches: this request, or another that it can wait for.
func (c *Cache) miss(q request, expired bool) error {
	w := &waiter{request: q, fwd: q.fwd(expired), deadline: time.Now().Add(c.opts.LockTimeout)}
	w.alone = q.ranged() || q.r.Method == http.MethodHead || q.demands.OnlyIfCached ||
		q.demands.NoCache || q.demands.MaxAge == 0 || c.shared.markers.has(q.key, q.r.Header, c.opts.Now())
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
		header: q.r.Header.Clone(), accepts: q.accepts, open: open,
		pin: c.table.Pin(), ready: make(chan struct{}), done: make(chan struct{}),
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
	known := f.draft()
	if old := f.replaces.Load(); old != nil {
		known.Tags, known.Groups = old.Tags, old.Groups
	}
	return c.untouched(known) && (meta == nil || c.untouched(meta))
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

// await waits for f and answers w from it if it can. It reports whether w
// needs nothing more.
func (c *Cache) await(w *waiter, f *flight, horizon uint64) bool {
	f.audience.Add(1)
	defer f.audience.Add(-1)

	// Those who were waiting when a response came may share it even if a slow
	// origin used up its lifetime, unless it had none.
	early := f.state() == pending
	if !w.wait(f.ready) {
		return w.gone()
	}
	switch f.state() {
	case filling:
		w.vary = f.meta.Vary
		if !c.selects(&w.request, f.meta) || !c.current(&w.request, f, f.meta) || c.table.Horizon() != horizon {
			return false
		}
		if !w.alone && (early && f.meta.Lifetime > 0 || c.freshNow(&w.request, f.meta)) {
			if c.sendFill(w, f, early || !f.body.whole()) {
				return true
			}
		}
		if !f.body.whole() {
			w.alone = true
			return false
		}
	case revalidated:
		if early && f.meta.Lifetime > 0 {
			w.validated = f.meta.Received
		}
		w.alone = w.alone || f.meta.Lifetime <= 0
	case refused, failed:
		w.alone = true
		return false
	default:
		return false
	}
	// Only the commit is left, and after it the store can answer.
	return !w.wait(f.done) && w.gone()
}

// wait reports whether event came in time. If not, w waits for nothing more.
func (w *waiter) wait(event <-chan struct{}) bool {
	select {
	case <-event:
		return true
	default:
	}
	timer := time.NewTimer(time.Until(w.deadline))
	defer timer.Stop()
	select {
	case <-event:
		return true
	case <-timer.C:
	case <-w.r.Context().Done():
	}
	w.alone, w.waits = true, maxWaits
	return false
}

// gone reports whether the client has left, and ends the response if so.
func (w *waiter) gone() bool {
	if w.r.Context().Err() == nil {
		return false
	}
	// The status is for the access log; a deadline may also leave a client listening.
	const clientClosedRequest = 499
	w.w.WriteHeader(clientClosedRequest)
	return true
}

// answerWaiter is answer for a request that has waited for a fetch.
func (c *Cache) answerWaiter(w *waiter, e *entry, o outcome) bool {
	if o == failed && e.fitness(&w.request) == unfit && e.coversError() {
		defer e.close()
		c.shared.counts.collapsed.Add(1)
		c.send(&w.request, e, status{result: origin.Stale, fwd: w.fwd, collapsed: true, detail: staleIfError})
		return true
	}
	answered := c.answer(&w.request, e)
	if answered && o == revalidated {
		c.shared.counts.collapsed.Add(1)
	}
	return answered
}

// sendFill streams a body that is still arriving, unless it is too late to
// read it from its start.
func (c *Cache) sendFill(w *waiter, f *flight, collapsed bool) bool {
	reader := f.body.join()
	if reader == nil {
		return false
	}
	defer reader.leave()
	st := status{result: origin.Hit}
	if collapsed {
		c.shared.counts.collapsed.Add(1)
		st.fwd, st.collapsed = w.fwd, true
	}
	e := entry{meta: f.meta}
	e.assess(c.opts.Now().UnixNano(), 0)
	if etag, ok := c.notModified(w.r.Header, f.meta); ok {
		c.setHeader(&w.request, &e, -1, st)
		writeNotModified(w.w, etag)
		return true
	}
	c.setHeader(&w.request, &e, f.meta.Size, st)
	w.w.WriteHeader(f.meta.Status)
	if reader.copyTo(w.r.Context(), w.w, nil) != nil {
		panic(http.ErrAbortHandler)
	}
	return true
}
