package cache

import (
	"context"
	"net/http"
	"slices"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/storage"
)

// refresh has a stale entry fetched again in the background, unless that is under way.
func (c *Cache) refresh(q request, stale *storage.Meta) {
	w := &waiter{request: q}
	underWay := func(f *flight.Flight) bool { return f.Key == q.key && c.mayAnswer(w, f) }
	if !slices.ContainsFunc(c.shared.flights.Of(q.key.URL()), underWay) {
		c.schedule(detach(q), stale.Key)
	}
}

// detach turns a copy of q into an unconditional GET with no client.
func detach(q request) *request {
	q.takeSurvey()
	// The rules read headers that were set in front of the cache, so they come along.
	if q.w = nowhere(q.w.Header().Clone()); q.route.Site != nil {
		q.r = q.route.Site.Detach(q.w, q.r)
	} else {
		q.r = q.r.Clone(context.WithoutCancel(q.r.Context()))
	}
	q.r.Method, q.header = http.MethodGet, q.r.Header
	for _, name := range [...]string{"Range", "If-Range", "If-None-Match", "If-Modified-Since"} {
		delete(q.header, name)
	}
	q.background, q.demands, q.awaited = true, noDemands, 0
	return &q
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
		} else if f != nil {
			w.Leave(f)
		}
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
