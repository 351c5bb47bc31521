package routes

import (
	"encoding/json"
	"maps"
	"net/http"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/headers"
	maphandler "github.com/caddyserver/caddy/v2/modules/caddyhttp/map"
)

// input is something that can differ between two requests with the same key.
type input struct {
	kind  inputKind
	field string // for inputField
	label string // for a warning
}

type inputKind int

const (
	// inputField is a request header field, which a response can vary by.
	inputField inputKind = iota
	// inputConnection is the client's address or protocol, which any proxy may tell its origin.
	inputConnection
	// inputIgnored is a query parameter that the cache takes out of its fetches.
	inputIgnored
	// inputOther is the user, what was derived from their address, or a plugin's placeholder.
	inputOther
)

var (
	placeholderPattern = regexp.MustCompile(`\{([^{}"\s]+)\}`)
	// samePlaceholder matches those of Caddy's own that the key settles, or
	// that do not come from the request.
	samePlaceholder = regexp.MustCompile(`^(?:http\.(?:request|response|matchers|url_pattern|reverse_proxy|intercept|error|respcache)|env|file|system|time)\.`)
	// pluginPlaceholder leaves out what is more likely a page's own text in braces.
	pluginPlaceholder = regexp.MustCompile(`^[A-Za-z_][\w-]*\.[\w.-]+$`)
	cookieInPattern   = regexp.MustCompile(`(?:\\[bs])?([\w-]*)=`)
	// celCall finds the matchers in an expression that read more than the URL,
	// and celName the names that such a call is about.
	celCall = regexp.MustCompile(`\b(header|header_regexp|vars|vars_regexp|remote_ip|client_ip|protocol|ph)\(((?:'[^']*'|"[^"]*"|[^)'"])*)\)`)
	celName = regexp.MustCompile(`['"]([^'"]+)['"]\s*[:,]|^\s*req\s*,\s*['"]([^'"]+)['"]`)
)

// reader finds the inputs of what stands at one step of a flow, following
// placeholders back to the vars, map and regexp matchers that set them.
type reader struct {
	key      Key
	bypasses func(caddyhttp.MatcherSets) bool
	// steps is the flow, in which the directive is at cache and what is being read at here.
	steps       []step
	cache, here int
	following   map[string]bool
}

func (rd reader) at(here int) reader {
	rd.here = here
	return rd
}

// placeholders returns the names of the placeholders in a setting.
func placeholders[T any](setting T) (names []string) {
	text, _ := json.Marshal(setting) // what can't be spelled was not in the config either
	for _, m := range placeholderPattern.FindAllSubmatch(text, -1) {
		names = append(names, string(m[1]))
	}
	return names
}

func (rd reader) placeholders(names []string) (inputs []input) {
	for _, name := range names {
		inputs = append(inputs, rd.placeholder(name)...)
	}
	return inputs
}

func (rd reader) placeholder(name string) []input {
	label := "{" + name + "}"
	if slices.Contains(rd.key.Values, label) {
		return nil
	}
	starts := func(prefixes ...string) bool {
		return slices.ContainsFunc(prefixes, func(p string) bool { return strings.HasPrefix(name, p) })
	}
	if field, ok := strings.CutPrefix(name, "http.request.header."); ok {
		return rd.field(field, "")
	}
	if cookie, ok := strings.CutPrefix(name, "http.request.cookie."); ok {
		if slices.Contains(rd.key.Cookies, cookie) || slices.Contains(rd.key.Headers, "Cookie") {
			return nil
		}
		return []input{{inputField, "Cookie", "cookie " + cookie}}
	}
	if parameter, ok := strings.CutPrefix(name, "http.request.uri.query."); ok {
		return rd.parameter(parameter)
	}
	switch {
	case starts("http.request.tls.client.", "http.auth."):
		return []input{{kind: inputOther, label: label}}
	case starts("http.request.remote", "http.vars.client_ip", "http.vars.trusted_proxy", "http.request.tls", "http.request.proto"):
		return []input{{kind: inputConnection, label: label}}
	case samePlaceholder.MatchString(name), rd.following[name]:
		return nil
	}
	rd.following[name] = true
	defer delete(rd.following, name)
	inputs, defined := rd.definitions(name)
	if !defined && !starts("http.vars.", "http.regexp.") && pluginPlaceholder.MatchString(name) {
		return []input{{kind: inputOther, label: label}}
	}
	return inputs
}

// definitions returns the inputs of whatever may have set a placeholder.
func (rd reader) definitions(name string) (inputs []input, defined bool) {
	for i, s := range rd.steps[:rd.here+1] {
		if s.shadowed || !rd.steps[rd.here].canFollow(s) || i < rd.cache && !rd.steps[rd.cache].canFollow(s) {
			continue
		}
		there := rd.at(i)
		// Only a map is read late enough to see the request as the fetch has it.
		found, eager := there.captures(name), true
		switch h := s.handler.(type) {
		case *caddyhttp.VarsMiddleware:
			variable, isVar := strings.CutPrefix(name, "http.vars.")
			if value, ok := (*h)[variable]; ok && isVar {
				defined, found = true, slices.Concat(found, there.placeholders(placeholders(value)), there.choice())
			}
		case *maphandler.Handler:
			if slices.Contains(h.Destinations, name) {
				// Unlike the other placeholders in a map, its destinations have no braces.
				defined, eager, found = true, false, slices.Concat(found, rd.placeholders(placeholders(h)), there.choice())
			}
		}
		for _, in := range found {
			readEarly := eager && i < rd.cache
			if readEarly && (in.kind == inputIgnored || in.kind == inputField && there.editedBeforeCache(in.field)) ||
				!eager && in.kind == inputConnection {
				in.kind = inputOther
			}
			inputs = append(inputs, in)
		}
	}
	return inputs, defined
}

// editedBeforeCache reports whether a request field may change between here and the directive.
func (rd reader) editedBeforeCache(field string) bool {
	return slices.ContainsFunc(rd.steps[rd.here:rd.cache], func(s step) bool {
		h, ok := s.handler.(*headers.Handler)
		if !ok || h.Request == nil || !rd.steps[rd.cache].canFollow(s) {
			return false
		}
		names := slices.Concat(h.Request.Delete, slices.Collect(maps.Keys(h.Request.Set)), slices.Collect(maps.Keys(h.Request.Replace)))
		return slices.ContainsFunc(names, func(glob string) bool {
			matched, _ := path.Match(strings.ToLower(glob), strings.ToLower(field))
			return matched
		})
	})
}

// captures returns the inputs of the regexp matchers here that may have set a placeholder.
func (rd reader) captures(name string) (inputs []input) {
	rest, ok := strings.CutPrefix(name, "http.regexp.")
	if !ok {
		return nil
	}
	owner, _, named := strings.Cut(rest, ".")
	for _, route := range rd.steps[rd.here].path {
		for _, matcher := range slices.Concat(route.MatcherSets...) {
			spelled := spellMatcher(matcher)
			if expr, ok := matcher.(*caddyhttp.MatchExpression); ok {
				spelled += expr.Name
			}
			if strings.Contains(spelled, "_regexp") && (!named || strings.Contains(spelled, owner)) {
				inputs = append(inputs, rd.matcher(matcher)...)
			}
		}
	}
	return inputs
}

// choice returns the inputs that decide whether a request for the directive passes here.
func (rd reader) choice() []input {
	here, cache := rd.steps[rd.here], rd.steps[rd.cache]
	return rd.conditions(slices.DeleteFunc(slices.Concat(here.conditionsBeyond(cache), here.rivalsBeyond(cache)), rd.bypasses))
}

func (rd reader) conditions(conditions []caddyhttp.MatcherSets) (inputs []input) {
	for _, sets := range conditions {
		for _, matcher := range slices.Concat(sets...) {
			inputs = append(inputs, rd.matcher(matcher)...)
		}
	}
	return inputs
}

func (rd reader) matcher(matcher any) []input {
	inputs := rd.placeholders(placeholders(matcher))
	switch m := matcher.(type) {
	case *caddyhttp.MatchNot:
		return rd.conditions([]caddyhttp.MatcherSets{m.MatcherSets})
	case *caddyhttp.MatchHeader:
		for field, values := range *m {
			inputs = append(inputs, rd.field(field, strings.Join(values, " "))...)
		}
	case *caddyhttp.MatchHeaderRE:
		for field, re := range *m {
			inputs = append(inputs, rd.field(field, re.Pattern)...)
		}
	case *caddyhttp.VarsMatcher:
		for name := range *m {
			inputs = append(inputs, rd.variable(name)...)
		}
	case *caddyhttp.MatchVarsRE:
		for name := range *m {
			inputs = append(inputs, rd.variable(name)...)
		}
	case *caddyhttp.MatchQuery:
		for name := range *m {
			inputs = append(inputs, rd.parameter(name)...)
		}
	case *caddyhttp.MatchProtocol:
		inputs = append(inputs, rd.protocol(string(*m))...)
	case *caddyhttp.MatchExpression:
		inputs = append(inputs, rd.expression(m.Expr)...)
	default:
		switch name := caddy.GetModuleName(matcher); name {
		case "host", "path", "path_regexp", "url_pattern", "method", "file":
		case "remote_ip", "client_ip":
			inputs = append(inputs, input{kind: inputConnection, label: name})
		default:
			inputs = append(inputs, input{kind: inputOther, label: name})
		}
	}
	return inputs
}

func (rd reader) expression(expr string) (inputs []input) {
	for _, call := range celCall.FindAllStringSubmatch(expr, -1) {
		function, arguments := call[1], call[2]
		switch function {
		case "remote_ip", "client_ip":
			inputs = append(inputs, input{kind: inputConnection, label: function})
			continue
		case "protocol":
			inputs = append(inputs, rd.protocol(strings.Trim(arguments, `'" `))...)
			continue
		}
		for _, name := range celName.FindAllStringSubmatch(arguments, -1) {
			switch {
			case function == "ph":
				inputs = append(inputs, rd.placeholder(name[2])...)
			case strings.HasPrefix(function, "header"):
				inputs = append(inputs, rd.field(name[1], arguments)...)
			default:
				inputs = append(inputs, rd.variable(name[1])...)
			}
		}
	}
	return inputs
}

// field takes a test of Cookie that names only cookies of the key for a test of those.
func (rd reader) field(name, pattern string) []input {
	name = http.CanonicalHeaderKey(name)
	named := cookieInPattern.FindAllStringSubmatch(pattern, -1)
	switch {
	case name == "Host", name == "Upgrade", name == "Connection", slices.Contains(rd.key.Headers, name):
		return nil
	case name == "Cookie" && len(named) > 0 && !slices.ContainsFunc(named, func(m []string) bool { return !slices.Contains(rd.key.Cookies, m[1]) }):
		return nil
	}
	return []input{{inputField, name, "header " + name}}
}

// variable reads a name in a vars matcher. One in braces is found as a placeholder.
func (rd reader) variable(name string) []input {
	if strings.HasPrefix(name, "{") {
		return nil
	}
	return rd.placeholder("http.vars." + name)
}

func (rd reader) parameter(name string) []input {
	for _, glob := range rd.key.IgnoreQuery {
		if ignored, _ := path.Match(glob, name); ignored {
			return []input{{kind: inputIgnored, label: "query parameter " + name}}
		}
	}
	return nil
}

func (rd reader) protocol(name string) []input {
	switch {
	case name == "grpc":
		return rd.field("Content-Type", "")
	case strings.HasPrefix(name, "http/"):
		return []input{{kind: inputOther, label: "the HTTP version"}}
	}
	return nil
}

func labels(inputs []input) string {
	var all []string
	for _, in := range inputs {
		all = append(all, in.label)
	}
	slices.Sort(all)
	return strings.Join(slices.Compact(all), ", ")
}
