// Package esi composes pages from Edge Side Includes. It stands in front of the
// cache as the ResponseWriter of a page, and asks the server for each fragment
// as a request of its own.
package esi

import (
	"context"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
)

const (
	// maxFragment is the longest fragment, and the longest page that is compiled.
	maxFragment = 4 << 20
	// maxFragmentBytes is for all the fragments of a page together, and for a page that arrives compressed.
	maxFragmentBytes = 16 << 20
)

// Processor composes the pages of one directive. Its fields do not change once it is in use.
type Processor struct {
	// Always has all HTML processed, and not only what the origin marks.
	Always                             bool
	MaxDepth, MaxIncludes, Concurrency int
	Timeout                            time.Duration
	// Continue leaves out a failed include that has no onerror.
	Continue bool
	// Gzip has pages compressed for the clients that take it.
	Gzip   bool
	Counts *Counts
	Log    *zap.Logger

	loggedAt atomic.Int64
}

// Counts are running totals.
type Counts struct {
	Pages, Includes, FailedIncludes, MalformedTags atomic.Uint64
}

// Visit is what the server knows of the request for a page.
type Visit struct {
	// Server takes a fragment's request through all the routes.
	Server http.Handler
	// Target is the path and query as the client sent them, and Host the name that it asked for.
	Target, Host string
	// Keeps reports whether a value of the page's context belongs to the connection.
	Keeps func(key any) bool
	// Plain says that a handler in front reads the body.
	Plain bool
}

// Forms returns the names under which compiled bodies are kept.
func Forms() [2]string { return [...]string{formParsed, formText} }

// FailedError is why a page could not be composed. Nothing of it has been sent.
type FailedError struct{ error }

// Serve has next answer r, and composes the response if it is an ESI page.
func (p *Processor) Serve(w http.ResponseWriter, r *http.Request, visit Visit, next func(http.ResponseWriter, origin.Composer) error) error {
	accepts := rules.Accepted(r.Header)
	offer(r.Header, accepts)
	if f, ok := r.Context().Value(fragmentKey{}).(*attempt); ok {
		return next(&markReader{ResponseWriter: w, attempt: f, by: p}, composer{p, f, visit.Plain})
	}
	pg := newPage(p, w, r, visit)
	pg.out.gzip = p.Gzip && accepts&rules.Gzip != 0 && !visit.Plain
	defer pg.close()
	return pg.finish(next(pg, composer{p, pg, false}))
}

// offer makes a request say what this surrogate can do, in place of what its client can.
func offer(h http.Header, accepts rules.Codings) {
	h["Surrogate-Capability"] = []string{`respcache="ESI/1.0"`}
	// A page could not be read in another coding, nor recognised as several ranges.
	if accepts&(rules.Brotli|rules.Deflate) != 0 {
		h["Accept-Encoding"] = []string{map[rules.Codings]string{
			0: "identity", rules.Gzip: "gzip", rules.Zstd: "zstd", rules.Gzip | rules.Zstd: "gzip, zstd",
		}[accepts&(rules.Gzip|rules.Zstd)]}
	}
	if strings.Contains(h.Get("Range"), ",") {
		delete(h, "Range")
	}
}

// marked reports whether a response is an ESI page.
func (p *Processor) marked(h http.Header) bool {
	control := strings.Join(h["Surrogate-Control"], ",")
	if strings.Contains(control, "content=") { // such as Drupal's BigPipe, which must stream as it is
		return strings.Contains(control, "ESI/1.0")
	}
	return p.Always && strings.HasPrefix(strings.ToLower(h.Get("Content-Type")), "text/html")
}

// warn logs one line a second at most, since a fault in a template is on every page.
func (p *Processor) warn(message, host, target string, err error) {
	now, last := time.Now().UnixNano(), p.loggedAt.Load()
	if time.Duration(now-last).Abs() >= time.Second && p.loggedAt.CompareAndSwap(last, now) {
		p.Log.Warn(message, zap.String("url", host+target), zap.Error(err))
	}
}

func (p *Processor) report(parsed *parser, host, target string) {
	if parsed.faults > 0 {
		p.Counts.MalformedTags.Add(uint64(parsed.faults))
		p.warn("dropped a malformed ESI tag", host, target, parsed.firstFault)
	}
}

// composer is how the cache hands a page or a fragment its compiled form.
type composer struct {
	by *Processor
	to interface{ useCompiled(size int64) }
	// asText says that a handler between the cache and to reads the body.
	asText bool
}

func (c composer) Composes(h http.Header) bool { return c.by.marked(h) }
func (c composer) UseCompiled(size int64)      { c.to.useCompiled(size) }

func (c composer) Form(composed bool, size int64) string {
	_, isFragment := c.to.(*attempt)
	switch {
	case size > maxFragment, c.asText:
	case composed:
		return formParsed
	case isFragment && size >= minDeflate:
		return formText
	}
	return ""
}

func (composer) Compile(form, coding string, body []byte) ([]byte, error) {
	return compile(form, coding, body)
}

// connection is the context of a fragment's request. It has none of the page's
// variables, so the fragment is routed and authorised afresh.
type connection struct {
	context.Context
	page    context.Context
	keeps   func(key any) bool
	attempt *attempt
}

type fragmentKey struct{}

func (c *connection) Value(key any) any {
	if key == (fragmentKey{}) {
		return c.attempt
	}
	if c.keeps(key) {
		return c.page.Value(key)
	}
	return c.Context.Value(key)
}
