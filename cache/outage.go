package cache

import (
	"encoding/binary"
	"time"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/marker"
	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// An expired entry remembers how the last attempt to replace it went, until it
// is replaced or renewed. If the origin failed or was slow, it gets a rest. If
// its answer could not be stored, another refresh would do no better.

const (
	// A failing origin rests for shortestRest, or as Retry-After says up to
	// longestRest. A slow one rests for longestRest.
	shortestRest = time.Second
	longestRest  = 30 * time.Second
	// suspectFor is how long after its rest an origin is still taken to be failing.
	suspectFor = time.Minute
)

// attemptID keeps anonymous requests apart from the others, so that one
// client's bad cookie says nothing about them.
func attemptID(m *storage.Meta, kind byte) (id marker.ID) {
	binary.LittleEndian.PutUint64(id[:], (m.ID^uint64(m.Received))*0x9e3779b97f4a7c15>>8^uint64(kind))
	return id
}

func (c *Cache) lastAttempt(q *request, old *storage.Meta) *marker.Marker {
	return c.shared.attempts.Get(attemptID(old, c.markerKind(q)))
}

func troubled(m *marker.Marker) bool {
	return m != nil && (m.Reason == rules.OriginError || m.Reason == rules.OriginSlow)
}

// noteAttempt records the verdict on an attempt to replace old.
func (c *Cache) noteAttempt(q *request, old *storage.Meta, v *verdict) {
	id, m := attemptID(old, c.markerKind(q)), marker.Marker{Reason: v.reason, Status: v.code, At: c.opts.Now()}
	switch {
	case v.reason == rules.OriginSlow && v.state != flight.Failed: // the fetch goes on
		m.Until = m.At.Add(longestRest)
	case v.reason == rules.OriginSlow:
		m.Until = m.At.Add(shortestRest)
	case v.state == flight.Failed:
		m.Reason, m.Until = rules.OriginError, m.At.Add(min(max(v.retryAfter, shortestRest), longestRest))
	case !v.refusesRefresh:
		if troubled(c.shared.attempts.Get(id)) {
			c.shared.attempts.Clear(id)
		}
		return
	}
	c.shared.attempts.Set(id, m)
}

// standIn answers w with the expired entry, if that may stand in for an origin
// that has just failed it, is slow, or is resting.
func (c *Cache) standIn(w *waiter) (res response, ok bool) {
	trouble := w.trouble
	w.trouble = ""
	if !w.old.coversError() {
		return res, false
	}
	st := status{result: origin.Stale, fwd: w.fwd, detail: trouble, collapsed: w.own == nil}
	if trouble == "" {
		if len(w.joined) > 0 || !c.resting(w) {
			return res, false
		}
		st = status{result: origin.Stale, detail: originResting}
	}
	// The wait took time, in which the entry may have aged, been purged or been replaced.
	res.entry = c.lookUp(&w.request)
	if res.usability(&w.request) == fresh {
		return res, c.reuse(&w.request, &res)
	}
	if !res.coversError() {
		res.close()
		w.old = res.entry
		return response{}, false
	}
	res.status = st
	if trouble == originSlow {
		c.noteAttempt(&w.request, res.meta, &verdict{reason: rules.OriginSlow})
	}
	return res, true
}

// resting reports whether w should leave the origin alone. After a rest one request
// tries it. If the origin was slow, resting starts that try in the background.
func (c *Cache) resting(w *waiter) bool {
	m, now := c.lastAttempt(&w.request, w.old.meta), c.opts.Now()
	switch {
	case !troubled(m) || now.Sub(m.Until).Abs() > suspectFor:
		return false
	case m.Live(now):
		return true
	case m.Reason == rules.OriginSlow:
		c.noteAttempt(&w.request, w.old.meta, &verdict{reason: rules.OriginSlow})
		c.refresh(w.request, w.old.meta)
		return true
	}
	return c.underWay(w.request)
}
