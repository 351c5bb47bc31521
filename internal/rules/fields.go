package rules

import (
	"net/http"
	"slices"
	"strings"
)

// Unstored reports whether a field of a message with those Connection lines
// belongs to one connection or one proxy, and so stays out of an entry (RFC 9111, 3.1).
func Unstored(connection []string, name string) bool {
	switch name {
	case "Connection", "Keep-Alive", "Proxy-Connection", "Te", "Transfer-Encoding", "Upgrade",
		"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization":
		return true
	}
	return lists(connection, name)
}

// Freshen applies the header of a 304 or a HEAD response to a stored one
// (RFC 9111, 3.2). The two share no slices afterwards.
func Freshen(stored, update http.Header) {
	// These tell the age of the old message; kept, they would age the new one.
	delete(stored, "Age")
	delete(stored, "Date")
	for name, values := range update {
		switch {
		case len(values) == 0, describesBytes(stored, name), Unstored(update["Connection"], name):
		case name == "Vary":
			// The stored body still depends on all that it did, though a 304
			// often names less: a compressor's Accept-Encoding alone, say.
			for member := range members(values...) {
				if !lists(stored[name], member) {
					stored[name] = append(slices.Clip(stored[name]), member)
				}
			}
		default:
			stored[name] = slices.Clone(values)
		}
	}
}

func lists(lines []string, name string) bool {
	for member := range members(lines...) {
		if strings.EqualFold(member, name) {
			return true
		}
	}
	return false
}

// Withholds reports whether a request's Connection names a field that a proxy
// would otherwise forward. The cache sees that field and the origin does not.
func Withholds(req http.Header) bool {
	for option := range members(req["Connection"]...) {
		name := http.CanonicalHeaderKey(option)
		if len(req[name]) > 0 && !Unstored(nil, name) && name != "Http2-Settings" {
			return true
		}
	}
	return false
}

// describesBytes reports the fields that the stored body depends on. An update
// may have been written for another encoding of it.
func describesBytes(stored http.Header, name string) bool {
	switch name {
	case "Content-Length", "Content-Encoding", "Content-Range":
		return true
	case "Etag":
		return len(stored[name]) > 0
	case "Content-Security-Policy", "Content-Security-Policy-Report-Only":
		return HasNonce(stored[name])
	}
	return slices.Contains(digestFields, name)
}

// HasNonce reports whether a content security policy holds for one body only.
func HasNonce(policy []string) bool {
	return slices.ContainsFunc(policy, func(line string) bool { return strings.Contains(strings.ToLower(line), "'nonce-") })
}

var digestFields = []string{"Content-Digest", "Repr-Digest", "Digest", "Content-Md5"}
