package cache

import (
	"math"
	"time"
)

// usability is why a request may use an entry without asking the origin, if it may.
type usability int

const (
	unusable usability = iota
	fresh
	staleByRequest // within the client's max-stale
	staleWhileRevalidate
)

// assess works out the entry's age, given when a soft purge made it stale, or 0.
func (e *entry) assess(now, staleSince int64) {
	m := e.meta
	e.age = max(time.Duration(now-m.Born), 0)
	e.overdue = e.age - m.Lifetime
	if staleSince != 0 {
		e.softPurged = true
		e.overdue = max(e.overdue, time.Duration(now-staleSince), 0)
	}
	if time.Duration(m.Received-now) > time.Second {
		// The clock was set back, so nobody knows how old the entry is.
		e.overdue = math.MaxInt32 * time.Second
	}
}

func (e *entry) usability(q *request) usability {
	if e.meta == nil {
		return unusable
	}
	if e.meta.Received == q.awaited && !e.softPurged {
		return fresh
	}
	d := &q.demands
	switch {
	case d.NoCache, d.MaxAge >= 0 && e.age >= d.MaxAge, d.MinFresh >= 0 && -e.overdue < d.MinFresh:
		return unusable
	case e.overdue < 0:
		return fresh
	case e.meta.Flags&flagNeverStale != 0:
		return unusable
	case e.overdue < e.meta.WhileRevalidate:
		return staleWhileRevalidate
	case e.overdue <= d.MaxStale && !e.softPurged:
		return staleByRequest
	}
	return unusable
}

// coversError reports whether the entry may stand in for a failed fetch (RFC 5861, 4).
func (e *entry) coversError() bool {
	return e.meta != nil && e.meta.Flags&flagNeverStale == 0 && e.meta.IfError > 0 && e.overdue < e.meta.IfError
}

// revalidatable reports whether a conditional fetch can refresh the entry.
// After a purge a date won't do, since a page can change twice in one second.
func (e *entry) revalidatable() bool {
	return e.meta != nil && (e.meta.ETag != "" || e.meta.Modified != 0 && !e.softPurged) && e.meta.Status/100 == 2 &&
		e.meta.Born+int64(e.age) < e.meta.Discard
}
