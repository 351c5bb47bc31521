package cache

import (
	"iter"
	"maps"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
)

// What the key ignores is also left off every fetch that may be stored, so that
// it can't shape a page that others get.

func (k *KeyRules) changesQueries() bool { return len(k.IgnoreQuery) > 0 || k.SortQuery }

// query returns a raw query as it stands in the key.
func (k *KeyRules) query(raw string) string {
	raw = k.withoutIgnored(raw)
	if !k.SortQuery || !strings.Contains(raw, "&") {
		return raw
	}
	// The sort is stable because the order of a repeated parameter has meaning.
	params := strings.Split(raw, "&")
	slices.SortStableFunc(params, func(a, b string) int { return strings.Compare(paramName(a), paramName(b)) })
	return strings.Join(params, "&")
}

func (k *KeyRules) withoutIgnored(raw string) string {
	if raw == "" || len(k.IgnoreQuery) == 0 {
		return raw
	}
	for param := range strings.SplitSeq(raw, "&") {
		if k.ignores(param) {
			return strings.Join(slices.DeleteFunc(strings.Split(raw, "&"), k.ignores), "&")
		}
	}
	return raw
}

// uri is query for a path and query.
func (k *KeyRules) uri(uri string) string {
	before, query, _ := strings.Cut(uri, "?")
	switch kept := k.query(query); kept {
	case query:
		return uri
	case "":
		return before
	default:
		return before + "?" + kept
	}
}

func (k *KeyRules) ignores(param string) bool { return matchesAny(k.IgnoreQuery, paramName(param)) }

func paramName(param string) string {
	name, _, _ := strings.Cut(param, "=")
	if decoded, err := url.QueryUnescape(name); err == nil {
		return decoded
	}
	return name
}

// strayCookie reports whether h carries a cookie that the key leaves out.
func (k *KeyRules) strayCookie(h http.Header) bool {
	if slices.Contains(k.Headers, "Cookie") {
		return false
	}
	for name := range cookies(h) {
		if !slices.Contains(k.Cookies, name) {
			return true
		}
	}
	return false
}

// cookies yields each cookie's name and whole text. Unlike net/http it skips
// nothing malformed, since the origin may well read it.
func cookies(h http.Header) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for _, line := range h["Cookie"] {
			for pair := range strings.SplitSeq(line, ";") {
				pair = strings.Trim(pair, " \t")
				name, _, _ := strings.Cut(pair, "=")
				if pair != "" && !yield(strings.TrimRight(name, " \t"), pair) {
					return
				}
			}
		}
	}
}

// dropIgnoredCookies takes them out of q.header. It copies the header, so a hit
// that does not depend on cookies leaves it uncalled.
func (k *KeyRules) dropIgnoredCookies(q *request) {
	if len(k.IgnoreCookies) == 0 || q.cookiesChecked {
		return
	}
	var kept []string
	dropped := false
	for name, pair := range cookies(q.header) {
		if matchesAny(k.IgnoreCookies, name) && !slices.Contains(k.Cookies, name) {
			dropped = true
		} else {
			kept = append(kept, pair)
		}
	}
	q.cookiesChecked = true
	if !dropped {
		return
	}
	q.header = maps.Clone(q.header)
	if len(kept) == 0 {
		delete(q.header, "Cookie")
	} else {
		q.header["Cookie"] = []string{strings.Join(kept, "; ")}
	}
}

// matchesAny is path.Match for many patterns, most of which differ from name in their first letters.
func matchesAny(globs []string, name string) bool {
	return slices.ContainsFunc(globs, func(glob string) bool {
		for i := range len(glob) {
			if c := glob[i]; c == '*' || c == '?' || c == '[' || c == '\\' {
				matched, _ := path.Match(glob, name) // Validate has checked the pattern
				return matched
			} else if i == len(name) || c != name[i] {
				return false
			}
		}
		return len(glob) == len(name)
	})
}

// restoreParameters puts the ignored parameters of uri on a redirect, as the
// origin would have if it had seen them: that is, if it kept all the others.
func (k *KeyRules) restoreParameters(uri string, h http.Header) {
	_, query, _ := strings.Cut(uri, "?")
	seen := k.withoutIgnored(query)
	if seen == query || len(h["Location"]) != 1 {
		return
	}
	target, fragment, hasFragment := strings.Cut(h["Location"][0], "#")
	base, kept, _ := strings.Cut(target, "?")
	params := strings.FieldsFunc(kept, func(r rune) bool { return r == '&' })
	if seen == "" && kept != "" {
		return // its query is its own, and may be signed
	}
	for param := range strings.SplitSeq(query, "&") {
		if k.ignores(param) {
			params = append(params, param)
		} else if param != "" && !slices.Contains(params, param) {
			return
		}
	}
	target = base + "?" + strings.Join(params, "&")
	if hasFragment {
		target += "#" + fragment
	}
	h["Location"] = []string{target}
}
