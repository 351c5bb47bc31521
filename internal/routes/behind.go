package routes

import (
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/fileserver"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy/fastcgi"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/templates"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
)

// Nearly every proxy sends these, and few origins vary on them.
var routineField = regexp.MustCompile(`^(?:Host|Forwarded|X-Real-Ip|X-Forwarded-(?:For|Host|Port|Proto|Scheme|Ssl)|X-Request-Id)$`)

// skipped is a handler that a miss can run and a hit skips.
type skipped struct {
	// when matches every request that can reach the handler, and perhaps others.
	when []caddyhttp.MatcherSets
	// last says that the handler answers all the requests that when matches.
	last   bool
	limits origin.Limits
	// replaces says that the handler may answer in place of its upstream.
	replaces bool
	// ifReplaced says that the handler runs only where the upstream's response is not passed on.
	ifReplaced bool
}

// visit studies one way to the directive, which is steps[at].
func (a *analysis) visit(steps []step, at int) {
	a.listed = true
	if steps[at].shadowed {
		return
	}
	rd := reader{key: a.Key, bypasses: a.bypasses, steps: steps, cache: at, here: at, following: map[string]bool{}}
	if a.visits = append(a.visits, rd); len(a.visits) == 1 {
		a.site.plainFront = true
	}
	a.site.noteFront(steps, at)

	var behind []skipped
	followed, rewritten := false, false
	for i := at + 1; i < len(steps); i++ {
		s := steps[i]
		if !s.canFollow(steps[at]) {
			continue
		}
		followed = true
		conditions := s.conditionsBeyond(steps[at])
		if slices.ContainsFunc(conditions, a.bypasses) {
			continue
		}
		a.site.noteNames(s)
		next := skipped{replaces: len(responseHandlers(s.handler)) > 0}
		if s.role != roleSilent {
			next.limits = a.limits(rd.at(i))
		} else if slices.ContainsFunc(s.routesBeyond(steps[at]), func(r *visitedRoute) bool { return r.Group != "" }) {
			depend(&next.limits, rd.conditions(conditions)) // taking this route keeps a request from the rest of its group
		}
		if block := s.responseBeyond(steps[at]); block != nil {
			next.limits.AnonymousOnly = moduleName(s.handler) == "reverse_proxy"
			next.ifReplaced = !slices.ContainsFunc(steps[at:], func(other step) bool {
				name := moduleName(other.handler)
				return (name == "reverse_proxy" || name == "copy_response") && other.responseBeyond(steps[at]) == block
			})
		}
		next.last = s.role.answers() && len(s.rivalsBeyond(steps[at])) == 0 && s.responseBeyond(steps[at]) == nil
		for _, sets := range conditions {
			part, whole := testablePart(sets)
			next.last = next.last && whole && !rewritten
			if !rewritten {
				next.when = append(next.when, part)
			}
		}
		behind = append(behind, next)
		if next.last && len(conditions) == 0 {
			break
		}
		rewritten = rewritten || moduleName(s.handler) == "rewrite" && s.responseBeyond(steps[at]) == nil
	}
	if !followed && !a.AcceptsPurges {
		a.warn(WarnNoOrigin, "no handler follows it")
	}
	a.site.addBehind(behind)
}

// limits works out how widely a response that passed the handler here can be shared.
func (a *analysis) limits(rd reader) (l origin.Limits) {
	s := rd.steps[rd.here]
	name, conditions := moduleName(s.handler), s.conditionsBeyond(rd.steps[rd.cache])
	chosenBy := rd.conditions(conditions)
	switch {
	case s.role == roleAuth:
		a.warn(WarnAuthAfter, name)
		return origin.Limits{Refusal: rules.Authenticated}
	case s.role == roleDeny && len(conditions) > 0:
		a.warn(WarnDenyAfter, name)
	case s.role != roleEdit && len(chosenBy) > 0:
		a.warn(WarnSplitAfter, name+" depends on "+labels(chosenBy))
	}
	used, sent := settings(s.handler)
	depend(&l, slices.Concat(chosenBy, rd.placeholders(used)))
	for _, field := range slices.Sorted(maps.Keys(sent)) {
		a.send(&l, rd, field, sent[field])
	}
	switch h := s.handler.(type) {
	case *templates.Templates:
		l.RenderedTypes = h.MIMETypes
	case *fileserver.FileServer:
		if h.Browse != nil {
			l.ListsDirectories = true
		}
	}
	return l
}

// depend narrows l to the requests that have the same inputs.
func depend(l *origin.Limits, inputs []input) {
	for _, in := range inputs {
		switch in.kind {
		case inputField:
			l.Vary = append(l.Vary, in.field)
		case inputConnection, inputOther:
			l.Refusal = rules.OutsideKey
		case inputIgnored: // every fetch is without it
		}
	}
}

// send narrows l for a field that is added to the request behind the cache,
// where a look-up can't see it.
func (a *analysis) send(l *origin.Limits, rd reader, field string, names []string) {
	inputs := rd.placeholders(names)
	if slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name, "http.reverse_proxy.header.") }) {
		inputs = append(inputs, input{kind: inputOther, label: "the answer of forward_auth"})
	}
	if a.site.nonceInFront && slices.Contains(names, requestID) && !routineField.MatchString(field) {
		l.Refusal = rules.OutsideKey // the body would keep the first request's nonce
	}
	inputs = slices.DeleteFunc(inputs, func(in input) bool { return in.field == field || in.kind == inputIgnored })
	if len(inputs) == 0 {
		return
	}
	if routineField.MatchString(field) {
		l.Hidden = append(l.Hidden, field)
		return
	}
	if moduleName(rd.steps[rd.here].handler) == "reverse_proxy" {
		a.warn(WarnHeaderUp, field+" carries "+labels(inputs))
	}
	l.Authenticated = l.Authenticated || field == "Authorization"
	l.Credential = l.Credential || rules.IsCredential(field)
	for _, in := range inputs {
		if in.kind == inputField {
			l.Vary = append(l.Vary, in.field)
		} else {
			l.Hidden = append(l.Hidden, field)
			l.Authenticated = l.Authenticated || in.kind == inputOther
		}
	}
}

// settings returns the placeholders that a handler acts on itself, and those
// that it sends to the origin, by field.
func settings(handler caddyhttp.MiddlewareHandler) (used []string, sent map[string][]string) {
	sent = map[string][]string{}
	var edits *headers.Handler
	switch h := handler.(type) {
	case *headers.Handler:
		edits = h
	case *reverseproxy.Handler:
		edits = h.Headers
		for _, upstream := range h.Upstreams {
			used = append(used, placeholders(upstream.Dial)...)
		}
		used = slices.Concat(used, placeholders(h.Rewrite), placeholders(h.DynamicUpstreams))
		if php, ok := h.Transport.(*fastcgi.Transport); ok {
			used = append(used, placeholders(php.Root)...)
			for name, value := range php.EnvVars {
				sent[name] = placeholders(value)
			}
		}
	default:
		used = placeholders(handler)
	}
	if edits == nil {
		return used, sent
	}
	if ops := edits.Request; ops != nil {
		for _, fields := range []http.Header{ops.Set, ops.Add} {
			for field, values := range fields {
				field = http.CanonicalHeaderKey(field)
				sent[field] = append(sent[field], placeholders(values)...)
			}
		}
		for field, replacements := range ops.Replace {
			field = http.CanonicalHeaderKey(field)
			sent[field] = append(sent[field], placeholders(replacements)...)
		}
	}
	return append(used, placeholders(edits.Response)...), sent
}

// compareVisits deals with a directive in a named route, whose entries are
// common to all the places that invoke it.
func (a *analysis) compareVisits() {
	var inputs []input
	for i := 1; i < len(a.visits); i++ {
		first, other := a.visits[0], a.visits[i]
		x, y := first.steps[first.cache], other.steps[other.cache]
		inputs = slices.Concat(inputs,
			first.conditions(slices.DeleteFunc(x.conditionsBeyond(y), a.bypasses)),
			other.conditions(slices.DeleteFunc(y.conditionsBeyond(x), a.bypasses)))
	}
	if len(inputs) > 0 {
		a.warn(WarnSplitInvoke, labels(inputs))
		var always skipped
		depend(&always.limits, inputs)
		a.site.addBehind([]skipped{always})
	}
}

// bypasses reports whether every request that meets the condition is known to
// go around the cache.
func (a *analysis) bypasses(condition caddyhttp.MatcherSets) bool {
	for _, set := range condition {
		implied := func(bypass caddyhttp.MatcherSet) bool { return impliesMatchers(set, bypass) }
		if !slices.ContainsFunc(set, matchesOnlyUncached) && !slices.ContainsFunc(a.Bypass, implied) {
			return false
		}
	}
	return true
}
