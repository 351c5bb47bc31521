package cache

import (
	"net/http"
	"strings"

	"github.com/respcache/respcache/internal/origin"
)

// Handler returns a handler that answers from the cache when it can, and from
// next otherwise. Put authentication in front of it, never in next.
func (c *Cache) Handler(next http.Handler) http.Handler {
	behind := &plainOrigin{next}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		route := origin.Route{URI: r.RequestURI}
		if !strings.HasPrefix(route.URI, "/") {
			route.URI = r.URL.RequestURI()
		}
		// A fetch changes the request in place, which a net/http handler may not.
		_ = c.Serve(w, r.Clone(r.Context()), route, behind) // plainOrigin returns no errors
	})
}

type plainOrigin struct{ next http.Handler }

func (p *plainOrigin) Fetch(w http.ResponseWriter, r *http.Request, _ string) error {
	p.next.ServeHTTP(w, r)
	if _, recording := w.(*recorder); recording {
		w.WriteHeader(http.StatusOK) // in net/http, saying nothing is a response too
	}
	return nil
}

func (*plainOrigin) Exiting() bool                       { return false }
func (*plainOrigin) StatusOf(error) int                  { return http.StatusInternalServerError }
func (*plainOrigin) User(*http.Request) string           { return "" }
func (*plainOrigin) Report(*http.Request, origin.Result) {}
