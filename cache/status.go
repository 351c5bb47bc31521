package cache

import (
	"strconv"
	"strings"
	"time"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
)

// Why a stale response was sent, as the detail of Cache-Status.
const (
	maxStale        = "max-stale"
	whileRevalidate = "stale-while-revalidate"
	staleIfError    = "stale-if-error"
	originSlow      = string(rules.OriginSlow)
	originResting   = "origin-resting"
)

// status is what X-Cache and Cache-Status (RFC 9211) say of a response.
type status struct {
	result    origin.Result
	fwd       string // why the origin was asked; empty if it was not
	fwdStatus int
	stored    bool
	collapsed bool
	detail    string
}

// appendTo writes our member of Cache-Status. e is nil unless it is being sent.
func (s *status) appendTo(b []byte, e *entry) []byte {
	b = append(b, "respcache"...)
	if s.fwd != "" {
		b = append(append(b, "; fwd="...), s.fwd...)
	} else if e != nil {
		b = append(b, "; hit"...)
	}
	if s.fwdStatus != 0 {
		b = strconv.AppendInt(append(b, "; fwd-status="...), int64(s.fwdStatus), 10)
	}
	if e != nil {
		b = strconv.AppendInt(append(b, "; ttl="...), e.ttl(), 10)
	}
	if s.stored {
		b = append(b, "; stored"...)
	}
	if s.collapsed {
		b = append(b, "; collapsed"...)
	}
	if s.detail != "" {
		b = append(append(b, "; detail="...), s.detail...)
	}
	return b
}

// ttl is the seconds of freshness left. It rounds up, as Age rounds down, so
// that the two add up to the lifetime.
func (e *entry) ttl() int64 {
	if e.overdue < 0 {
		return int64((-e.overdue-1)/time.Second) + 1
	}
	return -int64(e.overdue / time.Second)
}

// label marks a response that comes from the origin.
func (c *Cache) label(q *request, st status) {
	if st.result != "" {
		var buf [128]byte
		c.announce(q, &st, string(st.appendTo(buf[:0], nil)), make([]string, 0, 2))
	}
}

// announce sets the two status headers and counts the request.
func (c *Cache) announce(q *request, st *status, member string, backing []string) {
	h, result := q.w.Header(), st.result
	if upstream := h["Cache-Status"]; len(upstream) > 0 {
		member = strings.Join(upstream, ", ") + ", " + member
	}
	backing, h["Cache-Status"] = carve(backing, member)
	_, h["X-Cache"] = carve(backing, string(result))
	c.shared.counts.request(st)
	q.origin.Report(q.r, result)
}
