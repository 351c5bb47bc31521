package cache

import (
	"slices"
	"strings"
	"time"

	"github.com/respcache/respcache/internal/marker"
	"github.com/respcache/respcache/internal/rules"
)

// A marker on a resource keeps requests from waiting for a response that they
// could not share. Anonymous requests have one, and all the others another. At
// first it covers only requests like the refused one: those with the same
// cookies, credentials and variant. A refusal of an unlike one widens it to all.

const (
	// longestMarker bounds the life of a marker for a slow response, such as a long poll.
	longestMarker = 10 * time.Minute
	// tooLargeLife is long, since each fill checks the marker.
	tooLargeLife = time.Hour
	// maxMarkerFields bounds the names that a marker keeps.
	maxMarkerFields = 256
)

// The markers of one resource differ in the first byte of their ID.
const (
	markPersonal = 1 << iota
	markTooLarge
	// markUnsliced says that the origin is unfit for slices, and markChanged that one version has changed.
	markUnsliced
	markChanged
)

// personal reports whether the request has a cookie or a credential.
func (q *request) personal(c *Cache) bool {
	return len(q.header["Cookie"]) > 0 || rules.HasCredential(q.header, c.opts.Key.Headers)
}

func (q *request) markerID(kind byte) marker.ID {
	id := marker.ID(q.key[resourceAt:])
	id[0] ^= kind
	return id
}

func (c *Cache) markerKind(q *request) byte {
	if q.personal(c) {
		return markPersonal
	}
	return 0
}

// covering returns the live marker of that kind, if it covers q.
func (c *Cache) covering(q *request, kind byte) *marker.Marker {
	m := c.shared.markers.Get(q.markerID(kind))
	if !m.Live(c.opts.Now()) || m.Digest != variantOf(m.Fields, q.header) {
		return nil
	}
	return m
}

// refusedLately reports whether requests like q have lately got responses that could not be shared.
func (c *Cache) refusedLately(q *request) bool {
	return c.covering(q, c.markerKind(q)) != nil || c.covering(q, markTooLarge) != nil
}

// mark notes a refusal of a response that took so long and has that Vary.
func (c *Cache) mark(q *request, reason rules.Reason, vary []string, took time.Duration) {
	kind, fields := c.markerKind(q), slices.Clip(vary)
	for name := range q.header {
		if kind == markPersonal && (name == "Cookie" || rules.IsCredential(name)) {
			fields = append(fields, name)
		}
	}
	if m := c.shared.markers.Get(q.markerID(kind)); m.Live(c.opts.Now()) && (m.Fields == nil || c.covering(q, kind) == nil) {
		fields = nil
	}
	c.setMarker(q, kind, reason, fields, min(max(marker.Life, 4*took), longestMarker))
}

func (c *Cache) setMarker(q *request, kind byte, reason rules.Reason, fields []string, life time.Duration) {
	c.shared.markers.Set(q.markerID(kind), c.newMarker(q, reason, fields, life))
}

func (c *Cache) newMarker(q *request, reason rules.Reason, fields []string, life time.Duration) marker.Marker {
	m := marker.Marker{Reason: reason, At: c.opts.Now()}
	// The names are copied, or they would keep a whole header alive.
	if names := strings.Join(fields, ","); names != "" && len(names) <= maxMarkerFields {
		m.Fields = strings.Split(strings.Clone(names), ",")
	}
	m.Until, m.Digest = m.At.Add(life), variantOf(m.Fields, q.header)
	return m
}

func (c *Cache) unmark(q *request, kind byte) {
	if c.covering(q, kind) != nil {
		c.shared.markers.Clear(q.markerID(kind))
	}
}

// noteLength follows a fill. Finding out that a body of unknown length is too
// large evicts entries, so that is remembered until a shorter one comes.
func (c *Cache) noteLength(q *request, vary []string, size int64, whole bool) {
	if size > c.opts.MaxObjectSize || size > suspectLimit && size > c.store.Stats().MaxBytes {
		c.setMarker(q, markTooLarge, rules.TooLarge, vary, tooLargeLife)
	} else if whole {
		c.unmark(q, markTooLarge)
	}
}
