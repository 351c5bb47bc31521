package respcache

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/respcache/respcache/internal/origin"
)

const (
	statusPlaceholder = "http.respcache.status"
	accessLogField    = "respcache"
	// routeGroups is where Caddy notes which handle blocks have matched.
	routeGroups caddy.CtxKey = "route_group"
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

// Detach gives the copy its own replacer, variables, route groups and log
// fields, since Caddy guards none of them.
func (nextHandler) Detach(w http.ResponseWriter, r *http.Request) *http.Request {
	client := r.Context()
	server, _ := client.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	repl := caddy.NewReplacer()
	base := caddyhttp.ContextWithIdleTimeouts(context.WithoutCancel(client), nil, nil)
	detached := caddyhttp.PrepareRequest(r.Clone(base), repl, w, server)

	ctx := detached.Context()
	copyContextMap[any](ctx, client, caddyhttp.VarsCtxKey)
	copyContextMap[struct{}](ctx, client, routeGroups)
	if old, ok := client.Value(caddy.ReplacerCtxKey).(*caddy.Replacer); ok {
		// Regexp captures and map outputs can't be listed, only asked for.
		// WithoutFile is the one way to a copy of the list of providers.
		repl.Map(old.WithoutFile().Get)
	}
	if sent, ok := client.Value(caddyhttp.OriginalRequestCtxKey).(http.Request); ok {
		sent.Method = http.MethodGet // a HEAD can start a refresh too
		ctx = context.WithValue(ctx, caddyhttp.OriginalRequestCtxKey, sent)
	}
	*detached = *detached.WithContext(ctx) // in place: the replacer holds this address
	return detached
}

func copyContextMap[V any](dst, src context.Context, key caddy.CtxKey) {
	to, ok := dst.Value(key).(map[string]V)
	if from, _ := src.Value(key).(map[string]V); ok {
		maps.Copy(to, from)
	}
}

func (nextHandler) Failed(err error) bool {
	handlerErr, ok := errors.AsType[caddyhttp.HandlerError](err)
	return !ok || handlerErr.StatusCode == 0 || handlerErr.StatusCode >= http.StatusInternalServerError
}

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
