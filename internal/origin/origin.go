// Package origin is what the cache needs from the server that hosts it: the
// handlers behind it, and the facts about a request that net/http lacks.
package origin

import (
	"net/http"

	"github.com/respcache/respcache/internal/rules"
)

// Route is what the server knows of a request on its way to the cache.
type Route struct {
	// URI is the path and query as the client sent them, before any rewrite.
	URI string
	// Forwarded says that the peer is a trusted proxy.
	Forwarded bool
	// Bypass, if set, is why the cache must neither be read nor filled.
	Bypass rules.Reason
	// KeyValues are further texts that tell requests apart.
	KeyValues []string
	// Composer is set if the response may go into a composed page.
	Composer Composer
	// Site is nil where nothing is known of the handlers around the cache.
	Site Site
}

// Composer builds pages from responses, and has the cache keep their bodies in
// a compiled form. Only UseCompiled is about one request.
type Composer interface {
	// Composes reports whether a response is a page that has to be composed.
	Composes(h http.Header) bool
	// Form names the form in which a stored body is wanted, or is empty for the body as it is.
	Form(composed bool, size int64) string
	// Compile turns a body with that Content-Encoding into a form.
	Compile(form, coding string, body []byte) ([]byte, error)
	// UseCompiled says that the response about to be written has its body in that form.
	UseCompiled(size int64)
}

// Result is how a request was answered, as X-Cache spells it.
type Result string

// The ways to answer a request.
const (
	Hit    Result = "HIT"
	Miss   Result = "MISS"
	Stale  Result = "STALE"
	Bypass Result = "BYPASS"
)

// Handler is everything behind the cache.
type Handler interface {
	// Fetch answers r. If uri is not empty, it takes the place of Route.URI
	// for handlers that look at what the client sent. The cache may change r
	// in place, so it must belong to this request alone.
	Fetch(w http.ResponseWriter, r *http.Request, uri string) error

	// StatusOf returns the status that an error from Fetch stands for.
	StatusOf(err error) int

	// Exiting reports whether the server is waiting for its requests to end.
	Exiting() bool

	// User names whom the server has authenticated so far, if anyone.
	User(r *http.Request) string

	// Report is told the result before the response header is written.
	Report(r *http.Request, result Result)
}
