package cache

import (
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
	r, key := x.q.r, &x.c.opts.Key
	x.shaped = shapedRequest{head: r.Method == http.MethodHead, offered: x.q.accepts, original: *r, query: r.URL.RawQuery, cookies: r.Header["Cookie"]}
	x.shapeHeader(r.Header)
	*r = *r.WithContext(x.lifetime.ctx)
	r.Host, r.Body, r.ContentLength = weburl.Authority(x.q.scheme(), r.Host), http.NoBody, 0
	uri, query := x.q.route.URI, r.URL.RawQuery
	if key.changesQueries() {
		uri, query = key.uri(uri), key.query(query)
	}
	if uri == x.q.route.URI && query == r.URL.RawQuery && slices.Equal(x.q.header["Cookie"], r.Header["Cookie"]) {
		return ""
	}
	if m := x.c.covering(x.q, x.c.markerKind(x.q)); m != nil && m.Reason != "" && !x.q.background {
		x.shaped.asSent = true
		return ""
	}
	setField(r.Header, "Cookie", x.q.header["Cookie"])
	if r.URL.RawQuery, r.RequestURI = query, key.uri(r.RequestURI); uri == x.q.route.URI {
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
	delete(h, "Upgrade") // an offer of h2c; a fetch can't switch protocols
	s, joinable := &x.shaped, x.flight.Joinable
	if s.head {
		return
	}
	if x.c.compressor != nil && x.c.opts.Compressible == nil && joinable && x.q.accepts&rules.Identity != 0 {
		h[acceptEncoding], s.offered = []string{"identity"}, rules.Identity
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
