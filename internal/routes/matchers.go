package routes

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// testable reports whether the cache can run a matcher ahead of its route: the
// result depends on the host and path alone, and running it changes nothing.
func testable(matcher any) bool {
	switch m := matcher.(type) {
	case *caddyhttp.MatchHost:
		return !strings.Contains(strings.Join(*m, ""), "{")
	case *caddyhttp.MatchPath:
		return !strings.Contains(strings.Join(*m, ""), "{")
	case *caddyhttp.MatchNot:
		_, whole := testablePart(m.MatcherSets)
		return whole
	}
	return false
}

// testablePart drops the other matchers, so it matches whatever sets match.
func testablePart(sets []caddyhttp.MatcherSet) (part caddyhttp.MatcherSets, whole bool) {
	whole = true
	for _, set := range sets {
		kept := slices.DeleteFunc(slices.Clone(set), func(m any) bool { return !testable(m) })
		part, whole = append(part, kept), whole && len(kept) == len(set)
	}
	return part, whole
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
