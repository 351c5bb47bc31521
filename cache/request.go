package cache

import (
	"context"
	"net/http"
	"reflect"
	"strings"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

// request is one request on its way through the cache. The slow paths take it
// by value, so that on a hit it never leaves the stack.
type request struct {
	w http.ResponseWriter
	r *http.Request
	// header is r's as it reached the cache, less the ignored cookies once
	// cookiesChecked is set. A fetch changes r's own.
	header         http.Header
	cookiesChecked bool
	route          origin.Route
	origin         origin.Handler

	url           purge.URL
	forwardedHost string
	key           storage.Key // the resource's first slot
	accepts       rules.Codings
	demands       rules.Demands

	// arrived is the generation when the request arrived. Every purge that was
	// acknowledged by then is at or below it.
	arrived uint64
	// vary is the resource's Vary, once something has shown it.
	vary []string
	// otherVariants says that the resource has entries for other requests.
	otherVariants bool
	// awaited is the Received time of a response that this request waited for,
	// and may use however stale a slow origin has made it.
	awaited int64
	// survey is nil until a fetch needs it.
	survey *origin.Survey
	// copied marks a copy of a client's request, and background one that no client waits for.
	copied, background bool
	// original has what a copy can't see of its client's ResponseWriter.
	original struct{ bodyIsRead, frontIsKnown bool }
}

var noDemands = rules.Demands{MaxAge: -1, MinFresh: -1, MaxStale: -1}

func (q *request) takeSurvey() {
	if q.survey != nil {
		return
	}
	q.survey = new(origin.Survey)
	if q.route.Site != nil {
		*q.survey = q.route.Site.Survey(q.w, q.r)
	}
}

// bodyIsRead reports whether a handler in front needs the body as the origin sent it.
func (q *request) bodyIsRead() bool {
	if q.copied {
		return q.original.bodyIsRead
	}
	return q.route.Site != nil && q.route.Site.ReadsBody(q.w)
}

// frontIsKnown reports whether the survey foresees all that will be done to the response's header.
func (q *request) frontIsKnown() bool {
	if q.copied {
		return q.original.frontIsKnown
	}
	if q.route.Site != nil {
		return !q.bodyIsRead()
	}
	t := reflect.TypeOf(q.w)
	return t.Kind() == reflect.Pointer && strings.HasPrefix(t.Elem().PkgPath(), "net/http")
}

// detached returns a copy of q that can be fetched after its client has gone.
func (q *request) detached() *request {
	q.takeSurvey()
	d := *q
	// The rules read headers that were set in front of the cache, so they come along.
	d.w = nowhere(q.w.Header().Clone())
	if q.route.Site != nil {
		d.r = q.route.Site.Detach(d.w, q.r)
	} else {
		d.r = q.r.Clone(context.WithoutCancel(q.r.Context()))
	}
	d.header, d.copied = q.header.Clone(), true
	d.original.bodyIsRead, d.original.frontIsKnown = q.bodyIsRead(), q.frontIsKnown()
	return &d
}

// continueAs has the origin get a copy in place of q's own request, until the
// client leaves or stop is called.
func (q *request) continueAs(copied *request) (stop func()) {
	ctx, cancel := context.WithCancel(copied.r.Context())
	unlink := context.AfterFunc(q.r.Context(), cancel)
	*copied.r = *copied.r.WithContext(ctx)
	q.r = copied.r
	return func() { unlink(); cancel() }
}

// direct reports whether body bytes reach the socket as they are.
func (q *request) direct() bool { return q.r.ProtoMajor == 1 && q.r.TLS == nil }

func (q *request) ranged() bool { return q.r.Method == http.MethodGet && len(q.header["Range"]) > 0 }

// rangeStart returns where q's first range begins, or -1 if that depends on the body's length.
func (q *request) rangeStart() int64 { return rules.RangeStart(q.header.Get("Range")) }

// wantsAll reports whether q asks for the whole body, as a player does with its first range.
func (q *request) wantsAll() bool { return !q.ranged() || q.header.Get("Range") == "bytes=0-" }

func conditional(h http.Header) bool {
	return len(h["If-None-Match"]) > 0 || len(h["If-Modified-Since"]) > 0
}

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
	first, _, _ := strings.Cut(q.header.Get(field), ",")
	if first = strings.TrimSpace(first); first != "" {
		return first
	}
	return direct
}
