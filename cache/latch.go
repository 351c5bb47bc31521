package cache

import "sync/atomic"

// latch is an event that happens once. Most are never waited for, so only a
// waiter makes the channel.
type latch struct{ ch atomic.Pointer[chan struct{}] }

// happened stands in for the channel once the event is past.
var happened chan struct{}

func (l *latch) fire() {
	if ch := l.ch.Swap(&happened); ch != nil && ch != &happened {
		close(*ch)
	}
}

// pending returns a channel that closes at the event, or nil if it is past.
func (l *latch) pending() <-chan struct{} {
	if l.ch.Load() == nil {
		ch := make(chan struct{})
		l.ch.CompareAndSwap(nil, &ch)
	}
	return *l.ch.Load()
}
