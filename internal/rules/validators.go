package rules

import (
	"net/http"
	"strings"
	"time"
)

// NotModified reports whether a request's If-None-Match or, without one, its
// If-Modified-Since calls for a 304 (RFC 9110, 13.2.2). Here and below, times
// are Unix nanoseconds and 0 is unknown.
func NotModified(req http.Header, etag string, modified int64) bool {
	if lines := req["If-None-Match"]; len(lines) > 0 {
		for _, line := range lines {
			if listsTag(line, opaque(etag)) {
				return true
			}
		}
		return false
	}
	since, ok := dateOf(req["If-Modified-Since"])
	return ok && modified != 0 && modified/int64(time.Second) <= since.Unix()
}

// listsTag compares weakly. It takes unquoted tags too, since clients echo
// whatever an origin sent.
func listsTag(list, want string) bool {
	if trim(list) == "*" {
		return true
	}
	for {
		if list = opaque(strings.TrimLeft(list, ", \t")); list == "" {
			return false
		}
		// A comma inside the quotes is part of the tag.
		end := 0
		if list[0] == '"' {
			end = strings.IndexByte(list[1:], '"') + 1
		}
		if comma := strings.IndexByte(list[end:], ','); comma >= 0 {
			end += comma
		} else {
			end = len(list)
		}
		if want != "" && trim(list[:end]) == want {
			return true
		}
		list = list[end:]
	}
}

func sameSecond(t time.Time, nanos int64) bool { return t.Unix() == time.Unix(0, nanos).Unix() }

func opaque(etag string) string { return strings.TrimPrefix(etag, "W/") }

// IfRange reports whether a request's Range applies: it has no If-Range, or
// one that matches strongly (RFC 9110, 13.1.5). date is the stored Date.
func IfRange(req http.Header, etag string, modified, date int64) bool {
	lines := req["If-Range"]
	if len(lines) != 1 {
		return len(lines) == 0
	}
	if value := first(lines); strings.HasPrefix(value, `"`) {
		return value == etag
	}
	// A date is strong only if the content could not change again within its
	// second (RFC 9110, 8.8.2.2).
	t, ok := dateOf(lines)
	return ok && modified != 0 && sameSecond(t, modified) && date != 0 && date/int64(time.Second) > t.Unix()
}

// Validates reports whether a 304 may freshen the one entry whose validators
// were sent (RFC 9111, 4.3.4): it may unless it names another representation.
func Validates(etag string, modified int64, update http.Header) bool {
	if theirs := first(update["Etag"]); theirs != "" && etag != "" {
		return uncoded(theirs) == uncoded(etag)
	}
	// An origin whose content went back in time answers 304 with the older date.
	theirs, ok := dateOf(update["Last-Modified"])
	return !ok || modified == 0 || sameSecond(theirs, modified)
}

// uncoded strips what servers do to an ETag when they compress a 200 but not
// its 304: nginx weakens it; Apache, Jetty and Caddy add a suffix.
func uncoded(etag string) string {
	etag = strings.Trim(opaque(etag), `"`)
	if i := strings.LastIndexByte(etag, '-'); i > 0 && CodingOf(etag[i+1:])&^Identity != 0 {
		return strings.TrimSuffix(etag[:i], "-")
	}
	return etag
}

// HeadMatches reports whether a 200 answering HEAD describes the stored body:
// every validator and length that it has is the stored one (RFC 9111, 4.3.5).
func HeadMatches(etag string, modified, size int64, head http.Header) bool {
	if theirs := first(head["Etag"]); theirs != "" && theirs != etag {
		return false
	}
	if theirs, ok := dateOf(head["Last-Modified"]); ok && !sameSecond(theirs, modified) {
		return false
	}
	if length := first(head["Content-Length"]); length != "" {
		n, ok := number(length)
		return ok && n == size
	}
	return true
}

// StronglyValidated reports whether a response has a validator that changes
// whenever its bytes do (RFC 9110, 8.8.1).
func StronglyValidated(h http.Header) bool {
	if etag := first(h["Etag"]); etag != "" {
		return !strings.HasPrefix(etag, "W/")
	}
	modified, ok := dateOf(h["Last-Modified"])
	date, dated := dateOf(h["Date"])
	return ok && dated && date.After(modified)
}

// SameBytes reports whether a response has the strong validator of a stored one.
func SameBytes(etag string, modified int64, h http.Header) bool {
	theirs, ok := dateOf(h["Last-Modified"])
	if ok && modified != 0 && !sameSecond(theirs, modified) && etag == "" {
		return false
	}
	return first(h["Etag"]) == etag && (etag != "" || ok)
}
