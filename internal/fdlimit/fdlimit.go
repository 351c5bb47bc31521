// Package fdlimit rations file descriptors, so that the stores leave most of
// the process's limit to its sockets.
package fdlimit

import "sync/atomic"

// Quota counts descriptors against a limit.
type Quota struct {
	limit int64
	used  atomic.Int64
}

// Share returns a quota of 1/divisor of the process's limit, and at most ceiling.
func Share(divisor, ceiling uint64) *Quota {
	return &Quota{limit: int64(min(processLimit()/divisor, ceiling))}
}

// Take claims a descriptor and reports whether one was left.
func (q *Quota) Take() bool {
	if q.used.Add(1) > q.limit {
		q.used.Add(-1)
		return false
	}
	return true
}

// Return gives back a descriptor that Take claimed.
func (q *Quota) Return() { q.used.Add(-1) }

// Used returns the number of descriptors claimed.
func (q *Quota) Used() int64 { return q.used.Load() }
