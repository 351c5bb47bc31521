package cache

import (
	"slices"
	"time"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// join has w wait for a flight that may answer it, or else starts one.
func (c *Cache) join(w *waiter) (f *flight.Flight, started bool) {
	// A failing origin gets one try at a time, and after the second failure twice as
	// many in each round: w joins a fetch only if there are that many already.
	tries := 1 << min(max(w.failures-2, 0), 12)
	overdue := false
	matches := func(f *flight.Flight) bool {
		if !c.worthJoining(w, f) {
			return false
		}
		if !f.BodyBegun() && time.Since(f.Started) >= c.patience {
			overdue = true
			return false
		}
		tries--
		return !w.hasJoined(f) && (tries <= 0 || f.BodyBegun())
	}
	start := func() *flight.Flight {
		if slices.ContainsFunc(w.joined, joinedFlight.BodyBegun) {
			return nil // it has, just now
		}
		if w.old.coversError() && (overdue || w.own != nil) {
			w.trouble = originSlow
		}
		if w.demands.OnlyIfCached || w.own != nil || w.trouble != "" {
			return nil
		}
		return c.newFlight(&w.request, !w.alone)
	}
	if f, started = c.shared.flights.Join(w.key, &w.Waiter, matches, start); f != nil && !started {
		w.joined = append(w.joined, joinedFlight{f, f.State() != flight.Filling || !f.Whole()})
	}
	return f, started
}

func (w *waiter) hasJoined(f *flight.Flight) bool {
	return slices.ContainsFunc(w.joined, func(j joinedFlight) bool { return j.Flight == f })
}

// worthJoining reports whether f is worth waiting for. If f has a response, w learns its Vary.
func (c *Cache) worthJoining(w *waiter, f *flight.Flight) bool {
	if !f.Valid() || w.mismatches >= maxMismatches {
		return false
	}
	switch f.State() {
	case flight.Pending:
		return f.Joinable && !w.alone && (!w.anonymousOnly || !f.Personal) && w.sameVariant(f) && c.current(&w.request, f, nil)
	case flight.Refused, flight.Failed, flight.Cancelled:
		return false
	case flight.Filling:
		e := entry{meta: f.Meta}
		e.assess(c.opts.Now().UnixNano(), 0)
		stalled := f.BodyBegun() && !f.Body.Flowing(c.patience)
		w.vary = f.Meta.Vary
		if !f.Whole() && (w.alone && !w.rangeHasCome(f) || !f.Joinable || stalled || e.usability(&w.request) != fresh) {
			return false
		}
	}
	return c.isFor(&w.request, f)
}

// rangeHasCome reports whether w asks for one range, which begins in what f already has.
func (w *waiter) rangeHasCome(f *flight.Flight) bool {
	kept, _ := f.Body.Whole()
	ranges, _ := w.rangesOf(f.Meta, f.Meta.Size)
	return len(ranges) == 1 && ranges[0].Start < kept
}

// sameVariant guesses, before any response, whether f is for w's variant.
func (w *waiter) sameVariant(f *flight.Flight) bool {
	if slices.Contains(w.vary, acceptEncoding) {
		if differ := w.accepts ^ f.Accepts; differ&rules.Gzip != 0 || differ != 0 && w.mismatches > 0 {
			return false
		}
	}
	return variantOf(w.vary, w.header) == variantOf(w.vary, f.Header)
}

// isFor reports whether the response that f has published is one for q, which learns its Vary.
func (c *Cache) isFor(q *request, f *flight.Flight) bool {
	q.vary = f.Meta.Vary
	return c.selects(q, f.Meta) && c.current(q, f, f.Meta)
}

// current reports whether f began after every purge of it that q must respect.
// meta is nil while the response, and so its tags, are not known.
func (c *Cache) current(q *request, f *flight.Flight, meta *storage.Meta) bool {
	if !c.shared.trusts(f.Pin.Generation()) {
		return false
	}
	return f.Pin.Generation() >= q.arrived || c.unpurged(f.Draft.Load()) && (meta == nil || c.unpurged(meta))
}

// unpurged reports whether no purge, hard or soft, covers m.
func (c *Cache) unpurged(m *storage.Meta) bool {
	verdict := c.table.Check(m)
	return !verdict.Purged && verdict.StaleSince == 0
}
