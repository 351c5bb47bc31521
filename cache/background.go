package cache

import (
	"context"
	"net/http"

	"github.com/respcache/respcache/storage"
)

// refresh has a stale entry fetched again in the background, unless that is under way.
func (c *Cache) refresh(q request, stale *storage.Meta) {
	w := &waiter{request: q}
	if f, _ := c.shared.flights.board(q.key.URL(), func(f *flight) bool { return c.suits(w, f) }, nil); f == nil {
		c.schedule(c.detach(q), stale.Key)
	}
}

// detach turns a copy of q into an unconditional GET with no client.
func (c *Cache) detach(q request) *request {
	// The rules read headers that were set in front of the cache, so they come along.
	q.takeSurvey()
	if q.w = nowhere(q.w.Header().Clone()); q.route.Site != nil {
		q.r = q.route.Site.Detach(q.w, q.r)
	} else {
		q.r = q.r.Clone(context.WithoutCancel(q.r.Context()))
	}
	q.r.Method = http.MethodGet
	for _, name := range [...]string{"Range", "If-Range", "If-None-Match", "If-Modified-Since"} {
		delete(q.r.Header, name)
	}
	q.background, q.demands, q.awaited = true, noDemands, 0
	return &q
}

func (c *Cache) schedule(q *request, key storage.Key) {
	launched := c.opts.Refresh.Schedule(string(key[:]), func(limit context.Context) {
		ctx, cancel := context.WithCancel(q.r.Context())
		defer cancel()
		defer context.AfterFunc(limit, cancel)()
		*q.r = *q.r.WithContext(ctx)

		w := &waiter{request: *q}
		f, leads := c.shared.flights.board(q.key.URL(),
			func(f *flight) bool { return c.suits(w, f) },
			func() *flight { return c.newFlight(q, true) })
		if leads {
			_ = c.lead(q, f, "") // the failure is noted for explain, and the entry stays as it is
		}
	})
	if launched {
		c.shared.counts.refreshesLaunched.Add(1)
	} else {
		c.shared.counts.refreshesDropped.Add(1)
	}
}

// nowhere is the ResponseWriter of a request that has no client.
type nowhere http.Header

func (n nowhere) Header() http.Header       { return http.Header(n) }
func (nowhere) WriteHeader(int)             {}
func (nowhere) Write(p []byte) (int, error) { return len(p), nil }
