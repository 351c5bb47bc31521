package respcache

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// What a config that loads may still get wrong. docs/configuration.md has a
// row for each.
const (
	warnUnreachable = "no request reaches this respcache, because an earlier handler answers them all; move respcache into the handle block that answers, or in front of that handler in a route block"
	warnNoOrigin    = "nothing behind this respcache answers requests; move it into the handle block that does"
	warnInErrors    = "respcache stores nothing inside handle_errors; remove it there"
	warnAuthAfter   = "authentication comes after respcache, so hits skip it; put it in front of respcache"
	warnDenyAfter   = "a deny rule comes after respcache, so hits skip it; put it in front of respcache"
	warnSplitAfter  = "handlers after respcache are chosen by something outside its key, so one's response can be served in place of another's; give each branch its own respcache, add that to key, or bypass those requests"
	warnSplitInvoke = "a named route with respcache is invoked from places chosen by something outside its key, and they share entries; write respcache in each place, or add that to key"
	warnHeaderUp    = "a header_up after respcache sends something of the client that the cache can't see, so Vary on it can't keep clients apart; set it with request_header in front of respcache"
	warnObjectSize  = "max_object_size is more than the store can hold; lower it or raise max_size"
	warnNoIdentity  = "this respcache is nested where its route can't be traced, so a reload loses its entries; give it a name of its own"
)

type configWarning struct {
	message   string
	directive string
	cause     string
}

// warnings lists the handlers that can't do what their author meant.
func (a *App) warnings(servers map[string]*caddyhttp.Server, places map[*Handler]handlerPlace) []configWarning {
	var found []configWarning
	warn := func(h *Handler, message, cause string) {
		w := configWarning{message, cmp.Or(h.Name, places[h].trail), cause}
		if !slices.Contains(found, w) {
			found = append(found, w)
		}
	}

	for _, h := range a.handlers {
		if place, ok := places[h]; !ok && h.Name == "" {
			warn(h, warnNoIdentity, "it has no name")
		} else if place.inErrors {
			warn(h, warnInErrors, "error routes bypass the cache")
		}
		id, largest := storeIDOf(h.store), cmp.Or(h.MaxObjectSize, defaultMaxObjectSize)
		if store, ok := a.stores[id].module.(interface{ capacity() Size }); ok && largest > store.capacity() {
			warn(h, warnObjectSize, fmt.Sprintf("max_object_size is %s and the %s holds %s", largest.exact(), id, store.capacity().exact()))
		}
	}

	for _, name := range slices.Sorted(maps.Keys(servers)) {
		flow := newRouteFlow(servers[name])
		reached := map[*Handler][]flowStep{}
		for i, step := range flow.steps {
			if h, ok := step.handler.(*Handler); ok && !step.shadowed {
				reached[h] = append(reached[h], step)
				inspectBehind(h, step, flow.steps[i+1:], warn)
			}
		}
		for _, step := range flow.steps {
			if h, ok := step.handler.(*Handler); ok {
				if len(reached[h]) == 0 {
					warn(h, warnUnreachable, "a handler without a matcher comes first")
				} else if inputs := splitBetween(h, reached[h]); inputs != "" {
					warn(h, warnSplitInvoke, inputs)
				}
			}
		}
	}
	return found
}

// inspectBehind looks at the handlers that a miss can run and a hit skips.
func inspectBehind(h *Handler, at flowStep, later []flowStep, warn func(h *Handler, message, cause string)) {
	origin := false
	for _, step := range later {
		if !step.canFollow(at) {
			continue
		}
		origin = true
		conditions := step.conditionsBeyond(at)
		if slices.ContainsFunc(conditions, h.bypasses) {
			continue
		}
		if fields := valueOf(h.Key).hiddenFields(step.handler); fields != "" && roleOf(step.handler) != roleAuth {
			warn(h, warnHeaderUp, fields)
		}
		name, inputs := caddy.GetModuleName(step.handler), h.inputsOutsideKey(conditions)
		switch role := roleOf(step.handler); {
		case role == roleAuth:
			warn(h, warnAuthAfter, name)
		case role == roleDeny && len(conditions) > 0:
			warn(h, warnDenyAfter, name)
		case role != roleOther && inputs != "":
			warn(h, warnSplitAfter, name+" depends on "+inputs)
		case role.answers() && len(conditions) == 0 && !step.hasRivalBeyond(at):
			return
		}
	}
	if !origin && h.PurgeMethod == nil {
		warn(h, warnNoOrigin, "no handler follows it")
	}
}

// splitBetween names what, outside the key, decides between the places from
// which one handler is reached.
func splitBetween(h *Handler, visits []flowStep) string {
	var conditions []caddyhttp.MatcherSets
	for i := 1; i < len(visits); i++ {
		conditions = slices.Concat(conditions, visits[i].conditionsBeyond(visits[0]), visits[0].conditionsBeyond(visits[i]))
	}
	return h.inputsOutsideKey(slices.DeleteFunc(conditions, h.bypasses))
}

// bypasses reports whether every request that meets the condition is known to
// go around the cache.
func (h *Handler) bypasses(condition caddyhttp.MatcherSets) bool {
	for _, set := range condition {
		implied := func(bypass caddyhttp.MatcherSet) bool { return impliesMatchers(set, bypass) }
		if !slices.ContainsFunc(set, matchesOnlyUncached) && !slices.ContainsFunc(h.bypass, implied) {
			return false
		}
	}
	return true
}

func (h *Handler) inputsOutsideKey(conditions []caddyhttp.MatcherSets) string {
	var inputs []string
	for _, sets := range conditions {
		inputs = append(inputs, valueOf(h.Key).outside(sets)...)
	}
	slices.Sort(inputs)
	return strings.Join(slices.Compact(inputs), ", ")
}
