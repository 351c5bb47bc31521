package purge

import (
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"

	"github.com/respcache/respcache/internal/weburl"
	"github.com/respcache/respcache/storage"
)

// scope is a kind of selector. Journals hold these numbers.
type scope uint8

const (
	scopeURL scope = iota
	scopePrefix
	scopeHost
	scopeTag
	scopeGroup
	scopeAll
	scopes
)

var scopeNames = [scopes]string{"url", "prefix", "host", "tag", "group", "all"}

// selector names what a record covers, in a fixed size and without pointers.
// Two selectors that share a digest purge each other's entries, which is safe.
// Journals hold digests, so the way they are made is part of the format.
type selector struct {
	scope  scope
	digest uint64
}

var everything = selector{scope: scopeAll}

// with extends a selector by one piece of text.
func (s selector) with(piece string) selector {
	d := s.digest*0x9e3779b97f4a7c15 + xxhash.Sum64String(piece) + uint64(s.scope)
	d = (d ^ d>>32) * 0xd6e8feb86659fd93
	return selector{s.scope, d ^ d>>32}
}

func named(s scope, name string) selector { return selector{scope: s}.with(name) }

// segmentEnd returns where the path segment that starts at from ends.
func segmentEnd(path string, from int) int {
	if i := strings.IndexByte(path[from+1:], '/'); i >= 0 {
		return from + 1 + i
	}
	return len(path)
}

// eachSpelling visits a path and query as they are, which is all that the first
// release recorded and checked, and loosely if that differs.
func eachSpelling(path, query string, visit func(path, query string)) {
	visit(path, query)
	if loosePath, looseQuery := weburl.Loose(path), weburl.Loose(query); loosePath != path || looseQuery != query {
		visit(loosePath, looseQuery)
	}
}

// appendSelectors appends what the request purges.
func (r Request) appendSelectors(dst []selector) []selector {
	if r.All {
		return append(dst, everything)
	}
	for _, u := range r.URLs {
		eachSpelling(u.Path, u.Query, func(path, query string) {
			dst = append(dst, named(scopeURL, u.Host).with(path).with(query))
		})
	}
	for _, u := range r.Prefixes {
		eachSpelling(u.Path, "", func(path, _ string) {
			s, path := named(scopePrefix, u.Host), strings.TrimRight(path, "/")
			for at := 0; at < len(path); {
				end := segmentEnd(path, at)
				s, at = s.with(path[at:end]), end
			}
			dst = append(dst, s)
		})
	}
	for _, host := range r.Hosts {
		dst = append(dst, named(scopeHost, spellHost(host)))
	}
	for _, tag := range r.Tags {
		dst = append(dst, named(scopeTag, strings.ToLower(tag)))
	}
	for _, group := range r.Groups {
		dst = append(dst, named(scopeGroup, group))
	}
	return dst
}

// spellHost spells a typed host as entries do.
func spellHost(host string) string {
	odd := func(r rune) bool { return r == ':' || r >= utf8.RuneSelf }
	if strings.HasSuffix(host, ".") || strings.ContainsFunc(host, odd) {
		if spelled, err := weburl.ParseHost(host); err == nil {
			return spelled
		}
	}
	return strings.ToLower(host)
}

// eachSelector visits the selectors of one scope that cover an entry, with
// their text.
func eachSelector(m *storage.Meta, in scope, visit func(s selector, name, path string)) {
	switch in {
	case scopeAll:
		visit(everything, "", "")
	case scopeTag:
		for _, tag := range m.Tags {
			visit(named(in, tag), tag, "")
		}
	case scopeGroup:
		for _, group := range m.Groups {
			visit(named(in, group), group, "")
		}
	default:
		eachSpelling(m.Path, m.Query, func(path, query string) {
			eachOnHost(in, m.Host, path, query, visit)
			if m.ForwardedHost != "" && m.ForwardedHost != m.Host {
				eachOnHost(in, m.ForwardedHost, path, query, visit)
			}
		})
	}
}

func eachOnHost(in scope, host, path, query string, visit func(s selector, name, path string)) {
	s := named(in, host)
	if in == scopeURL {
		visit(s.with(path).with(query), host, path)
		return
	}
	visit(s, host, "")
	for at := 0; in == scopePrefix && at < len(path); {
		end := segmentEnd(path, at)
		s, at = s.with(path[at:end]), end
		visit(s, host, path[:end])
	}
}

// Covers reports whether the request selects an entry, whatever its generation.
func (r Request) Covers(m *storage.Meta) bool {
	onHost := func(host string) bool { return host == m.Host || host != "" && host == m.ForwardedHost }
	path, query := weburl.Loose(m.Path), weburl.Loose(m.Query)
	return r.All ||
		slices.ContainsFunc(r.URLs, func(u URL) bool {
			return weburl.Loose(u.Path) == path && weburl.Loose(u.Query) == query && onHost(u.Host)
		}) ||
		slices.ContainsFunc(r.Prefixes, func(u URL) bool {
			prefix := strings.TrimRight(weburl.Loose(u.Path), "/")
			rest, ok := strings.CutPrefix(path, prefix)
			return ok && (prefix == "" || rest == "" || rest[0] == '/') && onHost(u.Host)
		}) ||
		slices.ContainsFunc(r.Hosts, func(host string) bool { return onHost(spellHost(host)) }) ||
		slices.ContainsFunc(r.Tags, func(tag string) bool { return slices.Contains(m.Tags, strings.ToLower(tag)) }) ||
		slices.ContainsFunc(r.Groups, func(group string) bool { return slices.Contains(m.Groups, group) })
}
