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

// shape makes the request say just what its key says, or one client's spelling
// of it could draw a redirect or an error that all the others then get. It works
// in place, because Caddy's placeholders hold on to the request's address. It
// returns the URI that replaces the client's, if any.
func (x *fetch) shape() (uri string) {
	r, key := x.q.r, &x.c.opts.Key
	x.original, x.originalQuery = *r, r.URL.RawQuery
	x.shapeHeader(r.Header)
	*r = *r.WithContext(x.ctx)
	r.Host, r.Body, r.ContentLength = weburl.Authority(x.q.scheme(), r.Host), http.NoBody, 0
	if !key.changesQueries() {
		return ""
	}
	r.URL.RawQuery, r.RequestURI = key.query(r.URL.RawQuery), key.uri(r.RequestURI)
	if uri = key.uri(x.q.route.URI); uri == x.q.route.URI {
		return ""
	}
	return uri
}

func (x *fetch) shapeHeader(h http.Header) {
	delete(h, "Upgrade") // an offer of h2c; a fetch can't switch protocols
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
	if m.Modified != 0 && !x.stale.softPurged {
		h["If-Modified-Since"] = []string{time.Unix(0, m.Modified).UTC().Format(http.TimeFormat)}
	}
}

// restore undoes shape. It must wait until no goroutine is feeding the client,
// whose writers may read the request.
func (x *fetch) restore() {
	if x.original.URL == nil {
		return
	}
	r := x.q.r
	*r, x.original.URL = x.original, nil
	r.URL.RawQuery = x.originalQuery
	for _, name := range shapedFields {
		if values := x.f.header[name]; len(values) == 0 {
			delete(r.Header, name)
		} else if !slices.Equal(values, r.Header[name]) {
			r.Header[name] = slices.Clone(values)
		}
	}
}
