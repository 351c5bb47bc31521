package rules

import (
	"net/http"
	"strings"
)

// Codings is a set of content codings.
type Codings uint8

// The codings that the cache can tell apart.
const (
	Zstd Codings = 1 << iota
	Brotli
	Gzip
	Deflate
	Identity

	allCodings = Zstd | Brotli | Gzip | Deflate | Identity
)

// CodingOf returns the coding that a Content-Encoding value names, or 0 if it
// is unknown or names several. The empty value is Identity.
func CodingOf(name string) Codings {
	switch name = trim(name); {
	case name == "", is(name, "identity"):
		return Identity
	case is(name, "gzip"), is(name, "x-gzip"):
		return Gzip
	case is(name, "br"):
		return Brotli
	case is(name, "zstd"):
		return Zstd
	case is(name, "deflate"):
		return Deflate
	}
	return 0
}

// is compares s with an ASCII word, ignoring case. The lengths keep out the
// other letters that Unicode folds to ASCII.
func is(s, word string) bool { return len(s) == len(word) && strings.EqualFold(s, word) }

// Accepted returns the codings that a request accepts (RFC 9110, 12.5.3). No
// Accept-Encoding means Identity alone, as it does to clients in practice.
func Accepted(req http.Header) Codings {
	var named, refused Codings
	others := Identity
	for member := range members(req["Accept-Encoding"]...) {
		name, weight, weighted := strings.Cut(member, ";")
		wanted := !weighted || positive(weight)
		switch name = trim(name); {
		case name == "":
		case name == "*" && wanted:
			others = allCodings
		case name == "*":
			others = 0
		case wanted:
			named |= CodingOf(name)
		default:
			refused |= CodingOf(name)
		}
	}
	return (named | others) &^ refused
}

// positive reports whether a parameter is a weight above zero.
func positive(parameter string) bool {
	name, q, _ := strings.Cut(parameter, "=")
	q = trim(q)
	return is(trim(name), "q") && strings.Trim(q, "0123456789.") == "" && strings.Trim(q, "0.") != ""
}

// Transformable reports whether the cache may compress a response.
func Transformable(status int, h http.Header) bool {
	if status != http.StatusOK || len(h["Content-Encoding"]) > 0 {
		return false
	}
	for _, name := range digestFields {
		if len(h[name]) > 0 {
			return false
		}
	}
	targeted, _ := parseTargeted(h["Cdn-Cache-Control"])
	general := parseCacheControl(h["Cache-Control"])
	return !targeted.has(noTransform) && !general.has(noTransform)
}

// IsText reports whether a response's type makes it worth compressing.
func IsText(h http.Header) bool {
	mediaType := mediaType(first(h["Content-Type"]))
	switch mediaType {
	case "text/event-stream":
		return false
	case "application/json", "application/x-ndjson", "application/xml", "application/yaml", "application/wasm",
		"application/javascript", "application/x-javascript", "application/ecmascript",
		"application/vnd.ms-fontobject", "font/ttf", "font/otf",
		"image/bmp", "image/x-icon", "image/vnd.microsoft.icon":
		return true
	}
	return strings.HasPrefix(mediaType, "text/") || strings.HasSuffix(mediaType, "+json") || strings.HasSuffix(mediaType, "+xml")
}
