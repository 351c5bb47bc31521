package respcache

import (
	"context"
	"errors"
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
