package rules

import (
	"encoding/binary"
	"net/http"
	"strings"
)

// Vary returns the request fields that select a response: canonical, sorted
// and unique. A body in a known content coding depends on Accept-Encoding
// whether or not the origin says so.
func Vary(h http.Header) []string {
	var names []string
	for name := range members(h["Vary"]...) {
		names = append(names, http.CanonicalHeaderKey(name))
	}
	if CodingOf(first(h["Content-Encoding"]))&^Identity != 0 {
		names = append(names, "Accept-Encoding")
	}
	return distinct(names)
}

// variesOnAnything reports "Vary: *", or a member that is no field name: every
// request would match it, though the origin meant to tell some apart.
func variesOnAnything(h http.Header) bool {
	for name := range members(h["Vary"]...) {
		if name == "*" || !isToken(name) {
			return true
		}
	}
	return false
}

// AppendVariant appends the request's values of the named fields, such that
// two requests append the same bytes only if they match (RFC 9111, 4.1). It
// skips Accept-Encoding, which Accepted reads.
func AppendVariant(dst []byte, names []string, req http.Header) []byte {
	for _, name := range names {
		if name == "Accept-Encoding" {
			continue
		}
		dst = appendCounted(dst, name)
		lines := req[name]
		if len(lines) > 0 && isPlainList(name, lines) {
			dst = appendList(append(dst, 'L'), lines, name == "Accept-Language")
			continue
		}
		dst = binary.AppendUvarint(append(dst, 'V'), uint64(len(lines)))
		for _, line := range lines {
			dst = appendCounted(dst, line)
		}
	}
	return dst
}

func appendCounted(dst []byte, s string) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(s))), s...)
}

// isPlainList reports whether every comma in a field can be taken for a separator.
func isPlainList(name string, lines []string) bool {
	switch name {
	case "Cookie", "Authorization", "Proxy-Authorization", "Origin", "Referer", "User-Agent":
		return false
	}
	for _, line := range lines {
		if strings.ContainsAny(line, `"(<`) {
			return false
		}
	}
	return true
}

// appendList appends each member without the white space around it. Order and
// empty members stay, because origins act on them.
func appendList(dst []byte, lines []string, languages bool) []byte {
	for _, line := range lines {
		for member := range strings.SplitSeq(line, ",") {
			member = trim(member)
			dst = appendCounted(append(dst, ','), member)
			if languages {
				lower(dst[len(dst)-len(member):])
			}
		}
	}
	return append(dst, '.')
}

func lower(b []byte) {
	for i, c := range b {
		if isLetter(c) {
			b[i] = c | 0x20
		}
	}
}
