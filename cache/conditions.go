package cache

import (
	"net/http"
	"time"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// notModified evaluates the client's conditions against an entry (RFC 9111,
// 4.3.2). If the client has it in a coding, etag is that of the coded body.
func (c *Cache) notModified(h http.Header, m *storage.Meta) (etag string, ok bool) {
	if m == nil || !conditional(h) || m.Status/100 != 2 || m.Flags&flagComposed != 0 {
		return "", false
	}
	modified := m.Modified
	if modified == 0 {
		modified = dateOf(fieldValue(m.Header, "Date"))
	}
	if rules.NotModified(h, m.ETag, modified) {
		return "", true
	}
	if m.Flags&flagCompressible != 0 {
		for _, enc := range c.opts.Encoders {
			if etag = codedETag(m.ETag, enc.Name); rules.NotModified(h, etag, modified) {
				return etag, true
			}
		}
	}
	return "", false
}

// writeNotModified drops what describes a body (RFC 9110, 15.4.5) and writes a 304.
func writeNotModified(w http.ResponseWriter, etag string) {
	h := w.Header()
	for _, name := range [...]string{"Content-Type", "Content-Length", "Content-Encoding", "Content-Language", "Trailer"} {
		delete(h, name)
	}
	// The client may hold another body with the same validator, and so another nonce.
	for _, name := range [...]string{"Content-Security-Policy", "Content-Security-Policy-Report-Only"} {
		if rules.HasNonce(h[name]) {
			delete(h, name)
		}
	}
	if etag != "" {
		h["Etag"] = []string{etag}
	}
	w.WriteHeader(http.StatusNotModified)
}

// dateOf returns an HTTP date in Unix nanoseconds, or 0 if it is none or out of their range.
func dateOf(value string) int64 {
	if value == "" {
		return 0
	}
	t, ok := rules.ParseDate(value)
	if !ok || !time.Unix(0, t.UnixNano()).Equal(t) {
		return 0
	}
	if t.Unix() == 0 {
		return 1 // the epoch is a real Last-Modified, and 0 means none
	}
	return t.UnixNano()
}
