package cache

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/internal/spool"
)

// An orphan is a fetch whose client has left, and that nobody else waits for.
const (
	// orphanLimit is how long an orphan goes on without progress.
	orphanLimit = time.Minute
	// maxOrphans bounds those of one cache, since each holds a place at the origin.
	maxOrphans  = 64
	orphanCheck = 500 * time.Millisecond
	// watchDelay is how long a fetch runs before its client is watched, which
	// costs more than a timer and which a quick fetch never needs.
	watchDelay = 100 * time.Millisecond
	// discardGrace is how long an unwanted body is read, to save its connection.
	discardGrace = 100 * time.Millisecond
)

// fetchedBy is the context key under which a fetch names the cache that made it.
type fetchedBy struct{ cache *Cache }

// lifetime decides when a fetch is cancelled. One that others may join outlasts
// its client for as long as the response may be of use to somebody else.
type lifetime struct {
	// client ends when the client leaves, or when a refresh has used up its time.
	client  context.Context
	ctx     context.Context // the origin's
	cancel  context.CancelFunc
	unwatch func() bool
	// unshared says that the response is the client's alone. The origin's
	// goroutine sets it, and the watcher reads it.
	unshared atomic.Bool
}

func (l *lifetime) start(x *fetch) {
	l.client = x.q.r.Context()
	if !x.flight.Joinable {
		l.ctx, l.cancel = context.WithCancel(l.client)
		// An origin that ignores its context must not keep the flight listed.
		l.unwatch = context.AfterFunc(l.client, func() { x.giveUp(&verdict{state: flight.Cancelled}) })
		return
	}
	l.ctx, l.cancel = context.WithCancel(context.WithValue(context.WithoutCancel(l.client), fetchedBy{x.c}, true))
	l.unwatch = time.AfterFunc(watchDelay, func() { l.watch(x) }).Stop
}

func (l *lifetime) stop() {
	l.unwatch()
	l.cancel()
}

// endWithClient says that nobody else can use the response.
func (l *lifetime) endWithClient() {
	l.unshared.Store(true)
	if l.client.Err() != nil {
		l.cancel()
	}
}

func (l *lifetime) cancelSoon() { time.AfterFunc(discardGrace, l.cancel) }

// watch waits for the client to leave, and then gives up the fetch once it is of no more use.
func (l *lifetime) watch(x *fetch) {
	select {
	case <-l.ctx.Done():
		return
	case <-l.client.Done():
	}
	f, counted, awaitedAt := x.flight, false, time.Now()
	wanted := func() bool {
		flowing := f.State() == flight.Filling && f.Body.Flowing(spool.StallLimit)
		switch {
		case l.unshared.Load():
			return false
		case x.q.background:
			return flowing || f.State() == flight.Filling && f.Body.HasReaders()
		case f.Awaited():
			awaitedAt = time.Now()
			return true
		case !counted:
			counted = true
			if x.c.orphans.Add(1) > maxOrphans {
				return false
			}
		}
		return !x.q.origin.Exiting() && (flowing || time.Since(awaitedAt) < orphanLimit)
	}
	defer func() {
		if counted {
			x.c.orphans.Add(-1)
		}
	}()
	for wanted() {
		select {
		case <-l.ctx.Done():
			return
		case <-time.After(orphanCheck):
		}
	}
	l.cancel()
	if !l.unshared.Load() {
		x.giveUp(&verdict{reason: rules.OriginSlow, state: flight.Failed})
	}
}

// giveUp ends a fetch without waiting for the origin to return: FastCGI ignores
// the context, and a hung fetch must not hold its place for ever.
func (x *fetch) giveUp(v *verdict) {
	if f := x.flight; !f.Whole() && f.State() != flight.Storing { // or else only its commit is left
		f.Invalidate()
		x.end(v, nil)
	}
}
