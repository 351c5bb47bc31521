package rules

import (
	"net/http"
	"slices"
	"strings"
)

// credentialWords are the words that, in a field's name, say that it tells who
// the client is. docs/caching.md lists them.
var credentialWords = []string{
	"auth", "authorization", "authentication", "authenticated", "webauth", "bearer", "credential", "credentials",
	"token", "accesstoken", "authtoken", "jwt", "oidc", "assertion", "key", "apikey", "secret", "password",
	"session", "sessionid", "user", "userid", "username", "userinfo", "login", "email", "principal", "cert", "certificate",
}

// IsCredential reports whether a canonical field name says that the field tells who the client is.
func IsCredential(name string) bool {
	if strings.HasPrefix(name, "Sec-") || strings.HasSuffix(name, "User-Agent") || name == "Idempotency-Key" {
		return false
	}
	for word := range strings.FieldsFuncSeq(name, func(r rune) bool { return r == '-' || r == '_' }) {
		if slices.ContainsFunc(credentialWords, func(known string) bool { return is(word, known) }) {
			return true
		}
	}
	return false
}

// HasCredential reports whether a request has such a field, other than those named in keyed.
func HasCredential(req http.Header, keyed []string) bool {
	for name := range req {
		if IsCredential(name) && !slices.Contains(keyed, name) {
			return true
		}
	}
	return false
}
