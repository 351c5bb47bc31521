package cache

import (
	"net/http"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
)

// Serve takes a request through the cache's three steps: it looks an entry up,
// resolves the request to a response, and delivers that. It returns errors from
// next as they are.
//
// Serve is the Caddy module's way in; other programs use Handler.
func (c *Cache) Serve(w http.ResponseWriter, r *http.Request, route origin.Route, next origin.Handler) error {
	q := request{w: w, r: r, header: r.Header, route: route, origin: next, demands: noDemands}
	if c.opts.HonorRequestDirectives {
		q.demands = rules.RequestDemands(r.Header)
	}
	q.arrived = c.table.Generation()
	q.accepts = rules.Accepted(r.Header)
	c.identify(&q)
	var res response
	if res.bypass = c.bypassReason(&q); res.bypass != "" {
		return c.passOn(&q, &res)
	}

	res.entry = c.lookUp(&q)
	if !c.reuse(&q, &res) {
		c.resolveInto(&q, &res)
	}
	if res.meta != nil && res.meta.Flags&flagSliced != 0 {
		c.openSlices(&q, &res)
	}
	if res.bypass != "" {
		return c.passOn(&q, &res)
	}
	return c.deliver(&q, &res)
}

// resolveInto and passOn keep their copies of the request and the response out
// of Serve's frame. HTTP/2 grows a new stack for each request, so a hit pays for its depth.
//
//go:noinline
func (c *Cache) resolveInto(q *request, res *response) { *res = c.resolve(*q, res.entry, toClient{}) }

func (c *Cache) passOn(q *request, res *response) error {
	if res.unfetched != nil {
		defer q.continueAs(res.unfetched)()
	}
	return c.bypass(*q, res.bypass)
}

// reuse reports whether the entry in res can answer q without waiting for the
// origin. If not, it closes the entry.
func (c *Cache) reuse(q *request, res *response) bool {
	if !c.usable(q, res) {
		res.close()
		return false
	}
	c.refreshIfDue(q, res)
	return true
}

// refreshIfDue has an entry that is served while it is revalidated fetched again, unless the origin is resting.
func (c *Cache) refreshIfDue(q *request, res *response) {
	if res.status.detail == whileRevalidate && !c.lastAttempt(q, res.meta).Live(c.opts.Now()) {
		c.refresh(*q, res.meta)
	}
}

// usable reports whether the entry in res can answer q as it is, and sets the status to say why.
func (c *Cache) usable(q *request, res *response) bool {
	switch res.usability(q) {
	case fresh:
		res.status = status{result: origin.Hit}
	case staleByRequest:
		res.status = status{result: origin.Stale, detail: maxStale}
	case staleWhileRevalidate:
		// If the last refresh could not be stored, another would leave the visitor on the old page too.
		c.opts.Key.dropIgnoredCookies(q)
		last := c.lastAttempt(q, res.meta)
		res.status = status{result: origin.Stale, detail: whileRevalidate}
		return last == nil || troubled(last)
	case unusable:
		return false
	}
	return true
}
