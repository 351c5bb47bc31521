package cache

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"net/http"
	"strconv"
	"syscall"
	"time"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// send answers q from an entry: whole, in ranges, compressed, or with a 304.
func (c *Cache) send(q *request, e *entry, st status) {
	if c.sendNotModified(q, e, st) || q.ranged() && !q.bodyIsRead() && c.sendRanges(q, e, st) {
		return
	}

	content := e
	if e.meta.Flags&flagCompressible != 0 && !q.bodyIsRead() {
		if packed := c.findCopy(q, e.meta); packed.meta != nil {
			defer packed.close()
			content = &packed
		}
	}
	c.setHeader(q, e, content.meta.Size, st)
	if content != e {
		describeCopy(q.w.Header(), content.meta)
	}
	q.w.WriteHeader(e.meta.Status)
	if q.r.Method != http.MethodHead && content.meta.Size > 0 {
		c.sendBody(q.w, content, 0, content.meta.Size, q.direct())
	}
}

// direct reports whether body bytes reach the socket as they are.
func (q *request) direct() bool { return q.r.ProtoMajor == 1 && q.r.TLS == nil }

// setHeader puts an entry's header on the response. length is -1 if unknown.
func (c *Cache) setHeader(q *request, e *entry, length int64, st status) {
	// The three values that change share one string, and all values one slice.
	var buf [160]byte
	b := strconv.AppendInt(buf[:0], min(int64(e.age/time.Second), math.MaxInt32+1), 10)
	ageEnd := len(b)
	b = strconv.AppendInt(b, length, 10)
	lengthEnd := len(b)
	text := string(st.appendTo(b, e))

	count := 4
	for i := range e.meta.Header {
		count += len(e.meta.Header[i].Values)
	}
	h := q.w.Header()
	backing := apply(h, e.meta.Header, make([]string, 0, count))
	backing, h["Age"] = carve(backing, text[:ageEnd])
	// A handler that replaces the body may well leave our length on it.
	if length >= 0 && e.meta.Status != http.StatusNoContent && !q.bodyIsRead() {
		backing, h["Content-Length"] = carve(backing, text[ageEnd:lengthEnd])
	}
	c.announce(q, h, st.result, text[lengthEnd:], backing)
}

func (c *Cache) sendBody(w io.Writer, e *entry, off, n int64, direct bool) {
	err := e.body.Send(w, off, n, direct)
	if err == nil {
		return
	}
	// Most likely the client left, but if the body is at fault nobody else
	// should get it.
	_, unreadable := errors.AsType[*fs.PathError](err)
	if got, _ := e.body.ReadAt(make([]byte, 1), off+n-1); got != 1 || unreadable || errors.Is(err, syscall.EIO) {
		c.storeFailed("read", err)
		c.discard(e.meta)
	}
	panic(http.ErrAbortHandler)
}

func conditional(h http.Header) bool {
	return len(h["If-None-Match"]) > 0 || len(h["If-Modified-Since"]) > 0
}

// sendNotModified answers with a 304 if the client already has the entry.
func (c *Cache) sendNotModified(q *request, e *entry, st status) bool {
	etag, ok := c.notModified(q.r.Header, e.meta)
	if ok {
		c.setHeader(q, e, -1, st)
		writeNotModified(q.w, etag)
	}
	return ok
}

// notModified evaluates the client's conditions against an entry (RFC 9111,
// 4.3.2). If it is a compressed copy that the client has, etag is that copy's.
func (c *Cache) notModified(h http.Header, m *storage.Meta) (etag string, ok bool) {
	if !conditional(h) || m.Status/100 != 2 {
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
			if etag = copyETag(m.ETag, enc.Name); rules.NotModified(h, etag, modified) {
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
