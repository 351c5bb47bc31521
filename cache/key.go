package cache

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"

	"golang.org/x/net/http/httpguts"

	"github.com/respcache/respcache/internal/weburl"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

// A storage.Key is 8 bytes for the URL, 16 for the resource (everything in the
// cache key) and 8 for the variant, which are zero in a resource's first slot.
const (
	resourceAt = 8
	variantAt  = 24
)

// KeyRules changes which requests share an entry.
type KeyRules struct {
	// IgnoreQuery holds path.Match patterns for query parameters that are left
	// out of the key, and out of any fetch that may be stored.
	IgnoreQuery []string
	// SortQuery puts parameters in order of name, in the key and in such a fetch.
	SortQuery bool
	// IgnoreCookies holds such patterns for cookies. These count neither for
	// Vary nor as outside the key, unless Cookies names them.
	IgnoreCookies []string
	// Headers and Cookies name request values that are added to the key.
	Headers, Cookies []string
}

// Validate says what is wrong with the rules, if anything.
func (k KeyRules) Validate() error {
	for _, glob := range k.IgnoreQuery {
		if _, err := path.Match(glob, ""); err != nil || glob == "" {
			return fmt.Errorf(`%q is not a pattern for a query parameter; write one like utm_*, with \ before a literal [`, glob)
		}
	}
	for _, glob := range k.IgnoreCookies {
		if _, err := path.Match(glob, ""); err != nil || glob == "" {
			return fmt.Errorf(`%q is not a pattern for a cookie; write one like _ga*, with \ before a literal [`, glob)
		}
	}
	for _, name := range slices.Concat(k.Headers, k.Cookies) {
		if !httpguts.ValidHeaderFieldName(name) {
			return fmt.Errorf("%q is not a header or cookie name; give the name alone, like X-Tenant", name)
		}
	}
	return nil
}

// keyBuffer holds the text of a key while it is hashed. On the stack, it would
// deepen the stack that HTTP/2 grows anew for each request.
type keyBuffer [512]byte

var keyBuffers = sync.Pool{New: func() any { return new(keyBuffer) }}

// identify works out the request's URL and key. It runs before the origin can
// rewrite the request.
func (c *Cache) identify(q *request) {
	r, k := q.r, &c.opts.Key
	sentPath, sentQuery, asked := strings.Cut(q.route.URI, "?")
	query := k.query(sentQuery)
	q.url = purge.URL{Host: weburl.Host(r.Host), Path: weburl.Escape(sentPath), Query: weburl.Escape(query)}

	buf := keyBuffers.Get().(*keyBuffer)
	defer keyBuffers.Put(buf)
	b := appendText(buf[:0], c.identity)
	b = appendText(b, q.scheme())
	b = appendText(b, weburl.Authority(q.scheme(), r.Host))
	b = appendText(appendText(b, sentPath), query)
	if asked && sentQuery == "" {
		b = append(b, '?')
	} else {
		b = append(b, ' ')
	}
	if r.URL.RawQuery != sentQuery {
		query = k.query(r.URL.RawQuery)
	}
	b = appendText(appendText(b, r.URL.EscapedPath()), query)
	if q.route.Forwarded {
		b = appendField(b, r.Header, "X-Forwarded-Host")
		b = appendField(b, r.Header, "X-Forwarded-Proto")
		if host := weburl.Host(q.authority()); host != q.url.Host {
			q.forwardedHost = host
			if !c.shared.forwarded.Load() {
				c.shared.forwarded.Store(true)
			}
		}
	}
	for _, name := range k.Headers {
		if name == "Cookie" {
			k.dropIgnoredCookies(q)
		}
		b = appendField(b, q.header, name)
	}
	for _, value := range q.route.KeyValues {
		b = appendText(append(b, 'v'), value)
	}
	if len(k.Cookies) > 0 {
		for name, pair := range cookies(r.Header) {
			if slices.Contains(k.Cookies, name) {
				b = appendText(append(b, 'c'), pair)
			}
		}
	}

	id, sum := urlID(q.url), sha256.Sum256(b)
	copy(q.key[:], id[:])
	copy(q.key[resourceAt:variantAt], sum[:])
}

func urlID(u purge.URL) storage.URLID {
	buf := keyBuffers.Get().(*keyBuffer)
	defer keyBuffers.Put(buf)
	sum := sha256.Sum256(append(appendText(appendText(buf[:0], u.Host), u.Path), u.Query...))
	return storage.URLID(sum[:8])
}

// appendText puts the length first, so that no two lists of texts run together alike.
// Inlined, each call would add to its caller's stack frame.
//
//go:noinline
func appendText(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// appendField adds nothing for an absent field, so that a direct request and a
// proxy's request without X-Forwarded headers share an entry.
func appendField(b []byte, h http.Header, name string) []byte {
	for _, value := range h[name] {
		b = appendText(appendText(append(b, 'h'), name), value)
	}
	return b
}
