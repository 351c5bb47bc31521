package respcache

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// handlerPlace is where a handler stands in the HTTP app.
type handlerPlace struct {
	// trail spells the server's addresses and the matchers on the way. It has
	// nothing that an edit elsewhere shifts, such as a server or group name.
	trail string
	// The handler is the nth of so many with that trail.
	nth, of  int
	inErrors bool
}

// identifyHandlers gives each handler the identity that its keys start with.
// No two are the same.
func identifyHandlers(handlers []*Handler, places map[*Handler]handlerPlace) map[*Handler]string {
	uses := map[string]int{}
	for _, h := range handlers {
		uses[h.Name]++
	}
	identities := make(map[*Handler]string, len(handlers))
	for _, h := range handlers {
		place, found := places[h]
		switch {
		case h.Name != "" && uses[h.Name] == 1:
			identities[h] = "name:" + h.Name
		case found:
			// With the count in it, a twin that is added or removed can't
			// hand its entries to the one that takes its position.
			sum := sha256.Sum256(fmt.Appendf(nil, "%q %d/%d", place.trail, place.nth, place.of))
			identities[h] = fmt.Sprintf("route:%x:%s", sum[:16], h.Name)
		default:
			identities[h] = "random:" + rand.Text()
		}
	}
	return identities
}

// locateHandlers finds the respcache handlers in provisioned servers.
func locateHandlers(servers map[string]*caddyhttp.Server) map[*Handler]handlerPlace {
	l := locator{places: map[*Handler]handlerPlace{}, twins: map[string]int{}}
	for _, name := range slices.Sorted(maps.Keys(servers)) {
		server := servers[name]
		at := handlerPlace{trail: strings.Join(slices.Sorted(slices.Values(server.Listen)), " ")}
		l.walk(server.Routes, at)
		l.walkErrors(server.Errors, at)
		for name, route := range server.NamedRoutes {
			l.walk(caddyhttp.RouteList{*route}, at.then(fmt.Sprintf("&(%q)", name)))
		}
	}
	for h, place := range l.places {
		place.of = l.twins[place.trail]
		l.places[h] = place
	}
	return l.places
}

type locator struct {
	places map[*Handler]handlerPlace
	twins  map[string]int
}

func (l locator) walk(routes caddyhttp.RouteList, outer handlerPlace) {
	for _, route := range routes {
		at := outer
		// A route without matchers leaves no mark, because the Caddyfile
		// adapter wraps and unwraps such routes as other sites come and go.
		if len(route.MatcherSets) > 0 {
			at = at.then(spellMatcherSets(route.MatcherSets))
		}
		for _, handler := range route.Handlers {
			switch handler := handler.(type) {
			case *Handler:
				l.twins[at.trail]++
				at.nth = l.twins[at.trail]
				l.places[handler] = at
			case *caddyhttp.Subroute:
				l.walk(handler.Routes, at)
				l.walkErrors(handler.Errors, at)
			}
		}
	}
}

func (l locator) walkErrors(config *caddyhttp.HTTPErrorConfig, at handlerPlace) {
	if config != nil {
		at.inErrors = true
		l.walk(config.Routes, at.then("handle_errors"))
	}
}

func (p handlerPlace) then(step string) handlerPlace {
	p.trail += " > " + step
	return p
}

// spellMatcherSets sorts throughout, since Caddy loads a set in map order.
func spellMatcherSets(sets []caddyhttp.MatcherSet) string {
	spelled := make([]string, len(sets))
	for i, set := range sets {
		matchers := make([]string, len(set))
		for j, matcher := range set {
			matchers[j] = spellMatcher(matcher)
		}
		slices.Sort(matchers)
		spelled[i] = strings.Join(matchers, " and ")
	}
	slices.Sort(spelled)
	return strings.Join(spelled, " or ")
}

// spellMatcher spells a provisioned matcher, whose raw JSON Caddy has dropped.
// Where that loses detail, the ordinal still keeps handlers apart.
func spellMatcher(matcher any) string {
	name, settings := caddy.GetModuleName(matcher), matcher
	switch m := matcher.(type) {
	case *caddyhttp.MatchNot:
		return "not (" + spellMatcherSets(m.MatcherSets) + ")"
	case *caddyhttp.MatchExpression:
		settings = m.Expr
	case *caddyhttp.MatchHost:
		settings = slices.Sorted(slices.Values(*m))
	}
	spelled, err := json.Marshal(settings)
	if err != nil {
		return name
	}
	return name + " " + string(spelled)
}
