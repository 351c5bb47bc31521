package respcache

import (
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
)

// ServeHTTP answers r from the cache, or from next.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	core, err := h.core()
	if err != nil {
		// The config is failing to start. Until Caddy drops it, nothing may be
		// cached or acknowledged as purged.
		if h.PurgeMethod != nil && h.PurgeMethod.handles(r) {
			return caddyhttp.Error(http.StatusServiceUnavailable, err)
		}
		return next.ServeHTTP(w, r)
	}
	route, err := h.route(r)
	if err != nil {
		return err
	}
	if h.PurgeMethod != nil && route.Bypass != rules.ErrorRoute && h.PurgeMethod.handles(r) {
		return h.PurgeMethod.serve(w, r)
	}
	// A func fits in an interface without an allocation, and next nearly always is one.
	behind, ok := next.(caddyhttp.HandlerFunc)
	if !ok {
		behind = next.ServeHTTP
	}
	return core.Serve(w, r, route, nextHandler(behind))
}

// route gathers what Caddy knows of the request.
func (h *Handler) route(r *http.Request) (origin.Route, error) {
	ctx := r.Context()
	var route origin.Route
	route.Forwarded, _ = caddyhttp.GetVar(ctx, caddyhttp.TrustedProxyVarKey).(bool)
	if sent, ok := ctx.Value(caddyhttp.OriginalRequestCtxKey).(http.Request); !ok {
		route.URI = r.URL.RequestURI()
	} else if route.URI = sent.RequestURI; !strings.HasPrefix(route.URI, "/") {
		route.URI = sent.URL.RequestURI()
	}

	if ctx.Value(caddyhttp.ErrorCtxKey) != nil {
		route.Bypass = rules.ErrorRoute
	} else if len(h.bypass) > 0 {
		matched, err := h.bypass.AnyMatchWithError(r)
		if err != nil {
			return route, err
		}
		if matched {
			route.Bypass = rules.Matcher
		}
	}
	return route, nil
}

var _ caddyhttp.MiddlewareHandler = (*Handler)(nil)
