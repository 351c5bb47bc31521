package cache

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/respcache/respcache/internal/rules"
)

// sendRanges answers a Range request from an entry (RFC 9110, 14), unless the
// whole body is the right answer.
func (c *Cache) sendRanges(q *request, e *entry, st status) bool {
	m := e.meta
	if m.Status != http.StatusOK || len(q.r.Header["Range"]) > 1 ||
		!rules.IfRange(q.r.Header, m.ETag, m.Modified, dateOf(fieldValue(m.Header, "Date"))) {
		return false
	}
	ranges, satisfiable := rules.Ranges(q.r.Header.Get("Range"), m.Size)
	switch h := q.w.Header(); {
	case !satisfiable:
		// The entry's own fields would let a cache downstream store this refusal.
		h.Set("Content-Range", fmt.Sprintf("bytes */%d", m.Size))
		bare := *e
		bare.meta = m.Clone()
		bare.meta.Header = nil
		c.setHeader(q, &bare, 0, st)
		q.w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
	case len(ranges) == 1:
		c.setHeader(q, e, ranges[0].Length, st)
		h.Set("Content-Range", contentRange(ranges[0], m.Size))
		writePartial(q.w)
		c.sendBody(q.w, e, ranges[0].Start, ranges[0].Length, q.direct())
	case len(ranges) > 1 && fieldValue(m.Header, "Content-Encoding") == "":
		// With an encoding, clients would try to decode the multipart framing.
		c.sendMultipart(q, e, ranges, st)
	default:
		return false
	}
	return true
}

func (c *Cache) sendMultipart(q *request, e *entry, ranges []rules.Range, st status) {
	h := q.w.Header()
	partType := fieldValue(e.meta.Header, "Content-Type")
	if partType == "" {
		partType = h.Get("Content-Type")
	}
	if partType != "" {
		partType = "Content-Type: " + strings.NewReplacer("\r", " ", "\n", " ").Replace(partType) + "\r\n"
	}
	boundary := rand.Text()
	heads := make([]string, len(ranges))
	end := "\r\n--" + boundary + "--\r\n"
	length := int64(len(end))
	for i, r := range ranges {
		heads[i] = fmt.Sprintf("\r\n--%s\r\n%sContent-Range: %s\r\n\r\n", boundary, partType, contentRange(r, e.meta.Size))
		length += int64(len(heads[i])) + r.Length
	}

	c.setHeader(q, e, length, st)
	h.Set("Content-Type", "multipart/byteranges; boundary="+boundary)
	writePartial(q.w)
	for i, r := range ranges {
		_, _ = io.WriteString(q.w, heads[i]) // if the client has gone, the next write says so
		c.sendBody(q.w, e, r.Start, r.Length, false)
	}
	_, _ = io.WriteString(q.w, end)
}

// writePartial drops the digests of the whole content, which a part would fail.
func writePartial(w http.ResponseWriter) {
	w.Header().Del("Content-Digest")
	w.Header().Del("Content-Md5")
	w.WriteHeader(http.StatusPartialContent)
}

func contentRange(r rules.Range, size int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", r.Start, r.Start+r.Length-1, size)
}
