package respcache

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
)

// ServeHTTP answers r from the cache, or from next.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	core, err := h.core()
	if err != nil {
		// The config is failing to start. Until Caddy drops it, nothing may be
		// cached or acknowledged as purged.
		if h.PurgeMethod.handles(r) {
			audit{via: "method", r: r}.refused(http.StatusServiceUnavailable, err)
			return caddyhttp.Error(http.StatusServiceUnavailable, err)
		}
		return next.ServeHTTP(w, r)
	}
	route, err := h.route(r)
	if err != nil {
		return err
	}
	if route.Bypass != rules.ErrorRoute && h.PurgeMethod.handles(r) {
		return h.PurgeMethod.serve(w, r)
	}
	// A func fits in an interface without an allocation, and next nearly always is one.
	behind, ok := next.(caddyhttp.HandlerFunc)
	if !ok {
		behind = next.ServeHTTP
	}
	if h.esi != nil {
		return h.serveESI(core, w, r, route, nextHandler(behind))
	}
	return core.Serve(w, r, route, nextHandler(behind))
}

// route gathers what Caddy knows of the request.
func (h *Handler) route(r *http.Request) (origin.Route, error) {
	ctx := r.Context()
	route := origin.Route{URI: sentTarget(r), Site: h.site}
	route.Forwarded, _ = caddyhttp.GetVar(ctx, caddyhttp.TrustedProxyVarKey).(bool)
	var known bool
	if route.KeyValues, known = h.Key.values(r); !known {
		route.Bypass = rules.UnknownValue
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

// sentTarget returns the path and query as the client sent them, before any rewrite.
func sentTarget(r *http.Request) string {
	target, u := r.RequestURI, r.URL
	if original, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		target, u = original.RequestURI, original.URL
	}
	if strings.HasPrefix(target, "/") {
		return target
	}
	return u.RequestURI()
}

const (
	statusPlaceholder = "http.respcache.status"
	accessLogField    = "respcache"
)

// nextHandler is the rest of Caddy's chain, as the cache's origin.
type nextHandler caddyhttp.HandlerFunc

func (next nextHandler) Fetch(w http.ResponseWriter, r *http.Request, uri string) error {
	if uri != "" {
		// FastCGI takes REQUEST_URI from the original request. The cache undoes this change.
		if sent, ok := r.Context().Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
			u := *sent.URL
			_, u.RawQuery, _ = strings.Cut(uri, "?")
			sent.URL, sent.RequestURI = &u, uri
			*r = *r.WithContext(context.WithValue(r.Context(), caddyhttp.OriginalRequestCtxKey, sent))
		}
	}
	return next(w, r)
}

func (nextHandler) StatusOf(err error) int {
	handlerErr, _ := errors.AsType[caddyhttp.HandlerError](err)
	return cmp.Or(handlerErr.StatusCode, http.StatusInternalServerError)
}

func (nextHandler) Exiting() bool { return caddy.Exiting() }

func (nextHandler) User(r *http.Request) string {
	repl, ok := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	if !ok {
		return ""
	}
	user, _ := repl.GetString("http.auth.user.id")
	return user
}

func hitPlaceholder(key string) (any, bool) {
	if key != statusPlaceholder {
		return nil, false
	}
	return string(origin.Hit), true
}

func (nextHandler) Report(r *http.Request, result origin.Result) {
	ctx := r.Context()
	if repl, ok := ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer); ok {
		if result == origin.Hit {
			repl.Map(hitPlaceholder) // Set would allocate the replacer's first map group
		} else {
			repl.Set(statusPlaceholder, string(result))
		}
	}
	if server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server); ok && server.Logs != nil {
		if fields, ok := ctx.Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields); ok {
			fields.Set(zap.String(accessLogField, string(result)))
		}
	}
}
