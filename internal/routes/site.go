package routes

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
)

// afterUpstream is in the context of a request that has passed a handle_response
// block, which is how forward_auth lets one in.
const afterUpstream caddy.CtxKey = "reverse_proxy_handle_response_context"

// Site answers the cache's questions about the handlers around one directive.
// It does not change once Analyse has returned it.
type Site struct {
	// behind has a list for each way to the directive, in the order of the routes.
	behind   [][]skipped
	deferred deferredOps
	// intercepted are the header operations of intercept blocks in front.
	intercepted []*headers.RespHeaderOps
	maps        []*maphandler.Handler
	// plainFront says that no handler in front can read a body.
	plainFront bool
	// certificateInFront says that the client's certificate is passed on in a
	// request field, and nonceInFront that the request's ID is a nonce in a policy.
	certificateInFront, nonceInFront bool
	// guards spells what limits sharing from in front, for digest.
	guards []string
	// names are the placeholders that a fetch may ask for.
	names []string
}

func (s *Site) addBehind(handlers []skipped) {
	for len(handlers) > 0 {
		if h := handlers[len(handlers)-1]; h.replaces || !h.limits.IsZero() {
			s.behind = append(s.behind, handlers)
			return
		}
		handlers = handlers[:len(handlers)-1]
	}
}

// digest changes a directive's identity along with its limits, so that what was
// stored without them is not served past them. It is empty if there are none.
func (s *Site) digest() string {
	spelled := slices.Clone(s.guards)
	for _, h := range slices.Concat(s.behind...) {
		if l := h.limits; l.Refusal != "" || l.Authenticated || len(l.Vary)+len(l.RenderedTypes) > 0 {
			when := spellMatcherSets(slices.Concat(h.when...))
			spelled = append(spelled, fmt.Sprintf("%s %t %q %q %s", l.Refusal, l.Authenticated, slices.Sorted(slices.Values(l.Vary)), l.RenderedTypes, when))
		}
	}
	if len(spelled) == 0 {
		return ""
	}
	sum := sha256.Sum256([]byte(strings.Join(spelled, "\n")))
	return fmt.Sprintf(":%x", sum[:8])
}

// Survey implements origin.Site.
func (s *Site) Survey(w http.ResponseWriter, r *http.Request) origin.Survey {
	var found origin.Survey
	for _, handlers := range s.behind {
		for _, h := range handlers {
			if !mayMatch(h.when, r) {
				continue
			}
			if h.ifReplaced {
				found.IfReplaced.Add(h.limits)
			} else {
				found.Add(h.limits)
			}
			if h.replaces {
				found.Replaced = replacedHeader
			}
			if h.last {
				break
			}
		}
	}
	ctx := r.Context()
	fromProxy, _ := caddyhttp.GetVar(ctx, caddyhttp.TrustedProxyVarKey).(bool)
	// A user on the local network is often within trusted_proxies too.
	fromProxy = fromProxy && (!s.certificateInFront || len(r.Header["X-Forwarded-For"]) > 0)
	if ctx.Value(afterUpstream) != nil || r.TLS != nil && len(r.TLS.PeerCertificates) > 0 && !fromProxy {
		found.Authenticated = true
	}
	if ops, known := s.pendingOps(w); !known {
		found.Refusal = rules.OutsideKey
	} else if len(ops) > 0 {
		found.Final = ops.apply
	}
	return found
}

func mayMatch(conditions []caddyhttp.MatcherSets, r *http.Request) bool {
	for _, sets := range conditions {
		if matched, err := sets.AnyMatchWithError(r); !matched && err == nil {
			return false
		}
	}
	return true
}

// replacedHeader returns what an upstream said of caching, if handle_response
// or intercept has put another response in the place of its own.
func replacedHeader(r *http.Request, relayed bool) http.Header {
	repl := replacer(r)
	var h http.Header
	for _, handler := range []string{"http.reverse_proxy.", "http.intercept."} {
		if _, ran := repl.Get(handler + "status_code"); !ran || relayed && handler == "http.reverse_proxy." {
			continue
		}
		if h == nil {
			h = http.Header{}
		}
		for _, field := range rules.PolicyFields {
			if value, ok := repl.GetString(handler + "header." + field); ok {
				h.Add(field, value)
			}
		}
	}
	return h
}

func replacer(r *http.Request) *caddy.Replacer {
	if repl, ok := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer); ok {
		return repl
	}
	return caddy.NewReplacer()
}

var _ origin.Site = (*Site)(nil)
