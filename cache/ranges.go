package cache

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"net/http"
	"strings"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// part is one range of a multipart body, and the framing before it.
type part struct {
	before string
	rules.Range
}

// rangesOf returns the ranges that q asks for of an entry, or none if it is to get the whole body.
func (q *request) rangesOf(m *storage.Meta, size int64) (ranges []rules.Range, satisfiable bool) {
	if !q.ranged() || m.Status != http.StatusOK || len(q.header["Range"]) > 1 || q.bodyIsRead() ||
		!rules.IfRange(q.header, m.ETag, m.Modified, dateOf(fieldValue(m.Header, "Date"))) {
		return nil, true
	}
	return rules.Ranges(q.header.Get("Range"), size)
}

// sendRangeHeader answers a Range request (RFC 9110, 14) and narrows t to match,
// unless the whole body is the right answer.
func (c *Cache) sendRangeHeader(q *request, res *response, t *transfer) bool {
	m, h, size := res.meta, q.w.Header(), t.n
	switch ranges, satisfiable := q.rangesOf(m, size); {
	case !satisfiable:
		// The entry's own fields would let a cache downstream store this refusal.
		res.meta, *t = m.Clone(), transfer{}
		res.meta.Header = nil
		c.setHeader(q, res, 0)
		h.Set("Content-Range", fmt.Sprintf("bytes */%d", size))
		q.w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
		return true
	case len(ranges) == 1:
		t.off, t.n = ranges[0].Start, ranges[0].Length
		c.setHeader(q, res, t.n)
		h.Set("Content-Range", contentRange(ranges[0], size))
	case len(ranges) > 1 && fieldValue(m.Header, "Content-Encoding") == "":
		// With an encoding, clients would try to decode the multipart framing.
		boundary := rand.Text()
		t.parts, t.n = frame(ranges, size, boundary, cmp.Or(fieldValue(m.Header, "Content-Type"), h.Get("Content-Type")))
		c.setHeader(q, res, t.n)
		h.Set("Content-Type", "multipart/byteranges; boundary="+boundary)
	default:
		return false
	}
	// A part would fail the digests of the whole content.
	h.Del("Content-Digest")
	h.Del("Content-Md5")
	q.w.WriteHeader(http.StatusPartialContent)
	return true
}

// frame returns the parts of a multipart/byteranges body, and its length.
func frame(ranges []rules.Range, size int64, boundary, contentType string) (parts []part, length int64) {
	if contentType != "" {
		contentType = "Content-Type: " + strings.NewReplacer("\r", " ", "\n", " ").Replace(contentType) + "\r\n"
	}
	for _, r := range ranges {
		parts = append(parts, part{fmt.Sprintf("\r\n--%s\r\n%sContent-Range: %s\r\n\r\n", boundary, contentType, contentRange(r, size)), r})
	}
	parts = append(parts, part{before: "\r\n--" + boundary + "--\r\n"})
	for _, p := range parts {
		length += int64(len(p.before)) + p.Length
	}
	return parts, length
}

func contentRange(r rules.Range, size int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", r.Start, r.Start+r.Length-1, size)
}
