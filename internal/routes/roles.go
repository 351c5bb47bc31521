package routes

import (
	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

// role is what a handler does to a request, as far as is known.
type role int

const (
	// roleEdit changes header fields or the body, or belongs to a plugin.
	roleEdit role = iota
	// roleSilent leaves the response as it is, though it may set variables.
	roleSilent
	roleAuth
	// roleSteer decides what is answered, but may pass the request on.
	roleSteer
	roleRespond
	roleDeny
)

func (r role) answers() bool { return r == roleRespond || r == roleDeny }

func moduleName(handler caddyhttp.MiddlewareHandler) string { return caddy.GetModuleName(handler) }

func roleOf(handler caddyhttp.MiddlewareHandler) role {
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
		if len(h.HandleResponse) > 0 {
			return roleSteer
		}
		return roleRespond
	}
	switch moduleName(handler) {
	case "authentication":
		return roleAuth
	case "rewrite":
		return roleSteer
	case "metrics", "copy_response":
		return roleRespond
	case "vars", "map", "log_append", "tracing", "request_body", "timeouts", "encode", "push", "respcache":
		return roleSilent
	}
	return roleEdit
}

func roleOfStatus(status caddyhttp.WeakString) role {
	switch status {
	case "103":
		return roleEdit
	case "401", "403", "407", "429", "451":
		return roleDeny
	}
	return roleRespond
}
