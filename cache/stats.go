package cache

import (
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
)

// Stats counts what all caches of a Shared have done since it was made.
type Stats struct {
	// Requests is keyed by hit, miss, stale and bypass.
	Requests map[string]uint64 `json:"requests"`
	// Refusals counts responses that were not stored, and Bypasses requests
	// that the cache stayed out of, by the detail that Cache-Status gives.
	Refusals map[string]uint64 `json:"refusals"`
	Bypasses map[string]uint64 `json:"bypasses"`
	// Stale counts the stale responses, by that detail too.
	Stale map[string]uint64 `json:"stale"`
	// Collapsed counts requests that another request's fetch answered.
	Collapsed         uint64 `json:"collapsed"`
	Revalidated       uint64 `json:"revalidated"`
	RefreshesLaunched uint64 `json:"refreshes_launched"`
	RefreshesDropped  uint64 `json:"refreshes_dropped"`
	StorageErrors     uint64 `json:"storage_errors"`
	// SharedHits counts the look-ups that another node's entry answered.
	SharedHits uint64 `json:"shared_hits,omitempty"`
	// Fetching is the number of fetches in flight that may be stored.
	Fetching int64 `json:"fetching"`
	// FillTime runs from the start of a fetch to the end of its body.
	FillTime Histogram `json:"fill_time"`
}

// Histogram is a distribution of times, in seconds.
type Histogram struct {
	Count uint64  `json:"count"`
	Sum   float64 `json:"sum"`
	// Buckets counts the times at or below each bound.
	Buckets map[float64]uint64 `json:"-"`
}

// Stats returns the counters as they are now. Reasons that never applied are left out.
func (s *Shared) Stats() Stats {
	n := &s.counts
	return Stats{
		Requests: map[string]uint64{
			"hit": n.hits.Load(), "miss": n.misses.Load(), "stale": n.stale.Load(), "bypass": n.bypassed.Load(),
		},
		Refusals:          n.refusals.read(),
		Bypasses:          n.bypasses.read(),
		Stale:             n.staleBy.read(),
		Collapsed:         n.collapsed.Load(),
		SharedHits:        n.sharedHits.Load(),
		Revalidated:       n.revalidated.Load(),
		RefreshesLaunched: n.refreshesLaunched.Load(),
		RefreshesDropped:  n.refreshesDropped.Load(),
		StorageErrors:     n.storageErrors.Load(),
		Fetching:          s.flights.Len(),
		FillTime:          n.fillTime.read(),
	}
}

type counts struct {
	hits, misses, stale, bypassed       atomic.Uint64
	collapsed, revalidated              atomic.Uint64
	refreshesLaunched, refreshesDropped atomic.Uint64
	storageErrors, sharedHits           atomic.Uint64
	refusals, bypasses, staleBy         byReason
	fillTime                            histogram
}

func (n *counts) init() {
	n.refusals, n.bypasses, n.staleBy = byReason{}, byReason{}, byReason{}
	for _, detail := range []string{maxStale, whileRevalidate, staleIfError, originSlow, originResting, string(rules.UpstreamStale)} {
		n.staleBy[rules.Reason(detail)] = new(atomic.Uint64)
	}
	for _, reason := range rules.Reasons() {
		n.refusals[reason], n.bypasses[reason] = new(atomic.Uint64), new(atomic.Uint64)
	}
}

func (n *counts) request(st *status) {
	if st.collapsed {
		n.collapsed.Add(1)
	}
	switch st.result {
	case origin.Hit:
		n.hits.Add(1)
	case origin.Miss:
		n.misses.Add(1)
	case origin.Stale:
		n.stale.Add(1)
		n.staleBy[rules.Reason(st.detail)].Add(1)
	case origin.Bypass:
		n.bypassed.Add(1)
	}
}

// byReason has every reason from the start, so it needs no lock.
type byReason map[rules.Reason]*atomic.Uint64

func (b byReason) read() map[string]uint64 {
	seen := map[string]uint64{}
	for reason, counter := range b {
		if n := counter.Load(); n > 0 {
			seen[string(reason)] = n
		}
	}
	return seen
}

var bucketBounds = [...]float64{.001, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30}

type histogram struct {
	buckets [len(bucketBounds) + 1]atomic.Uint64
	micros  atomic.Int64
}

func (h *histogram) observe(d time.Duration) {
	i := 0
	for i < len(bucketBounds) && d.Seconds() > bucketBounds[i] {
		i++
	}
	h.buckets[i].Add(1)
	h.micros.Add(max(d.Microseconds(), 0))
}

func (h *histogram) read() Histogram {
	out := Histogram{Sum: float64(h.micros.Load()) / 1e6, Buckets: make(map[float64]uint64, len(bucketBounds))}
	for i, bound := range bucketBounds {
		out.Count += h.buckets[i].Load()
		out.Buckets[bound] = out.Count
	}
	out.Count += h.buckets[len(bucketBounds)].Load()
	return out
}
