package cache

import (
	"net/http"
	"strings"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

// request is one client's request on its way through the cache. The slow paths
// take it by value, so that on a hit it never leaves the stack.
type request struct {
	w      http.ResponseWriter
	r      *http.Request
	route  origin.Route
	origin origin.Handler

	url           purge.URL
	forwardedHost string
	key           storage.Key // the resource's first slot
	accepts       rules.Codings
	demands       rules.Demands

	// began is the generation when the request arrived. Every purge that was
	// acknowledged by then is at or below it.
	began uint64
	// vary is the resource's Vary, once something has shown it.
	vary []string
	// awaited is the Received time of a response that this request waited for,
	// and may use however stale a slow origin has made it.
	awaited int64
	// survey is nil until a fetch needs it.
	survey *origin.Survey
	// background marks a refresh, which has no client.
	background bool
}

var noDemands = rules.Demands{MaxAge: -1, MinFresh: -1, MaxStale: -1}

// Serve is the Caddy module's way in; other programs use Handler. It returns
// errors from next as they are.
func (c *Cache) Serve(w http.ResponseWriter, r *http.Request, route origin.Route, next origin.Handler) error {
	q := request{w: w, r: r, route: route, origin: next, demands: noDemands}
	if c.opts.HonorRequestDirectives {
		q.demands = rules.RequestDemands(r.Header)
	}
	if reason := c.bypassReason(&q); reason != "" {
		return c.bypass(q, reason)
	}
	q.began = c.table.Generation()
	q.accepts = rules.Accepted(r.Header)
	c.identify(&q)

	e := c.find(&q)
	if c.answer(&q, &e) {
		return nil
	}
	return c.miss(q, e.meta != nil)
}

// answer serves e if it will do as it is, and closes it either way.
func (c *Cache) answer(q *request, e *entry) bool {
	defer e.close()
	switch e.fitness(q) {
	case fresh:
		c.send(q, e, status{result: origin.Hit})
	case tolerated:
		c.send(q, e, status{result: origin.Stale, detail: "max-stale"})
	case refreshable:
		c.refresh(*q, e.meta)
		c.send(q, e, status{result: origin.Stale, detail: "stale-while-revalidate"})
	case unfit:
		return false
	}
	return true
}

func (q *request) takeSurvey() {
	if q.survey != nil {
		return
	}
	if q.survey = new(origin.Survey); q.route.Site != nil {
		*q.survey = q.route.Site.Survey(q.w, q.r)
	}
}

// bodyIsRead reports whether a handler in front needs the body as the origin sent it.
func (q *request) bodyIsRead() bool { return q.route.Site != nil && q.route.Site.ReadsBody(q.w) }

func (q *request) scheme() string {
	if q.r.TLS != nil {
		return "https"
	}
	return "http"
}

// authority is the host and port that the user's browser asked for.
func (q *request) authority() string { return q.forwarded("X-Forwarded-Host", q.r.Host) }

func (q *request) forwarded(field, direct string) string {
	if !q.route.Forwarded {
		return direct
	}
	first, _, _ := strings.Cut(q.r.Header.Get(field), ",")
	if first = strings.TrimSpace(first); first != "" {
		return first
	}
	return direct
}

func (q *request) ranged() bool {
	return q.r.Method == http.MethodGet && len(q.r.Header["Range"]) > 0
}
