package cluster

import (
	"math"
	"sync/atomic"
	"time"
)

// trustNothing is a floor above every generation.
const trustNothing = math.MaxUint64

// trust decides which generations the node may serve:
//   - starting, or ended by Close: none;
//   - after distrustBefore, or a start without Redis: those from distrusted on;
//   - after caughtUp: all.
//
// With bypass set, none is served without a lease either. covers and leased are
// lock-free; the other methods are called with Node.mu held.
type trust struct {
	bypass bool
	origin time.Time

	floor atomic.Uint64 // the oldest generation trusted
	until atomic.Int64  // when the lease ends, on the monotonic clock, since origin

	distrusted uint64 // generations below this wait until the node has caught up
	starting   bool
	ended      bool
}

// start trusts nothing until the first exchange with Redis has ended one way or
// the other. Until then no purge waits for this node, though Redis may be well.
func (t *trust) start(bypass bool, generation uint64) {
	t.bypass, t.origin, t.distrusted, t.starting = bypass, time.Now(), generation, true
	t.publish()
}

func (t *trust) covers(generation uint64) bool {
	return generation >= t.floor.Load() && (!t.bypass || t.leased())
}

func (t *trust) leased() bool { return int64(time.Since(t.origin)) < t.until.Load() }

// distrustBefore withdraws trust from all before generation, and drops the lease.
func (t *trust) distrustBefore(generation uint64) {
	t.distrusted = generation
	t.until.Store(0)
	t.publish()
}

// unreachable lets a node that starts without Redis serve what it fetches itself.
func (t *trust) unreachable() {
	t.starting = false
	t.publish()
}

// caughtUp trusts everything, under a lease that ends at until.
func (t *trust) caughtUp(until time.Time) {
	t.distrusted, t.starting = 0, false
	t.until.Store(int64(until.Sub(t.origin)))
	t.publish()
}

func (t *trust) end() {
	t.ended = true
	t.publish()
}

func (t *trust) publish() {
	if t.starting || t.ended {
		t.floor.Store(trustNothing)
	} else {
		t.floor.Store(t.distrusted)
	}
}
