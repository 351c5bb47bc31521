// Package weburl spells URLs in the one way that purges and entries share, so
// that a URL as a person pastes it matches the URL as a browser sent it.
package weburl

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"
)

// ErrNoHost reports a bare path where a whole URL was needed.
var ErrNoHost = errors.New("it has no host; write it like example.com/path")

// Parse splits a pasted URL, with or without scheme, port or fragment.
func Parse(raw string) (host, path, query string, err error) {
	rest, _, _ := strings.Cut(strings.TrimSpace(raw), "#")
	if strings.ContainsFunc(rest, func(r rune) bool { return r < ' ' || r == 0x7f }) {
		return "", "", "", errors.New("it contains a control character; give one URL at a time")
	}
	if scheme, after, ok := strings.Cut(rest, "://"); ok && !strings.ContainsAny(scheme, "/?") {
		if !strings.EqualFold(scheme, "http") && !strings.EqualFold(scheme, "https") {
			return "", "", "", fmt.Errorf("its scheme is %q; use http, https or none", scheme)
		}
		rest = after
	} else {
		rest = strings.TrimPrefix(rest, "//")
	}
	end := strings.IndexAny(rest, "/?")
	if end < 0 {
		end = len(rest)
	}
	authority := rest[:end]
	authority = authority[strings.LastIndexByte(authority, '@')+1:]
	if host, err = ParseHost(authority); err != nil {
		return "", "", "", err
	}
	path, query = Split(rest[end:])
	return host, path, query, nil
}

// ParseHost checks a typed host name and returns it as Host would.
func ParseHost(authority string) (string, error) {
	if addr, err := netip.ParseAddr(authority); err == nil && addr.Zone() == "" {
		return addr.String(), nil
	}
	name, port := splitPort(authority)
	if strings.EqualFold(authority, "http:") || strings.EqualFold(authority, "https:") {
		return "", fmt.Errorf("%q is not a host name; write two slashes after the scheme", authority)
	}
	if strings.Trim(port, "0123456789") != "" {
		return "", fmt.Errorf("%q is not a port; write the host like example.com or example.com:8443", port)
	}
	if strings.ContainsFunc(name, func(r rune) bool { return r >= utf8.RuneSelf }) {
		ascii, err := idna.Lookup.ToASCII(name)
		if err != nil {
			return "", fmt.Errorf("%q is not a host name: %w", name, err)
		}
		authority = ascii
	}
	host := Host(authority)
	if host == "" {
		return "", ErrNoHost
	}
	if addr, err := netip.ParseAddr(host); err == nil && addr.Zone() == "" {
		return addr.String(), nil
	}
	if strings.Trim(host, "abcdefghijklmnopqrstuvwxyz0123456789.-_") != "" {
		return "", fmt.Errorf("%q is not a host name; give one like example.com, without wildcards", name)
	}
	return host, nil
}

// Host returns a Host header in lower case, without port, brackets or final dots.
func Host(authority string) string {
	name, _ := splitPort(authority)
	if strings.HasPrefix(name, "[") {
		if addr, err := netip.ParseAddr(strings.Trim(name, "[]")); err == nil {
			return addr.WithZone("").String() // clients leave the zone out of Host
		}
	}
	return strings.ToLower(strings.TrimRight(name, "."))
}

// Origin returns the RFC 6454 origin of a request, without a default port.
func Origin(scheme, authority string) string {
	return scheme + "://" + Authority(scheme, authority)
}

// Authority returns a Host header in lower case, without the scheme's default port.
func Authority(scheme, authority string) string {
	name, port := splitPort(authority)
	if scheme == "http" && port == "80" || scheme == "https" && port == "443" {
		authority = name
	}
	return strings.ToLower(authority)
}

func splitPort(authority string) (name, port string) {
	if i := strings.LastIndexByte(authority, ':'); i > strings.LastIndexByte(authority, ']') {
		return authority[:i], authority[i+1:]
	}
	return authority, ""
}

// Split returns the path and query of a request target in origin form.
func Split(target string) (path, query string) {
	path, query, _ = strings.Cut(target, "?")
	if path == "" {
		path = "/"
	}
	return Escape(path), Escape(query)
}

// Escape gives a path or query uniform percent-encoding (RFC 3986, 6.2.2):
// unreserved characters are decoded, delimiters stay as they are, and all else
// is encoded in upper case. Text that is already so costs no allocation.
func Escape(s string) string {
	i := 0
	for i < len(s) && verbatim[s[i]] {
		i++
	}
	if i == len(s) {
		return s
	}
	const hex = "0123456789ABCDEF"
	var buf [256]byte
	out := append(buf[:0], s[:i]...)
	for ; i < len(s); i++ {
		c, plain := s[i], delimiter(s[i])
		if c == '%' && i+2 < len(s) && unhex(s[i+1]) < 16 && unhex(s[i+2]) < 16 {
			c = unhex(s[i+1])<<4 | unhex(s[i+2])
			i += 2
		}
		if plain || unreserved(c) {
			out = append(out, c)
		} else {
			out = append(out, '%', hex[c>>4], hex[c&15])
		}
	}
	if string(out) == s {
		return s
	}
	return string(out)
}

var verbatim = func() (table [256]bool) {
	for c := range table {
		table[c] = unreserved(byte(c)) || delimiter(byte(c))
	}
	return table
}()

func unreserved(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '-' || c == '.' || c == '_' || c == '~'
}

// delimiter leaves out the apostrophe and brackets, which some clients encode
// and others don't.
func delimiter(c byte) bool { return strings.IndexByte("/?&=:@!$()*+,;", c) >= 0 }

func unhex(c byte) byte {
	switch {
	case '0' <= c && c <= '9':
		return c - '0'
	case 'a' <= c|0x20 && c|0x20 <= 'f':
		return c | 0x20 - 'a' + 10
	}
	return 0xff
}

// Loose decodes the delimiters that Escape leaves encoded, so that all
// percent-encodings of a path or query come out the same. They are different
// URLs, but applications purge by one spelling and link to another.
func Loose(escaped string) string {
	if !strings.Contains(escaped, "%") {
		return escaped
	}
	var buf [256]byte
	out := buf[:0]
	for i := 0; i < len(escaped); i++ {
		c := escaped[i]
		if c == '%' && i+2 < len(escaped) && unhex(escaped[i+1]) < 16 && unhex(escaped[i+2]) < 16 {
			if decoded := unhex(escaped[i+1])<<4 | unhex(escaped[i+2]); delimiter(decoded) {
				c, i = decoded, i+2
			}
		}
		out = append(out, c)
	}
	if len(out) == len(escaped) {
		return escaped
	}
	return string(out)
}
