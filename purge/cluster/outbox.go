package cluster

import (
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	maxOutboxPurges = 10_000
	maxOutboxBytes  = 32 << 20
	// batchBytes bounds a record, unless its first purge alone is larger.
	batchBytes = 256 << 10
)

// outbox queues the purges that this node has applied and not yet seen in the
// log. They are numbered consecutively from 1. A purge is queued by add, in flight
// once the sender has taken it, and removed when the follower reads it back from the
// log. If that takes too long it is taken again. mu guards these changes.
type outbox struct {
	ready chan struct{} // there may be something to take

	mu      sync.Mutex
	purges  []string // as encodePurge writes them
	bytes   int
	last    uint64    // the number of the newest purge
	removed uint64    // the number of the newest purge seen in the log
	taken   time.Time // when the batch in flight was taken, or zero

	files outboxFiles
}

func newOutbox() *outbox { return &outbox{ready: make(chan struct{}, 1)} }

// add queues a purge. Past the limits, one purge of everything replaces the queue.
func (o *outbox) add(line string) (number uint64, overflowed bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	overflowed = len(o.purges) >= maxOutboxPurges || o.bytes+len(line) > maxOutboxBytes
	if overflowed {
		o.purges, o.bytes, line = nil, 0, flushAll
	}
	o.purges = append(o.purges, line)
	o.bytes += len(line)
	o.last++
	o.wake()
	return o.last, overflowed
}

// first is the number of purges[0].
func (o *outbox) first() uint64 { return o.last + 1 - uint64(len(o.purges)) }

// take returns the oldest purges and the number of the last of them. That is 0
// if there are none, or if a batch has been in flight for less than resendAfter.
func (o *outbox) take(resendAfter time.Duration) (purges string, upto uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.purges) == 0 || time.Since(o.taken) < resendAfter {
		return "", 0
	}
	count, size := 1, len(o.purges[0])
	for count < len(o.purges) && size+len(o.purges[count]) < batchBytes {
		size += len(o.purges[count]) + 1
		count++
	}
	o.taken = time.Now()
	return strings.Join(o.purges[:count], "\n"), o.first() + uint64(count) - 1
}

// remove drops the purges up to that number, and reports false if it had before.
func (o *outbox) remove(upto uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if upto <= o.removed || upto > o.last {
		return false
	}
	for len(o.purges) > 0 && o.first() <= upto {
		o.bytes -= len(o.purges[0])
		o.purges[0] = ""
		o.purges = o.purges[1:]
	}
	o.removed, o.taken = upto, time.Time{}
	if len(o.purges) > 0 {
		o.wake()
	}
	return true
}

// resend stops waiting for the batch in flight.
func (o *outbox) resend() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.taken = time.Time{}
	o.wake()
}

func (o *outbox) wake() {
	select {
	case o.ready <- struct{}{}:
	default:
	}
}

func (o *outbox) size() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.purges)
}

// contents returns the queue and the number of its first purge.
func (o *outbox) contents() ([]string, uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(o.purges), o.first()
}
