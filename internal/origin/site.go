package origin

import (
	"cmp"
	"net/http"

	"github.com/respcache/respcache/internal/rules"
)

// Site is what the server knows of the handlers around the cache.
type Site interface {
	// Survey says what those handlers mean for the response to r. It is called
	// on the client's own request, before any fetch for it.
	Survey(w http.ResponseWriter, r *http.Request) Survey

	// ReadsBody reports whether a handler in front will read what is written to
	// w, and so must get the body whole and coded as the origin sent it.
	ReadsBody(w http.ResponseWriter) bool

	// Detach copies a request that has not been fetched yet, for a fetch that
	// may run after its client has gone. w will receive the response.
	Detach(w http.ResponseWriter, r *http.Request) *http.Request

	// Rejoin notes what a fetch has left in such a copy for handlers in front and
	// for the log, and returns what gives that to the client's own request.
	Rejoin(detached *http.Request) func(*http.Request)
}

// Survey is what the handlers around the cache mean for one response.
type Survey struct {
	Limits
	// IfReplaced hold as well where Replaced returns a header.
	IfReplaced Limits
	// Final, if not nil, returns a response's header as the client will get it.
	Final func(r *http.Request, status int, h http.Header) http.Header
	// Replaced, if not nil, returns the header of an upstream response that a
	// handler has replaced with its own, or nil. relayed says that a proxy has
	// passed its upstream's response on.
	Replaced func(r *http.Request, relayed bool) http.Header
}

// Limits says how widely a response can be shared, whatever its header says.
type Limits struct {
	// Refusal, if set, is why it can't be stored at all.
	Refusal rules.Reason
	// Authenticated counts as an Authorization field, and Credential as a field
	// whose name says that it is a credential.
	Authenticated, Credential bool
	// AnonymousOnly says that only a request that anybody could have sent fills the cache.
	AnonymousOnly bool
	// Vary names request fields that handlers behind the cache act on.
	Vary []string
	// Hidden names fields that the origin gets and a look-up can't see.
	Hidden []string
	// RenderedTypes are the content types that are run as templates behind the cache.
	RenderedTypes []string
	// ListsDirectories says that a directory is listed in the order that cookies ask for.
	ListsDirectories bool
}

// Add narrows l by other.
func (l *Limits) Add(other Limits) {
	l.Refusal = cmp.Or(l.Refusal, other.Refusal)
	l.Authenticated = l.Authenticated || other.Authenticated
	l.Credential = l.Credential || other.Credential
	l.AnonymousOnly = l.AnonymousOnly || other.AnonymousOnly
	l.Vary = append(l.Vary, other.Vary...)
	l.Hidden = append(l.Hidden, other.Hidden...)
	l.RenderedTypes = append(l.RenderedTypes, other.RenderedTypes...)
	l.ListsDirectories = l.ListsDirectories || other.ListsDirectories
}

// IsZero reports whether l limits nothing.
func (l *Limits) IsZero() bool {
	return l.Refusal == "" && !l.Authenticated && !l.Credential && !l.AnonymousOnly && !l.ListsDirectories && len(l.Vary)+len(l.Hidden)+len(l.RenderedTypes) == 0
}
