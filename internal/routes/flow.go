package routes

import (
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// maxSteps bounds the work on named routes that invoke one another.
const maxSteps = 100_000

// flow is a server's handlers in the order in which a request meets them,
// with subroutes, named routes and response handlers written out.
type flow struct {
	server   *caddyhttp.Server
	steps    []step
	invoking map[string]bool
	budget   int
}

// step is one handler in a flow.
type step struct {
	handler caddyhttp.MiddlewareHandler
	role    role
	// path has the routes around the handler, outermost first.
	path []*visitedRoute
	// shadowed says that every request is answered before it gets here.
	shadowed bool
}

// visitedRoute is one visit to a route; a named route has one for each invoke.
type visitedRoute struct {
	*caddyhttp.Route
	// rivals are the matchers of the earlier routes of its group, any of which
	// may be taken instead.
	rivals []caddyhttp.MatcherSets
	// response is set if this stands for a handle_response block, which only
	// some responses enter.
	response *caddyhttp.ResponseHandler
}

func newFlow(server *caddyhttp.Server) *flow {
	f := &flow{server: server, invoking: map[string]bool{}, budget: maxSteps}
	f.addRoutes(server.Routes, nil, false)
	return f
}

// addRoutes reports whether the routes let no request past.
func (f *flow) addRoutes(routes caddyhttp.RouteList, outer []*visitedRoute, shadowed bool) (stopsAll bool) {
	// Of the routes in a group, only the first that matches is taken.
	type group struct {
		earlier          []caddyhttp.MatcherSets
		leaks, exhausted bool
	}
	groups := map[string]group{}
	for i := range routes {
		route := &routes[i]
		g, always := groups[route.Group], matchesEverything(route.MatcherSets)
		path := append(slices.Clip(outer), &visitedRoute{Route: route, rivals: slices.Clip(g.earlier)})
		stops := f.addHandlers(route.Handlers, path, shadowed || stopsAll || g.exhausted) || route.Terminal
		if always && stops && !g.leaks {
			stopsAll = true
		}
		if route.Group != "" {
			groups[route.Group] = group{append(g.earlier, route.MatcherSets), g.leaks || !stops, g.exhausted || always}
		}
	}
	return stopsAll
}

func (f *flow) addHandlers(handlers []caddyhttp.MiddlewareHandler, path []*visitedRoute, shadowed bool) (stops bool) {
	for _, handler := range handlers {
		f.budget--
		if f.budget < 0 {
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
			answers = f.addStep(step{handler, roleOf(handler), path, shadowed || stops})
		}
		stops = stops || answers
	}
	return stops
}

// addStep adds a handler and its handle_response blocks, and reports whether it
// lets no request past.
func (f *flow) addStep(s step) (answers bool) {
	at := len(f.steps)
	f.steps = append(f.steps, s)
	_, proxies := s.handler.(*reverseproxy.Handler)
	blocks := responseHandlers(s.handler)
	for i := range blocks {
		block := &blocks[i]
		path := append(slices.Clip(s.path), &visitedRoute{Route: new(caddyhttp.Route), response: block})
		if stops := f.addRoutes(block.Routes, path, s.shadowed); stops || !proxies || len(block.Routes) == 0 {
			continue
		}
		// A proxy that lets the request go on after a 2xx has only asked for permission.
		if block.Match == nil || len(block.Match.Headers) == 0 && block.Match.Match(200, nil) {
			f.steps[at].role = roleAuth
		}
	}
	return f.steps[at].role.answers()
}

func responseHandlers(handler caddyhttp.MiddlewareHandler) []caddyhttp.ResponseHandler {
	switch h := handler.(type) {
	case *reverseproxy.Handler:
		return h.HandleResponse
	case *intercept.Intercept:
		return h.HandleResponse
	}
	return nil
}

// routesBeyond returns the routes around s that are not also around other.
func (s step) routesBeyond(other step) []*visitedRoute {
	n := 0
	for n < len(s.path) && n < len(other.path) && s.path[n] == other.path[n] {
		n++
	}
	return s.path[n:]
}

// canFollow reports whether a request that passed earlier may come to s.
func (s step) canFollow(earlier step) bool {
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
func (s step) conditionsBeyond(other step) []caddyhttp.MatcherSets {
	var conditions []caddyhttp.MatcherSets
	for _, route := range s.routesBeyond(other) {
		met := func(r *visitedRoute) bool {
			return spellMatcherSets(r.MatcherSets) == spellMatcherSets(route.MatcherSets)
		}
		if !matchesEverything(route.MatcherSets) && !slices.ContainsFunc(other.path, met) {
			conditions = append(conditions, route.MatcherSets)
		}
	}
	return conditions
}

// rivalsBeyond returns what a request that came to other must not match to come to s.
func (s step) rivalsBeyond(other step) []caddyhttp.MatcherSets {
	var rivals []caddyhttp.MatcherSets
	for _, route := range s.routesBeyond(other) {
		rivals = append(rivals, route.rivals...)
	}
	return rivals
}

// responseBeyond returns the handle_response block that s is in and other is not, if any.
func (s step) responseBeyond(other step) *caddyhttp.ResponseHandler {
	for _, route := range s.routesBeyond(other) {
		if route.response != nil {
			return route.response
		}
	}
	return nil
}
