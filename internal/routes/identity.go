package routes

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

// place is where a directive stands in the HTTP app.
type place struct {
	// trail spells the server's addresses and the matchers on the way. It has
	// nothing that an edit elsewhere shifts, such as a server or group name.
	trail string
	// The directive is the nth of so many with that trail.
	nth, of  int
	inErrors bool
}

// identify returns an identity for each directive. No two are the same.
func identify(all []*analysis) []string {
	uses := map[string]int{}
	for _, a := range all {
		uses[a.Name]++
	}
	identities := make([]string, len(all))
	for i, a := range all {
		switch {
		case a.Name != "" && uses[a.Name] == 1:
			identities[i] = "name:" + a.Name
		case a.place != nil:
			// With the count in it, a twin that is added or removed can't
			// hand its entries to the one that takes its position.
			sum := sha256.Sum256(fmt.Appendf(nil, "%q %d/%d", a.place.trail, a.place.nth, a.place.of))
			identities[i] = fmt.Sprintf("route:%x:%s", sum[:16], a.Name)
		default:
			identities[i] = "random:" + rand.Text()
		}
	}
	return identities
}

// locate gives each directive that it finds in the servers its place.
func locate(servers map[string]*caddyhttp.Server, find func(caddyhttp.MiddlewareHandler) *analysis) {
	l := locator{find: find, twins: map[string][]*place{}}
	for _, name := range slices.Sorted(maps.Keys(servers)) {
		server := servers[name]
		at := place{trail: strings.Join(slices.Sorted(slices.Values(server.Listen)), " ")}
		l.walk(server.Routes, at)
		l.walkErrors(server.Errors, at)
		for name, route := range server.NamedRoutes {
			l.walk(caddyhttp.RouteList{*route}, at.then(fmt.Sprintf("&(%q)", name)))
		}
	}
	for _, twins := range l.twins {
		for i, p := range twins {
			p.nth, p.of = i+1, len(twins)
		}
	}
}

type locator struct {
	find  func(caddyhttp.MiddlewareHandler) *analysis
	twins map[string][]*place // by trail
}

func (l locator) walk(routes caddyhttp.RouteList, outer place) {
	for _, route := range routes {
		at := outer
		// A route without matchers leaves no mark, because the Caddyfile
		// adapter wraps and unwraps such routes as other sites come and go.
		if len(route.MatcherSets) > 0 {
			at = at.then(spellMatcherSets(route.MatcherSets))
		}
		for _, handler := range route.Handlers {
			if sub, ok := handler.(*caddyhttp.Subroute); ok {
				l.walk(sub.Routes, at)
				l.walkErrors(sub.Errors, at)
			} else if a := l.find(handler); a != nil {
				a.place = new(at)
				l.twins[at.trail] = append(l.twins[at.trail], a.place)
			}
		}
	}
}

func (l locator) walkErrors(config *caddyhttp.HTTPErrorConfig, at place) {
	if config != nil {
		at.inErrors = true
		l.walk(config.Routes, at.then("handle_errors"))
	}
}

func (p place) then(step string) place {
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
