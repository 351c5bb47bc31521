package cache

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/internal/weburl"
)

// shapedFields are the request headers that shape may change, or that the answer
// to the client depends on.
var shapedFields = [...]string{acceptEncoding, "If-None-Match", "If-Modified-Since", "Range", "If-Range", "Upgrade"}

// shapedRequest is how a fetch has changed its request.
type shapedRequest struct {
	head bool
	// offered are the codings that the origin was offered.
	offered rules.Codings
	// unconditional says that the client's own conditions were taken off, and
	// revalidates that the old entry's validators were put on.
	unconditional, revalidates bool

	// slice is the range that was asked for in place of the client's, if any.
	slice rules.Range
	// asSent says that the request has kept things that the key ignores, because
	// its response is not expected to be stored.
	asSent bool

	// original, query and cookies are for restore.
	original http.Request
	cookies  []string
	query    string
}

// shape makes the request say just what its key says, or one client's spelling
// of it could draw a redirect or an error that all the others then get. It works
// in place, because Caddy's placeholders hold on to the request's address. It
// returns the URI that replaces the client's, if any.
func (x *fetch) shape() (uri string) {
	c, q, r := x.c, x.q, x.q.r
	x.shaped = shapedRequest{head: r.Method == http.MethodHead, offered: q.accepts, original: *r, query: r.URL.RawQuery, cookies: r.Header["Cookie"]}
	x.shapeHeader(r.Header)
	uri = c.shapeTarget(x.lifetime.ctx, q)
	if uri == "" && r.URL.RawQuery == x.shaped.query && slices.Equal(r.Header["Cookie"], x.shaped.cookies) {
		return ""
	}
	if m := c.covering(q, c.markerKind(q)); m != nil && m.Reason != "" && !q.background {
		r.URL.RawQuery, r.RequestURI, x.shaped.asSent = x.shaped.query, x.shaped.original.RequestURI, true
		setField(r.Header, "Cookie", x.shaped.cookies)
		return ""
	}
	return uri
}

// shapeTarget is the part of shape that holds for the fetch of a slice too.
func (c *Cache) shapeTarget(ctx context.Context, q *request) (uri string) {
	r, key := q.r, &c.opts.Key
	*r = *r.WithContext(ctx)
	r.Host, r.Body, r.ContentLength = weburl.Authority(q.scheme(), r.Host), http.NoBody, 0
	delete(r.Header, "Upgrade") // an offer of h2c; a fetch can't switch protocols
	setField(r.Header, "Cookie", q.header["Cookie"])
	if !key.changesQueries() {
		return ""
	}
	r.URL.RawQuery, r.RequestURI = key.query(r.URL.RawQuery), key.uri(r.RequestURI)
	if uri = key.uri(q.route.URI); uri == q.route.URI {
		return ""
	}
	return uri
}

func setField(h http.Header, name string, values []string) {
	if len(values) == 0 {
		delete(h, name)
	} else if !slices.Equal(values, h[name]) {
		h[name] = slices.Clone(values)
	}
}

func (x *fetch) shapeHeader(h http.Header) {
	s, joinable := &x.shaped, x.flight.Joinable
	if s.head {
		return
	}
	if x.c.policy.compresses != nil && x.c.opts.Compressible == nil && joinable && x.q.accepts&rules.Identity != 0 {
		h[acceptEncoding], s.offered = []string{"identity"}, rules.Identity
	}
	if size := x.c.opts.SliceSize; joinable && x.q.ranged() && x.c.slices(x.q) {
		s.slice = rules.Range{Start: max(x.q.rangeStart(), 0) / size * size, Length: size}
		setRange(h, s.slice)
	}
	// A fetch that is unlikely to be stored keeps the client's conditions, so
	// that private pages still get their 304 from the origin.
	s.revalidates = x.old.revalidatable()
	if s.unconditional = s.revalidates || joinable; s.unconditional {
		delete(h, "If-None-Match")
		delete(h, "If-Modified-Since")
	}
	if m := x.old.meta; s.revalidates {
		if m.ETag != "" {
			h["If-None-Match"] = []string{m.ETag}
		}
		if m.Modified != 0 && !x.old.softPurged {
			h["If-Modified-Since"] = []string{time.Unix(0, m.Modified).UTC().Format(http.TimeFormat)}
		}
	}
}

// restore undoes shape. It must wait until no goroutine is sending to the
// client, whose writers may read the request.
func (x *fetch) restore() {
	r := x.q.r
	*r = x.shaped.original
	r.URL.RawQuery = x.shaped.query
	for _, name := range shapedFields {
		setField(r.Header, name, x.q.header[name])
	}
	setField(r.Header, "Cookie", x.shaped.cookies)
}
