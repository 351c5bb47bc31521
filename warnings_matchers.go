package respcache

import (
	"maps"
	"net/http"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

var (
	// clientPlaceholder finds the placeholders that can differ between two
	// requests for one URL.
	clientPlaceholder = regexp.MustCompile(`\{http\.(?:request\.(header|cookie)\.([^}]+)|(request\.(?:remote|tls|proto)|vars\.client_ip|auth\.user)[^}]*)\}`)
	// clientFunction finds the matchers of that kind in an expression.
	clientFunction = regexp.MustCompile(`\b(?:header(?:_regexp)?\(\s*\{?\s*['"]([^'"]+)['"]|(remote_ip|client_ip)\()`)
)

// outside names what the matchers read that is not in a key with these rules.
func (k Key) outside(sets []caddyhttp.MatcherSet) []string {
	var inputs []string
	for _, matcher := range slices.Concat(sets...) {
		switch m := matcher.(type) {
		case *caddyhttp.MatchNot:
			inputs = append(inputs, k.outside(m.MatcherSets)...)
		case *caddyhttp.MatchHeader:
			for field, values := range *m {
				inputs = append(inputs, k.outsideHeader(field, strings.Join(values, " "))...)
			}
		case *caddyhttp.MatchHeaderRE:
			for field, re := range *m {
				inputs = append(inputs, k.outsideHeader(field, re.Pattern)...)
			}
		case *caddyhttp.MatchQuery:
			for name := range *m {
				if slices.ContainsFunc(k.IgnoreQuery, func(glob string) bool { ok, _ := path.Match(glob, name); return ok }) {
					inputs = append(inputs, "query parameter "+name)
				}
			}
		case *caddyhttp.MatchProtocol:
			if strings.HasPrefix(string(*m), "http/") {
				inputs = append(inputs, "the HTTP version")
			}
		case *caddyhttp.MatchExpression:
			inputs = append(inputs, k.outsideText(m.Expr)...)
		default:
			switch name := caddy.GetModuleName(matcher); name {
			case "host", "path", "path_regexp", "url_pattern", "method", "file", "vars", "vars_regexp":
				inputs = append(inputs, k.outsideText(spellMatcher(matcher))...)
			default:
				inputs = append(inputs, name)
			}
		}
	}
	return inputs
}

// outsideHeader takes a test of Cookie that mentions a cookie of the key for a
// test of that cookie.
func (k Key) outsideHeader(field, pattern string) []string {
	field = http.CanonicalHeaderKey(field)
	switch {
	case field == "Host", field == "Upgrade", field == "Connection", slices.Contains(canonicalFields(k.Headers), field):
		return nil
	case field == "Cookie" && slices.ContainsFunc(k.Cookies, func(name string) bool { return strings.Contains(pattern, name) }):
		return nil
	}
	return []string{"header " + field}
}

func (k Key) outsideText(text string) []string {
	var inputs []string
	for _, m := range clientPlaceholder.FindAllStringSubmatch(text, -1) {
		switch kind, name := m[1], m[2]; {
		case kind == "header":
			inputs = append(inputs, k.outsideHeader(name, text)...)
		case kind != "cookie":
			inputs = append(inputs, m[0])
		case !slices.Contains(k.Cookies, name) && k.outsideHeader("Cookie", "") != nil:
			inputs = append(inputs, "cookie "+name)
		}
	}
	for _, m := range clientFunction.FindAllStringSubmatch(text, -1) {
		if field := m[1]; field != "" {
			inputs = append(inputs, k.outsideHeader(field, text)...)
		} else {
			inputs = append(inputs, m[2])
		}
	}
	return inputs
}

// matchesOnlyUncached reports whether the cache passes on all that match.
func matchesOnlyUncached(matcher any) bool {
	switch m := matcher.(type) {
	case *caddyhttp.MatchMethod:
		return !slices.Contains(*m, http.MethodGet) && !slices.Contains(*m, http.MethodHead)
	case *caddyhttp.MatchHeader:
		return len((*m)["Upgrade"]) > 0
	case *caddyhttp.MatchNot:
		return slices.ContainsFunc(m.MatcherSets, func(set caddyhttp.MatcherSet) bool {
			methods, ok := soleMatcher[*caddyhttp.MatchMethod](set)
			return ok && slices.Contains(*methods, http.MethodGet) && slices.Contains(*methods, http.MethodHead)
		})
	}
	return false
}

func matchesEverything(sets caddyhttp.MatcherSets) bool {
	return len(sets) == 0 || slices.ContainsFunc(sets, func(set caddyhttp.MatcherSet) bool {
		paths, ok := soleMatcher[*caddyhttp.MatchPath](set)
		return len(set) == 0 || ok && (slices.Contains(*paths, "*") || slices.Contains(*paths, "/*"))
	})
}

func soleMatcher[M any](set caddyhttp.MatcherSet) (matcher M, ok bool) {
	if len(set) == 1 {
		matcher, ok = set[0].(M)
	}
	return matcher, ok
}

// impliesMatchers reports whether set has every matcher of other.
func impliesMatchers(set, other caddyhttp.MatcherSet) bool {
	missing := map[string]bool{}
	for _, matcher := range other {
		missing[spellMatcher(matcher)] = true
	}
	maps.DeleteFunc(missing, func(spelled string, _ bool) bool {
		return slices.ContainsFunc(set, func(matcher any) bool { return spellMatcher(matcher) == spelled })
	})
	return len(missing) == 0
}

// excludeEachOther reports whether it is plain that no request matches both.
func excludeEachOther(a, b caddyhttp.MatcherSets) bool {
	for _, x := range a {
		for _, y := range b {
			if !negates(x, y) && !negates(y, x) && !pathsApart(x, y) {
				return false
			}
		}
	}
	return len(a) > 0 && len(b) > 0
}

func negates(set, other caddyhttp.MatcherSet) bool {
	return slices.ContainsFunc(set, func(matcher any) bool {
		not, ok := matcher.(*caddyhttp.MatchNot)
		return ok && slices.ContainsFunc(not.MatcherSets, func(negated caddyhttp.MatcherSet) bool { return impliesMatchers(other, negated) })
	})
}

// pathsApart compares the literal beginnings of two sets' path patterns.
func pathsApart(a, b caddyhttp.MatcherSet) bool {
	xs, ys := pathBeginnings(a), pathBeginnings(b)
	for _, x := range xs {
		for _, y := range ys {
			if strings.HasPrefix(x, y) || strings.HasPrefix(y, x) {
				return false
			}
		}
	}
	return len(xs) > 0 && len(ys) > 0
}

func pathBeginnings(set caddyhttp.MatcherSet) []string {
	var beginnings []string
	for _, matcher := range set {
		if paths, ok := matcher.(*caddyhttp.MatchPath); ok {
			for _, pattern := range *paths {
				beginnings = append(beginnings, pattern[:strings.IndexAny(pattern+"*", `*?[{%\`)])
			}
		}
	}
	return beginnings
}
