package cache

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/internal/flight"
)

const (
	// orphanLimit is how long a fetch goes on with no client waiting for it.
	orphanLimit = time.Minute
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
	client context.Context
	ctx    context.Context // the origin's
	cancel context.CancelFunc
	// unwatch stops watching the client, and is nil if ctx ends with it anyway.
	unwatch func() bool
	// unshared says that the response is the client's alone. The origin's
	// goroutine sets it, and the watcher reads it.
	unshared atomic.Bool
}

func (l *lifetime) start(x *fetch) {
	l.client = x.q.r.Context()
	if !x.flight.Joinable {
		l.ctx, l.cancel = context.WithCancel(l.client)
		return
	}
	l.ctx, l.cancel = context.WithCancel(context.WithValue(context.WithoutCancel(l.client), fetchedBy{x.c}, true))
	if x.q.background {
		l.unwatch = context.AfterFunc(l.client, x.abandon)
	} else {
		l.unwatch = time.AfterFunc(watchDelay, func() { l.watch(x) }).Stop
	}
}

func (l *lifetime) stop() {
	if l.unwatch != nil {
		l.unwatch()
	}
	l.cancel()
}

// endWithClient says that nobody else can use the response.
func (l *lifetime) endWithClient() {
	if l.unshared.Store(true); l.client.Err() != nil {
		l.cancel()
	}
}

func (l *lifetime) cancelSoon() { time.AfterFunc(discardGrace, l.cancel) }

// watch abandons the fetch once its client has left and nobody else wants it.
func (l *lifetime) watch(x *fetch) {
	select {
	case <-l.ctx.Done():
		return
	case <-l.client.Done():
	}
	for wanted := !l.unshared.Load(); wanted; wanted = x.flight.Awaited() {
		select {
		case <-l.ctx.Done():
			return
		case <-time.After(orphanLimit):
		}
	}
	x.abandon()
}

// abandon does not wait for the origin to return: FastCGI ignores the context,
// and a hung fetch must not hold its place for ever.
func (x *fetch) abandon() {
	x.lifetime.cancel()
	x.flight.Invalidate()
	x.end(&verdict{waiters: flight.Failed}, nil)
}
