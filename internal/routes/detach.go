package routes

import (
	"context"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"
)

// routeGroups is where Caddy notes which handle blocks have matched.
const routeGroups caddy.CtxKey = "route_group"

// noteNames notes the placeholders that a handler and its matchers ask for.
func (s *Site) noteNames(at step) {
	used, sent := settings(at.handler)
	for _, names := range sent {
		used = append(used, names...)
	}
	for _, route := range at.path {
		used = append(used, placeholders(route.MatcherSets)...)
	}
	s.names = slices.Compact(slices.Sorted(slices.Values(append(s.names, used...))))
}

// Detach implements origin.Site. The copy gets its own replacer, variables,
// route groups and log fields, since Caddy guards none of them.
func (s *Site) Detach(w http.ResponseWriter, r *http.Request) *http.Request {
	client := r.Context()
	server, _ := client.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	repl := caddy.NewReplacer()
	base := caddyhttp.ContextWithIdleTimeouts(context.WithoutCancel(client), nil, nil)
	detached := caddyhttp.PrepareRequest(r.Clone(base), repl, w, server)

	ctx := detached.Context()
	copyContextMap[any](ctx, client, caddyhttp.VarsCtxKey)
	copyContextMap[struct{}](ctx, client, routeGroups)
	if sent, ok := client.Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		sent.Method = http.MethodGet // a HEAD can start a refresh too
		ctx = context.WithValue(ctx, caddyhttp.OriginalRequestCtxKey, sent)
	}
	*detached = *detached.WithContext(ctx) // in place: the replacer holds this address

	old := replacer(r)
	for _, m := range s.maps {
		if ranFor(m, r) {
			_ = m.ServeHTTP(w, detached, nothing) // it only adds itself to the replacer
		}
	}
	for _, name := range append(setNames(old), s.names...) {
		if _, known := repl.Get(name); !known {
			if value, ok := old.Get(name); ok {
				repl.Set(name, value)
			}
		}
	}
	return detached
}

// Rejoin implements origin.Site.
func (*Site) Rejoin(detached *http.Request) func(*http.Request) {
	from, values := replacer(detached), map[string]any{}
	for _, name := range setNames(from) {
		if strings.HasPrefix(name, "http.reverse_proxy.") {
			values[name], _ = from.Get(name)
		}
	}
	return func(r *http.Request) {
		for name, value := range values {
			replacer(r).Set(name, value)
		}
	}
}

var nothing caddyhttp.HandlerFunc = func(http.ResponseWriter, *http.Request) error { return nil }

// ranFor reports whether r's replacer gives what the map would give. A map is
// lazy, so a copy of a request needs the map itself and not its present outputs.
func ranFor(m *maphandler.Handler, r *http.Request) bool {
	old, trial := replacer(r), caddy.NewEmptyReplacer()
	_ = m.ServeHTTP(nil, r.WithContext(context.WithValue(r.Context(), caddy.ReplacerCtxKey, trial)), nothing)
	trial.Map(old.Get)
	for _, name := range m.Destinations {
		want, known := old.GetString(name)
		if got, _ := trial.GetString(name); !known || got != want {
			return false
		}
	}
	return true
}

// setNames lists what handlers and matchers have set in a replacer, such as the
// user and regexp captures. Caddy has no call for it.
func setNames(repl *caddy.Replacer) (names []string) {
	if static := reflect.ValueOf(repl).Elem().FieldByName("static"); static.Kind() == reflect.Map {
		for _, key := range static.MapKeys() {
			names = append(names, key.String())
		}
	}
	return names
}

func copyContextMap[V any](dst, src context.Context, key caddy.CtxKey) {
	to, ok := dst.Value(key).(map[string]V)
	if from, _ := src.Value(key).(map[string]V); ok {
		maps.Copy(to, from)
	}
}
