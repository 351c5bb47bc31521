package cache

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// refusals remembers why recent responses were not stored, for Explain. It
// keeps no text from any request. A URL loses its cell to the next that maps there.
type refusals struct {
	cells [1 << 14]atomic.Pointer[refusal]
}

type refusal struct {
	url    storage.URLID
	reason rules.Reason
	status int
	at     time.Time
}

func (c *Cache) noteRefusal(key storage.Key, code int, reason rules.Reason) {
	c.shared.counts.refusals[reason].Add(1)
	c.shared.refusals.note(key.URL(), reason, code, c.opts.Now())
}

func (rs *refusals) cell(id storage.URLID) *atomic.Pointer[refusal] {
	return &rs.cells[int(binary.LittleEndian.Uint16(id[:]))%len(rs.cells)]
}

func (rs *refusals) note(id storage.URLID, reason rules.Reason, code int, now time.Time) {
	rs.cell(id).Store(&refusal{url: id, reason: reason, status: code, at: now})
}

func (rs *refusals) last(id storage.URLID) *refusal {
	if r := rs.cell(id).Load(); r != nil && r.url == id {
		return r
	}
	return nil
}

func (rs *refusals) clear(id storage.URLID) {
	if r := rs.last(id); r != nil {
		rs.cell(id).CompareAndSwap(r, nil)
	}
}
