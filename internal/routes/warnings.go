package routes

import "slices"

// What a config that loads may still get wrong. docs/configuration.md has a
// row for each.
const (
	WarnUnreachable = "no request reaches this respcache, because an earlier handler answers them all; move respcache into the handle block that answers, or in front of that handler in a route block"
	WarnNoOrigin    = "nothing behind this respcache answers requests; move it into the handle block that does"
	WarnInErrors    = "respcache stores nothing inside handle_errors; remove it there"
	WarnAuthAfter   = "authentication comes after respcache, so nothing that it protects is stored; put it in front of respcache"
	WarnDenyAfter   = "a deny rule comes after respcache, so responses vary by the fields that it reads, or are not stored; put it in front of respcache"
	WarnSplitAfter  = "handlers after respcache are chosen by something outside its key, so responses vary by it or are not stored; give each branch its own respcache, add that to key, or bypass those requests"
	WarnSplitInvoke = "a named route with respcache is invoked from places chosen by something outside its key, so responses vary by it or are not stored; write respcache in each place, or add that to key"
	WarnHeaderUp    = "a header_up after respcache sends something of the client that the cache can't see, so responses are shared less widely; set it with request_header in front of respcache, and name that field in Vary or key"
	WarnNoIdentity  = "this respcache is nested where its route can't be traced, so a reload loses its entries; give it a name of its own"
)

// Warning says that a directive can't do what its author meant.
type Warning struct{ Message, Cause string }

func (a *analysis) warn(message, cause string) {
	if w := (Warning{message, cause}); !slices.Contains(a.warnings, w) {
		a.warnings = append(a.warnings, w)
	}
}

func (a *analysis) checkPlace() {
	switch {
	case a.place == nil && a.Name == "":
		a.warn(WarnNoIdentity, "it has no name")
	case a.place != nil && a.place.inErrors:
		a.warn(WarnInErrors, "error routes bypass the cache")
	case a.listed && len(a.visits) == 0:
		a.warn(WarnUnreachable, "a handler without a matcher comes first")
	}
}
