package cache

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/storage"
)

// refresh has a stale entry fetched again in the background, unless that is under way.
func (c *Cache) refresh(q request, stale *storage.Meta) {
	if !c.underWay(q) {
		c.schedule(forRefresh(q), stale.Key)
	}
}

// underWay reports whether a fetch that is not hung may bring what q asks for.
func (c *Cache) underWay(q request) bool {
	w := &waiter{request: q}
	return slices.ContainsFunc(c.shared.flights.Of(q.key.URL()), func(f *flight.Flight) bool {
		return f.Key == q.key && c.worthJoining(w, f) && (f.BodyBegun() || time.Since(f.Started) < longestRest)
	})
}

// forRefresh turns a copy of q into an unconditional GET with no client.
func forRefresh(q request) *request {
	d := q.detached()
	d.r.Method = http.MethodGet
	for _, name := range [...]string{"Range", "If-Range", "If-None-Match", "If-Modified-Since"} {
		delete(d.header, name)
		delete(d.r.Header, name)
	}
	d.background, d.demands, d.awaited = true, noDemands, 0
	return d
}

// schedule has a detached request fetched, unless one with that key is already scheduled.
func (c *Cache) schedule(q *request, key storage.Key) {
	launched := c.opts.Refresh.Schedule(string(key[:]), func(limit context.Context) {
		ctx, cancel := context.WithCancel(q.r.Context())
		defer cancel()
		defer context.AfterFunc(limit, cancel)()
		*q.r = *q.r.WithContext(ctx)

		w := &waiter{request: *q}
		if f, started := c.join(w); started {
			res := c.fetch(&w.request, f, "", toNobody{})
			res.close() // a failure is noted for explain, and the entry stays as it is
		}
		w.leaveAll()
	})
	if launched {
		c.shared.counts.refreshesLaunched.Add(1)
	} else {
		c.shared.counts.refreshesDropped.Add(1)
	}
}

// toNobody is the receiver of a fetch that has no client.
type toNobody struct{}

func (toNobody) interim(*request, int, http.Header)         {}
func (toNobody) begin(*Cache, *request, *response) transfer { return transfer{} }

// nowhere is the ResponseWriter of a request that has no client.
type nowhere http.Header

func (n nowhere) Header() http.Header       { return http.Header(n) }
func (nowhere) WriteHeader(int)             {}
func (nowhere) Write(p []byte) (int, error) { return len(p), nil }
