package cache

import (
	"encoding/binary"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/storage"
)

const markerLife = 30 * time.Second

// markers remembers which resources lately gave a response that could not be
// shared, so that requests for them don't queue behind one another. A marked
// resource can still be stored, so a marker lost or mistaken costs only time.
type markers struct {
	// Each cell holds a fingerprint above the second at which it was set.
	cells [1 << 16]atomic.Uint64
}

// cell keeps requests with credentials apart, or the private pages of logged-in
// users would stop anonymous requests from collapsing.
func (m *markers) cell(key storage.Key, h http.Header) (*atomic.Uint64, uint64) {
	i := binary.LittleEndian.Uint16(key[resourceAt:])
	if len(h["Cookie"]) > 0 || len(h["Authorization"]) > 0 {
		i ^= 1
	}
	return &m.cells[i], binary.LittleEndian.Uint64(key[resourceAt:]) >> 32 << 32
}

func seconds(t time.Time) uint64 { return uint64(t.Unix()) << 32 >> 32 } // only differences matter

func (m *markers) set(key storage.Key, h http.Header, now time.Time) {
	cell, mark := m.cell(key, h)
	cell.Store(mark | seconds(now))
}

func (m *markers) clear(key storage.Key, h http.Header) {
	cell, _ := m.cell(key, h)
	cell.Store(0)
}

func (m *markers) has(key storage.Key, h http.Header, now time.Time) bool {
	cell, mark := m.cell(key, h)
	return (mark|seconds(now))-cell.Load() < uint64(markerLife/time.Second)
}
