package cache

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
)

const (
	// orphanLimit is how long a fetch goes on with no client waiting for it.
	orphanLimit  = time.Minute
	staleIfError = "stale-if-error"
)

// fetch is one call of the origin, on the goroutine of the request that leads
// it. It is the origin's ResponseWriter; see recorder.go.
type fetch struct {
	c *Cache
	q *request
	f *flight
	// stale is the entry that the fetch may revalidate, replace or fall back on.
	stale entry
	st    status

	client context.Context
	ctx    context.Context
	cancel context.CancelFunc // nil if ctx is the client's
	// private says that the response is the client's alone, so it may end with it.
	private atomic.Bool

	head     bool
	user     string        // who was authenticated in front of the cache
	site     string        // the request's RFC 6454 origin
	offered  rules.Codings // the encodings that the origin was offered
	asked    bool          // the request carries the stale entry's validators
	withheld bool          // the client's own conditions were taken off
	sent     time.Time
	// spare is a copy of a range request, with which to fetch the whole object.
	spare *request

	header  http.Header
	mode    mode
	dropped int64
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

	x := &fetch{c: c, q: q, f: f, stale: e, st: status{result: origin.Miss, fwd: fwd}, header: q.w.Header().Clone()}
	x.head, x.user, x.site = q.r.Method == http.MethodHead, q.origin.User(q.r), q.site()
	if q.ranged() && !c.shared.markers.has(q.key, q.r.Header, c.opts.Now()) {
		x.spare = c.detach(*q)
	}
	return x.run()
}

func (x *fetch) run() error {
	defer x.watchClient()()
	returned := false
	defer func() {
		if !returned {
			x.unwind(recover())
		}
	}()
	err := x.call()
	returned = true
	return x.finish(err)
}

// call shapes the request for the origin and puts it back afterwards. It works
// in place, because Caddy's placeholders hold on to the request's address.
func (x *fetch) call() error {
	r, key := x.q.r, &x.c.opts.Key
	client, query := *r, r.URL.RawQuery
	x.shapeHeader(r.Header)
	*r = *r.WithContext(x.ctx)
	r.Body, r.ContentLength = http.NoBody, 0
	r.URL.RawQuery, r.RequestURI = key.withoutIgnored(query), key.uriWithoutIgnored(r.RequestURI)
	uri := key.uriWithoutIgnored(x.q.route.URI)
	if uri == x.q.route.URI {
		uri = ""
	}
	defer func() {
		*r = client
		r.URL.RawQuery = query
		x.restoreHeader(r.Header)
	}()
	x.sent = x.c.opts.Now()
	return x.q.origin.Fetch(x, r, uri)
}

func (x *fetch) shapeHeader(h http.Header) {
	x.offered = x.q.accepts
	if x.head {
		return
	}
	if x.c.compressor != nil && x.f.open && x.q.accepts&rules.Identity != 0 {
		h[acceptEncoding], x.offered = []string{"identity"}, rules.Identity
	}
	// A fetch that is unlikely to be stored keeps the client's conditions, so
	// that private pages still get their 304 from the origin.
	if x.asked = x.stale.revalidatable(); !x.asked && !x.f.open {
		return
	}
	x.withheld = true
	delete(h, "If-None-Match")
	delete(h, "If-Modified-Since")
	if !x.asked {
		return
	}
	m := x.stale.meta
	if m.ETag != "" {
		h["If-None-Match"] = []string{m.ETag}
	}
	if m.Modified != 0 {
		h["If-Modified-Since"] = []string{time.Unix(0, m.Modified).UTC().Format(http.TimeFormat)}
	}
}

// restoreHeader puts back the fields that the answer to the client depends on.
func (x *fetch) restoreHeader(h http.Header) {
	for _, name := range [...]string{acceptEncoding, "If-None-Match", "If-Modified-Since", "Range", "If-Range"} {
		if values, ok := x.f.header[name]; ok {
			h[name] = append(values[:0:0], values...)
		} else {
			delete(h, name)
		}
	}
}

// watchClient sets the fetch's context. That of an open fetch outlasts the
// client for as long as the response may be of use to somebody else.
func (x *fetch) watchClient() (stop func()) {
	x.client = x.q.r.Context()
	x.ctx = x.client
	if !x.f.open {
		return func() {}
	}
	parent := x.client
	if !x.q.background {
		parent = context.WithoutCancel(parent)
	}
	x.ctx, x.cancel = context.WithCancel(context.WithValue(parent, leading{x.c}, x.f))
	unwatch := context.AfterFunc(x.client, x.orphaned)
	return func() {
		unwatch()
		x.cancel()
	}
}

// orphaned runs on its own goroutine when the client leaves or a refresh times out.
func (x *fetch) orphaned() {
	if !x.q.background && !x.private.Load() {
		check := time.NewTicker(orphanLimit)
		defer check.Stop()
		for wanted := true; wanted; {
			select {
			case <-x.ctx.Done():
				return
			case <-check.C:
				wanted = x.f.audience.Load() > 0
			}
		}
	}
	x.cancel()
	// FastCGI ignores the context, and a hung fetch must not hold its place for ever.
	x.f.doom()
	x.c.shared.flights.land(x.f, failed)
}

// finish ends a fetch whose origin has returned.
func (x *fetch) finish(err error) error {
	switch x.mode {
	case undecided:
		x.unanswered(err)
	case keeping:
		x.endFill(err)
		return nil
	case passing:
		copyTrailers(x.q.w.Header(), x.header)
		if x.fillLater {
			x.c.schedule(x.spare, x.q.key)
		}
	case dropping:
		err = nil
	}
	if x.reply != nil {
		x.c.send(x.q, x.reply, x.st)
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
		_ = x.finish(errCut)
		return
	case x.mode == undecided:
		x.c.shared.flights.land(x.f, failed)
	}
	if cause != nil {
		panic(cause)
	}
}
