package cache

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
)

const staleIfError = "stale-if-error"

// fetch is one call of the origin, on the goroutine of the request that leads
// it. It is the origin's ResponseWriter; see recorder.go.
type fetch struct {
	c *Cache
	q request
	f *flight
	// stale is the entry that the fetch may revalidate, replace or fall back on.
	stale entry
	st    status

	client  context.Context
	ctx     context.Context
	cancel  context.CancelFunc // nil if ctx is the client's
	unwatch func() bool        // nil unless the flight is open
	// private says that the response is the client's alone, so it may end with it.
	private atomic.Bool

	head     bool
	user     string        // who was authenticated in front of the cache
	offered  rules.Codings // the encodings that the origin was offered
	asked    bool          // the request carries the stale entry's validators
	withheld bool          // the client's own conditions were taken off
	ruledOut bool          // the rules refused the response, for a reason that passOn would see too
	sent     time.Time
	// original is the request as it was before shape, until restore.
	original      http.Request
	originalQuery string
	// spare is a copy of a range request, with which to fetch the whole object.
	spare *request

	// header is the response header as the origin sees it, and outer as the
	// handlers in front left it. One of them is the client's; direct says that header is.
	header, outer http.Header
	direct        bool
	mode          mode
	dropped       int64
	// untyped is the status of a response that waits for guessType.
	untyped int
	guessed bool
	fill    fill
	// reply is set when the client gets a stored body in place of the origin's.
	reply     *entry
	fillLater bool
}

// lead makes the fetch for a flight that q has listed.
func (c *Cache) lead(q *request, f *flight, fwd string) error {
	// Look again: a fill may have ended meanwhile, and only an entry found valid
	// after the generation was noted may be revalidated under it.
	e := c.find(q)
	defer e.close()
	if fit := e.fitness(q); fit == fresh || fit != unfit && !q.background {
		c.shared.flights.land(f, withdrawn)
		if !q.background {
			c.answer(q, &e)
		}
		return nil
	}
	f.replaces.Store(e.meta)

	q.takeSurvey()
	x := &fetch{c: c, q: *q, f: f, stale: e, st: status{result: origin.Miss, fwd: fwd}}
	x.takeHeader()
	x.head, x.user = q.r.Method == http.MethodHead, q.origin.User(q.r)
	if q.ranged() {
		if _, marked := x.marker().streak(c.opts.Now()); !marked {
			x.spare = c.detach(*q)
		}
	}
	return x.run()
}

func (x *fetch) marker() marker { return x.c.shared.markers.of(x.q.key, x.f.header) }

func (x *fetch) run() error {
	x.watchClient()
	defer x.endContext()
	uri := x.shape()
	defer x.restore()
	returned := false
	defer func() {
		if !returned {
			x.unwind(recover())
		}
	}()
	x.sent = x.c.opts.Now()
	err := x.q.origin.Fetch(x, x.q.r, uri)
	returned = true
	return x.finish(err)
}

// finish ends a fetch whose origin has returned.
func (x *fetch) finish(err error) error {
	switch x.guessType(nil); x.mode {
	case undecided:
		x.unanswered(err)
	case keeping:
		x.endFill(err)
		return nil
	case passing:
		if !x.direct {
			copyTrailers(x.q.w.Header(), x.header)
		}
		if x.fillLater {
			x.c.schedule(x.spare, x.q.key)
		}
	case dropping:
		err = nil
	}
	if x.reply != nil {
		x.restore()
		x.c.send(&x.q, x.reply, x.st)
		return nil
	}
	return err
}

// unwind ends a fetch whose origin panicked with cause, or whose goroutine is
// exiting. The panic goes on unless the client can still be answered properly.
func (x *fetch) unwind(cause any) {
	aborted := cause == http.ErrAbortHandler //nolint:errorlint // net/http compares it so
	switch {
	case x.mode == keeping && aborted:
		x.endFill(errCut)
		return
	case x.mode == keeping:
		_ = x.settleFill(errCut)
	case aborted && (x.mode == dropping || x.mode == undecided && (x.q.background || x.stale.coversError())):
		if x.untyped = 0; x.finish(errCut) == nil || x.q.background {
			return
		}
	case x.mode == undecided:
		x.c.shared.flights.land(x.f, failed)
	}
	if cause != nil {
		panic(cause)
	}
}
