package routes

import (
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/intercept"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"
)

// Which handlers in front have run for a request can't be told from their
// matchers, since it may have been rewritten since. But each that will act on
// the response has wrapped the ResponseWriter, so that is where we look.

// noteFront notes the handlers that can come before the directive at steps[at].
func (s *Site) noteFront(steps []step, at int) {
	intercepts := map[*caddyhttp.ResponseHandler]bool{}
	for _, earlier := range steps[:at] {
		if earlier.shadowed || !steps[at].canFollow(earlier) {
			continue
		}
		if name := moduleName(earlier.handler); earlier.role == roleEdit && name != "headers" || name == "respcache" {
			s.plainFront = false
		}
		if earlier.role == roleAuth && moduleName(earlier.handler) == "reverse_proxy" {
			s.guards = append(s.guards, "forward_auth")
		}
		switch h := earlier.handler.(type) {
		case *maphandler.Handler:
			s.maps = append(s.maps, h)
			s.noteNames(earlier)
		case *intercept.Intercept:
			for i := range h.HandleResponse {
				intercepts[&h.HandleResponse[i]] = true
			}
		case *headers.Handler:
			s.noteNames(earlier)
			s.noteFields(h)
			// These run once the cache has returned, so their own matchers are taken to hold.
			if block := earlier.responseBeyond(steps[at]); intercepts[block] && h.Response != nil {
				s.intercepted = append(s.intercepted, &headers.RespHeaderOps{HeaderOps: h.Response.HeaderOps, Require: block.Match})
			}
		}
	}
}

const requestID = "http.request.uuid"

func (s *Site) noteFields(h *headers.Handler) {
	isCertificate := func(name string) bool { return strings.HasPrefix(name, "http.request.tls.client.") }
	s.certificateInFront = s.certificateInFront || slices.ContainsFunc(placeholders(h.Request), isCertificate)
	if h.Response == nil || h.Response.HeaderOps == nil {
		return
	}
	for _, fields := range []http.Header{h.Response.Set, h.Response.Add} {
		for _, name := range slices.Sorted(maps.Keys(fields)) {
			switch value := strings.Join(fields[name], ","); http.CanonicalHeaderKey(name) {
			case "Content-Security-Policy":
				s.nonceInFront = s.nonceInFront || strings.Contains(value, requestID)
			case "Cache-Control", "Vary":
				if (h.Response.Deferred || h.Response.Require != nil) && !strings.Contains(value, "max-age") {
					s.guards = append(s.guards, value)
				}
			}
		}
	}
}

// deferredOps holds every response header operation of a config, by the
// address that Caddy's wrapper has of it.
type deferredOps map[uintptr]*headers.RespHeaderOps

func (d deferredOps) add(steps []step) {
	for _, s := range steps {
		if h, ok := s.handler.(*headers.Handler); ok && h.Response != nil {
			d[reflect.ValueOf(h.Response.HeaderOps).Pointer()] = h.Response
		}
	}
}

// headerOps are operations in the order in which they will be applied.
type headerOps []*headers.RespHeaderOps

var headersPackage = reflect.TypeFor[headers.Handler]().PkgPath()

// pendingOps returns the operations that wait for w's header to be written.
func (s *Site) pendingOps(w http.ResponseWriter) (ops headerOps, known bool) {
	ops = slices.Clip(s.intercepted)
	for ; w != nil; w = unwrap(w) {
		if packageOf(w) != headersPackage {
			continue
		}
		field := reflect.Indirect(reflect.ValueOf(w)).FieldByName("headerOps")
		if field.Kind() != reflect.Pointer || s.deferred[field.Pointer()] == nil {
			return nil, false
		}
		ops = append(ops, s.deferred[field.Pointer()])
	}
	return ops, true
}

// apply returns h as the client will get it.
func (ops headerOps) apply(r *http.Request, status int, h http.Header) http.Header {
	h = h.Clone()
	for _, op := range ops {
		if op.Require == nil || op.Require.Match(status, h) {
			op.ApplyTo(h, replacer(r))
		}
	}
	return h
}

// Packages whose ResponseWriters pass a body on without reading it, recorders aside.
var transparent = []string{
	"github.com/caddyserver/caddy/v2/", "net/http", "golang.org/x/net/", "github.com/quic-go/", "github.com/felixge/httpsnoop",
	"github.com/respcache/respcache/internal/esi",
}

// ReadsBody implements origin.Site.
func (s *Site) ReadsBody(w http.ResponseWriter) bool {
	for ; w != nil && !s.plainFront; w = unwrap(w) {
		if recorder, ok := w.(caddyhttp.ResponseRecorder); ok && recorder.Buffer() != nil {
			return true
		}
		pkg := packageOf(w)
		// Tracing's wrapper is of a type with no name, and so with no package.
		if pkg != "" && !slices.ContainsFunc(transparent, func(prefix string) bool { return strings.HasPrefix(pkg, prefix) }) {
			return true
		}
	}
	return false
}

func packageOf(w http.ResponseWriter) string {
	t := reflect.TypeOf(w)
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t.PkgPath()
}

func unwrap(w http.ResponseWriter) http.ResponseWriter {
	if wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter }); ok {
		return wrapper.Unwrap()
	}
	return nil
}
