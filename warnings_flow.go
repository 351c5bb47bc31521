package respcache

import (
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// maxFlowSteps bounds the work on named routes that invoke one another.
const maxFlowSteps = 100_000

// routeFlow is a server's handlers in the order in which a request meets them,
// with subroutes and named routes written out.
type routeFlow struct {
	server   *caddyhttp.Server
	steps    []flowStep
	invoking map[string]bool
	budget   int
}

type flowStep struct {
	handler caddyhttp.MiddlewareHandler
	// path has the routes around the handler, outermost first.
	path []*flowRoute
	// shadowed says that every request is answered before it gets here.
	shadowed bool
}

// flowRoute is one visit to a route; a named route has one for each invoke.
type flowRoute struct {
	*caddyhttp.Route
	// hasRival says that an earlier route of its group may be taken instead.
	hasRival bool
}

func newRouteFlow(server *caddyhttp.Server) *routeFlow {
	f := &routeFlow{server: server, invoking: map[string]bool{}, budget: maxFlowSteps}
	f.addRoutes(server.Routes, nil, false)
	return f
}

// addRoutes reports whether the routes let no request past.
func (f *routeFlow) addRoutes(routes caddyhttp.RouteList, outer []*flowRoute, shadowed bool) (stopsAll bool) {
	// Of the routes in a group, only the first that matches is taken.
	type group struct{ begun, leaks, exhausted bool }
	groups := map[string]group{}
	for i := range routes {
		route := &routes[i]
		g, always := groups[route.Group], matchesEverything(route.MatcherSets)
		path := append(slices.Clip(outer), &flowRoute{route, g.begun})
		stops := f.addHandlers(route.Handlers, path, shadowed || stopsAll || g.exhausted) || route.Terminal
		if always && stops && !g.leaks {
			stopsAll = true
		}
		if route.Group != "" {
			groups[route.Group] = group{begun: true, leaks: g.leaks || !stops, exhausted: g.exhausted || always}
		}
	}
	return stopsAll
}

func (f *routeFlow) addHandlers(handlers []caddyhttp.MiddlewareHandler, path []*flowRoute, shadowed bool) (stops bool) {
	for _, handler := range handlers {
		if f.budget--; f.budget < 0 {
			break
		}
		var answers bool
		switch h := handler.(type) {
		case *caddyhttp.Subroute:
			// Its error routes carry on with the handlers that follow.
			answers = f.addRoutes(h.Routes, path, shadowed || stops) && h.Errors == nil
		case *caddyhttp.Invoke:
			if route := f.server.NamedRoutes[h.Name]; route != nil && !f.invoking[h.Name] {
				f.invoking[h.Name] = true
				answers = f.addRoutes(caddyhttp.RouteList{*route}, path, shadowed || stops)
				delete(f.invoking, h.Name)
			}
		default:
			f.steps = append(f.steps, flowStep{handler, path, shadowed || stops})
			answers = roleOf(handler).answers()
		}
		stops = stops || answers
	}
	return stops
}

// routesBeyond returns the routes around s that are not also around other.
func (s flowStep) routesBeyond(other flowStep) []*flowRoute {
	n := 0
	for n < len(s.path) && n < len(other.path) && s.path[n] == other.path[n] {
		n++
	}
	return s.path[n:]
}

// canFollow reports whether a request that passed earlier may come to s.
func (s flowStep) canFollow(earlier flowStep) bool {
	for _, left := range earlier.routesBeyond(s) {
		if left.Terminal {
			return false
		}
		for _, entered := range s.routesBeyond(earlier) {
			if left.Group != "" && left.Group == entered.Group || excludeEachOther(left.MatcherSets, entered.MatcherSets) {
				return false
			}
		}
	}
	return true
}

// conditionsBeyond returns what a request that came to other must also match
// to come to s.
func (s flowStep) conditionsBeyond(other flowStep) []caddyhttp.MatcherSets {
	var conditions []caddyhttp.MatcherSets
	for _, route := range s.routesBeyond(other) {
		met := func(r *flowRoute) bool { return spellMatcherSets(r.MatcherSets) == spellMatcherSets(route.MatcherSets) }
		if !matchesEverything(route.MatcherSets) && !slices.ContainsFunc(other.path, met) {
			conditions = append(conditions, route.MatcherSets)
		}
	}
	return conditions
}

func (s flowStep) hasRivalBeyond(other flowStep) bool {
	return slices.ContainsFunc(s.routesBeyond(other), func(r *flowRoute) bool { return r.hasRival })
}

// handlerRole is what a handler does to a request, as far as is known.
type handlerRole int

const (
	roleOther handlerRole = iota
	roleAuth
	// roleSteer changes the response but may pass the request on.
	roleSteer
	roleRespond
	roleDeny
)

func (r handlerRole) answers() bool { return r == roleRespond || r == roleDeny }

func roleOf(handler caddyhttp.MiddlewareHandler) handlerRole {
	switch h := handler.(type) {
	case *caddyhttp.StaticResponse:
		if h.Abort {
			return roleDeny
		}
		return roleOfStatus(h.StatusCode)
	case *caddyhttp.StaticError:
		return roleOfStatus(h.StatusCode)
	case *fileserver.FileServer:
		if h.PassThru {
			return roleSteer
		}
		return roleRespond
	case *reverseproxy.Handler:
		if len(h.HandleResponse) == 0 {
			return roleRespond
		}
		// This is what forward_auth expands to.
		if h.Headers != nil && h.Headers.Request != nil && h.Headers.Request.Set.Get("X-Forwarded-Method") != "" {
			return roleAuth
		}
		return roleSteer
	}
	switch caddy.GetModuleName(handler) {
	case "authentication":
		return roleAuth
	case "rewrite":
		return roleSteer
	case "metrics":
		return roleRespond
	}
	return roleOther
}

func roleOfStatus(status caddyhttp.WeakString) handlerRole {
	switch status {
	case "103":
		return roleOther
	case "401", "403", "407", "429", "451":
		return roleDeny
	}
	return roleRespond
}
