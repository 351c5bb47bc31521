package cache

import (
	"net/http"
	"slices"
	"time"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// maxWaits is how many fetches a request waits for before it makes its own.
const maxWaits = 4

// response is what a request resolves to.
type response struct {
	// entry is stored, or is being stored; its body is then still arriving.
	entry
	// header and code are the origin's own, in a response to the request's own
	// fetch. The code is 0 if it wrote nothing. meta is then set only if the
	// cache has to evaluate the client's conditions.
	header http.Header
	code   int
	status status
	// begun says that a receiver has had the header and the body while the origin wrote them.
	begun bool
	// err is the origin's error, or spool.ErrCut.
	err error
	// bypass, if set, is why the request has to go around the cache after all.
	bypass rules.Reason
}

// waiter is a request that the store could not answer. Only its own goroutine changes it.
type waiter struct {
	request
	flight.Waiter
	fwd   string
	waits int
	// deadline ends all its waits, and is set by the first.
	deadline time.Time
	// alone says that the request waits for no origin but in its own fetch.
	alone bool
}

// resolve gets a response from another request's fetch, or else from q's own.
// It writes to no client: a response that can't wait for its return goes to a receiver.
func (c *Cache) resolve(q request, expired bool, to receiver) response {
	w := &waiter{request: q, fwd: q.fwd(expired)}
	w.alone = q.ranged() || q.r.Method == http.MethodHead || q.demands.OnlyIfCached || q.demands.NoCache ||
		q.demands.MaxAge == 0 || c.shared.markers.Get(q.markerID()).Live(c.opts.Now())
	for ; ; w.waits++ {
		f, started := c.join(w)
		switch {
		case started:
			return c.fetch(&w.request, f, w.fwd, to)
		case f == nil && q.demands.OnlyIfCached: // RFC 9111, 5.2.1.7
			return response{code: http.StatusGatewayTimeout, status: status{result: origin.Miss, detail: "only-if-cached"}}
		case f == nil:
			return response{bypass: rules.Busy}
		case q.r.Context().Value(fetchedBy{c}) != nil:
			w.Leave(f)
			return response{bypass: rules.Nested} // the fetch that it would wait for is its own
		}
		if res, ok := c.await(w, f); ok {
			return res
		}
	}
}

// join returns a flight that may answer w, or else starts one.
func (c *Cache) join(w *waiter) (f *flight.Flight, started bool) {
	start := func() *flight.Flight { return c.newFlight(&w.request, !w.alone) }
	if w.demands.OnlyIfCached {
		start = nil
	}
	return c.shared.flights.Join(w.key, &w.Waiter, func(f *flight.Flight) bool { return w.waits < maxWaits && c.mayAnswer(w, f) }, start)
}

// await waits for f, and reports whether that has given w a response.
func (c *Cache) await(w *waiter, f *flight.Flight) (res response, ok bool) {
	defer w.Leave(f)
	collapsed := status{result: origin.Hit, fwd: w.fwd, collapsed: true}
	early := f.State() == flight.Pending
	c.wait(w, func() bool { return f.State() != flight.Pending })
	switch state := f.State(); {
	case state != flight.Filling && state != flight.Renewing:
		w.alone = w.alone || state != flight.Cancelled
	case !c.answers(&w.request, f):
	default:
		if early && f.Meta.Lifetime > 0 {
			w.awaited = f.Meta.Received
		}
		whole := state == flight.Renewing
		if !whole {
			_, whole = f.Body.Whole()
			if res.entry = c.arriving(&w.request, f); res.meta != nil {
				if res.status = collapsed; whole && !early {
					res.status = status{result: origin.Hit}
				}
				return res, true
			}
		}
		// If only the commit is left, the store can answer after it.
		if w.alone = w.alone || !whole || f.Meta.Lifetime <= 0; whole {
			c.wait(w, f.Ended)
		}
	}
	if w.r.Context().Err() != nil {
		// The status is for the access log; a deadline may also leave a client listening.
		const clientClosedRequest = 499
		return response{code: clientClosedRequest}, true
	}

	res.entry, res.status = c.lookUp(&w.request), collapsed
	switch use := res.usability(&w.request); {
	case use == unusable && f.State() == flight.Failed && res.coversError():
		res.status.result, res.status.detail = origin.Stale, staleIfError
	case use != fresh || res.meta.Received != w.awaited:
		ok = c.reuse(&w.request, &res)
		return res, ok
	}
	return res, true
}

// wait returns when done holds, or else when w is to wait for nothing more.
func (c *Cache) wait(w *waiter, done func() bool) {
	if w.deadline.IsZero() {
		w.deadline = time.Now().Add(c.opts.LockTimeout)
	}
	timer := time.NewTimer(time.Until(w.deadline))
	defer timer.Stop()
	for !done() {
		select {
		case <-w.Changed():
			continue
		case <-timer.C:
		case <-w.r.Context().Done():
		}
		w.alone, w.waits = true, maxWaits
		return
	}
}

// arriving returns the entry that f is filling, unless it is stale or it is too
// late to read it from its start.
func (c *Cache) arriving(q *request, f *flight.Flight) entry {
	e := entry{meta: f.Meta}
	if e.assess(c.opts.Now().UnixNano(), 0); e.usability(q) != fresh {
		return entry{}
	}
	reader := f.Body.Join(q.r.Context())
	if reader == nil {
		return entry{}
	}
	if size, whole := f.Body.Whole(); whole && e.meta.Size < 0 {
		e.meta = e.meta.Clone()
		e.meta.Size = size
	}
	e.body = reader
	return e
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

// mayAnswer reports whether f is worth waiting for.
func (c *Cache) mayAnswer(w *waiter, f *flight.Flight) bool {
	switch f.State() {
	case flight.Pending:
		return f.Joinable && !w.alone && w.sameVariant(f) && c.current(&w.request, f, nil)
	case flight.Filling:
		_, whole := f.Body.Whole()
		e := entry{meta: f.Meta}
		e.assess(c.opts.Now().UnixNano(), 0)
		if w.vary = f.Meta.Vary; !whole && (w.alone || e.usability(&w.request) != fresh || !f.Joinable || !f.Body.Flowing(c.opts.LockTimeout)) {
			return false
		}
	}
	return c.answers(&w.request, f)
}

// answers reports whether the response that f has published is one for q.
func (c *Cache) answers(q *request, f *flight.Flight) bool {
	q.vary = f.Meta.Vary
	return c.selects(q, f.Meta) && c.current(q, f, f.Meta)
}

// sameVariant guesses, before any response, whether f is for w's variant.
func (w *waiter) sameVariant(f *flight.Flight) bool {
	if slices.Contains(w.vary, acceptEncoding) {
		if differ := w.accepts ^ f.Accepts; differ&rules.Gzip != 0 || differ != 0 && w.waits > 0 {
			return false
		}
	}
	return variantOf(w.vary, w.header) == variantOf(w.vary, f.Header)
}

// current reports whether f began after every purge of it that q must respect.
// meta is nil while the response, and so its tags, are not known.
func (c *Cache) current(q *request, f *flight.Flight, meta *storage.Meta) bool {
	if !f.Valid() || !c.shared.trusts(f.Pin.Generation()) {
		return false
	}
	return f.Pin.Generation() >= q.arrived || c.unpurged(f.Draft.Load()) && (meta == nil || c.unpurged(meta))
}

// unpurged reports whether no purge, hard or soft, covers m.
func (c *Cache) unpurged(m *storage.Meta) bool {
	verdict := c.table.Check(m)
	return !verdict.Purged && verdict.StaleSince == 0
}
