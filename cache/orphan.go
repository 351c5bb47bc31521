package cache

import (
	"context"
	"time"
)

const (
	// orphanLimit is how long a fetch goes on with no client waiting for it.
	orphanLimit = time.Minute
	// watchDelay is how long a fetch runs before its client is watched, which
	// costs more than a timer and which a quick fetch never needs.
	watchDelay = 100 * time.Millisecond
)

// watchClient sets the fetch's context. That of an open fetch outlasts the
// client for as long as the response may be of use to somebody else.
func (x *fetch) watchClient() {
	x.client = x.q.r.Context()
	switch {
	case x.q.background:
		x.ctx, x.cancel = context.WithCancel(context.WithValue(x.client, leading{x.c}, x.f))
		x.unwatch = context.AfterFunc(x.client, x.abandon)
	case x.f.open:
		x.ctx, x.cancel = context.WithCancel(context.WithValue(context.WithoutCancel(x.client), leading{x.c}, x.f))
		x.unwatch = time.AfterFunc(watchDelay, x.watch).Stop
	case x.stale.meta != nil:
		x.ctx, x.cancel = context.WithCancel(x.client) // for drop
	default:
		x.ctx = x.client
	}
}

func (x *fetch) endContext() {
	if x.unwatch != nil {
		x.unwatch()
	}
	if x.cancel != nil {
		x.cancel()
	}
}

// watch abandons the fetch once its client has left and nobody else wants it.
func (x *fetch) watch() {
	select {
	case <-x.ctx.Done():
		return
	case <-x.client.Done():
	}
	check := time.NewTicker(orphanLimit)
	defer check.Stop()
	for wanted := !x.private.Load(); wanted; {
		select {
		case <-x.ctx.Done():
			return
		case <-check.C:
			wanted = x.f.audience.Load() > 0
		}
	}
	x.abandon()
}

func (x *fetch) abandon() {
	x.cancel()
	// FastCGI ignores the context, and a hung fetch must not hold its place for ever.
	x.f.doom()
	x.c.shared.flights.land(x.f, failed)
}
