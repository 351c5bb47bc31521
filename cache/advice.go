package cache

import (
	"slices"
	"strings"
	"time"

	"github.com/respcache/respcache/internal/advice"
	"github.com/respcache/respcache/internal/rules"
)

// Advice names a cookie, a query parameter or a request field that splits a page
// into many entries or keeps it from being stored, and gives the cure.
type Advice = advice.Advice

// Advice returns what the last hour's fetches suggest for all sites, the most frequent first.
func (s *Shared) Advice() []Advice { return s.advice.All(time.Now()) }

// observe tells the advice table of a verdict. It may run beside the origin, so
// it reads the flight's copy of the header and not the request that was sent.
func (x *fetch) observe(v *verdict) {
	f := advice.Fetch{Host: x.q.url.Host, Path: x.q.url.Path, Size: -1}
	var vary []string
	var query string
	switch {
	case v.entry != nil:
		f.Effect, f.Size, vary, query = advice.Splits, contentLength(v.entry), v.entry.Vary, x.q.url.Query
	case v.reason == rules.Cookie:
		f.Effect, vary = advice.NotStored, []string{"Cookie"}
	default:
		return
	}
	key, header := &x.c.opts.Key, x.flight.Header
	// What key names is left out: the operator wants those entries apart.
	f.Inputs = func(yield func(advice.Input) bool) {
		for _, name := range vary {
			if name != "Cookie" && name != acceptEncoding && !slices.Contains(key.Headers, name) &&
				!yield(advice.Input{Kind: advice.Field, Name: name, Value: strings.Join(header[name], ",")}) {
				return
			}
		}
		// Without "=", what looks like a name may be a value.
		for param := range strings.SplitSeq(query, "&") {
			if _, value, ok := strings.Cut(param, "="); ok && !yield(advice.Input{Kind: advice.Parameter, Name: paramName(param), Value: value}) {
				return
			}
		}
		if !slices.Contains(vary, "Cookie") {
			return
		}
		for name, pair := range cookies(header) {
			if _, value, ok := strings.Cut(pair, "="); ok && !slices.Contains(key.Cookies, name) &&
				!yield(advice.Input{Kind: advice.Cookie, Name: name, Value: value}) {
				return
			}
		}
	}
	x.c.shared.advice.Observe(f, time.Now())
}
