package cache

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/origin"
)

const (
	// With no LockTimeout, a fetch is overdue after defaultPatience, and a request
	// waits for other requests' fetches for defaultLongestWait in all.
	defaultPatience    = 5 * time.Second
	defaultLongestWait = 30 * time.Second
	// maxMismatches is how many responses for other requests one request waits for.
	maxMismatches = 4
)

// waiter is a request that the store could not answer. Only its own goroutine changes it.
type waiter struct {
	request
	flight.Waiter
	fwd string
	// old is the expired entry as last seen. Its body is closed.
	old entry
	// joined are the fetches that it waits for. own is set if it has started one of them.
	joined []joinedFlight
	own    *handover
	// deadline ends its wait for other requests' fetches.
	deadline time.Time
	// alone says that it waits for no origin but in its own fetch.
	alone bool
	// anonymousOnly keeps it from waiting for requests with cookies or credentials.
	anonymousOnly bool
	// These count the fetches that it waited for in vain.
	mismatches, refusals, failures int
	// trouble says that the origin has just failed or is slow, as a Cache-Status detail.
	trouble string
}

type joinedFlight struct {
	*flight.Flight
	// early says that it was joined before all of the response had come.
	early bool
}

func (c *Cache) newWaiter(q request, old entry) *waiter {
	c.opts.Key.dropIgnoredCookies(&q)
	w := &waiter{request: q, fwd: q.fwd(old.meta != nil), old: old, deadline: time.Now().Add(c.longestWait)}
	w.alone = !q.wantsAll() && !c.slices(&q) || q.r.Method == http.MethodHead || q.demands.OnlyIfCached || q.demands.NoCache ||
		q.demands.MaxAge == 0 || c.longestWait < time.Millisecond || c.refusedLately(&w.request)
	return w
}

func (w *waiter) leaveAll() {
	for _, f := range w.joined {
		w.Leave(f.Flight)
	}
	w.joined = nil
	if w.own != nil {
		w.own.leave()
	}
}

// due returns when the last of the fetches that w waits for will be overdue,
// or zero if they all are.
func (w *waiter) due(c *Cache) (due time.Time) {
	now := time.Now()
	for _, f := range w.joined {
		at := f.Started.Add(c.patience)
		if f.BodyBegun() {
			at = now.Add(c.patience) // only its commit is left
		}
		if at.After(now) && at.After(due) {
			due = at
		}
	}
	return due
}

// await waits for the next thing to happen, and reports whether that gave w a response.
func (c *Cache) await(w *waiter) (res response, ok bool) {
	waiting := len(w.joined)
	if res, ok = c.collect(w); ok || len(w.joined) < waiting || w.trouble != "" {
		return res, ok
	}
	var timeout <-chan time.Time
	switch due := w.due(c); {
	case w.own == nil && due.After(w.deadline):
		timeout = time.After(time.Until(w.deadline))
	case w.own == nil || !due.IsZero():
		timeout = time.After(time.Until(due))
	}
	select {
	case <-w.Changed():
	case offered := <-w.own.offers():
		w.own.hold(offered)
	case <-timeout:
	case <-w.r.Context().Done():
		// The status is for the access log; a deadline may also leave a client listening.
		const clientClosedRequest = 499
		return response{code: clientClosedRequest}, true
	}
	if res, ok = c.collect(w); !ok && w.own == nil && !time.Now().Before(w.deadline) {
		w.leaveAll()
		w.alone, w.mismatches = true, maxMismatches
		if w.old.coversError() {
			w.trouble = cmp.Or(w.trouble, originSlow)
		}
	}
	return res, ok
}

// collect takes a response from any of w's fetches that has one, and leaves those that never will.
func (c *Cache) collect(w *waiter) (res response, ok bool) {
	if res, ok = w.own.take(w); ok {
		return res, true
	}
	w.joined = slices.DeleteFunc(w.joined, func(f joinedFlight) (done bool) {
		if !ok && (w.own == nil || f.Flight != w.own.flight) {
			if res, ok, done = c.outcome(w, f); done {
				w.Leave(f.Flight)
			}
		}
		return done
	})
	return res, ok
}

// outcome works out what a fetch means to w. done says that it has no more to offer.
func (c *Cache) outcome(w *waiter, f joinedFlight) (res response, ok, done bool) {
	ended := f.Ended()
	if !ended && !f.BodyBegun() {
		return res, false, false
	}
	collapsed := status{result: origin.Hit, fwd: w.fwd, collapsed: true}
	switch state := f.State(); {
	case state == flight.Failed:
		w.failures++
		if w.old.coversError() {
			w.trouble = staleIfError
		}
	case state == flight.Refused && f.Personal && !w.personal(c):
		w.anonymousOnly, w.alone = true, w.alone || c.refusedLately(&w.request)
	case state == flight.Refused:
		// One refusal may be about that request or that moment. Two are about the resource.
		w.refusals++
		w.alone = w.alone || w.refusals > 1 || c.refusedLately(&w.request)
	case state == flight.Cancelled, !c.isFor(&w.request, f.Flight):
		w.mismatches++
	default:
		if f.early && f.Meta.Lifetime > 0 {
			w.awaited = f.Meta.Received
		}
		res.entry = c.arriving(&w.request, f.Flight)
		if res.meta != nil {
			res.status = collapsed
			if !f.early {
				res.status = status{result: origin.Hit}
			}
			return res, true, true
		}
		whole := state == flight.Storing || f.Whole()
		if whole && !ended {
			return res, false, false // the store can answer after the commit
		}
		w.mismatches++
		w.alone = w.alone || !whole || f.Meta.Lifetime <= 0
	}

	res.entry = c.lookUp(&w.request)
	if res.meta != nil && res.meta.Received == w.awaited && !res.softPurged {
		res.status = collapsed
		return res, true, true
	}
	ok = c.reuse(&w.request, &res)
	w.old, w.alone = res.entry, w.alone || w.mismatches >= maxMismatches
	return res, ok, true
}

// arriving returns the entry that f is filling, unless it is stale or it is too
// late to read it from its start.
func (c *Cache) arriving(q *request, f *flight.Flight) entry {
	e := entry{meta: f.Meta}
	e.assess(c.opts.Now().UnixNano(), 0)
	if f.Body == nil || e.usability(q) != fresh {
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
