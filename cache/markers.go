package cache

import (
	"encoding/binary"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/storage"
)

const (
	markerLife = 30 * time.Second
	// longStreak is the number of refusals in a row after which a resource is
	// passed; see pass.go.
	longStreak = 1000
)

// A cell holds a fingerprint, the length of the streak, and the second at which it was set.
const (
	secondBits, streakBits = 22, 10
	secondMask             = 1<<secondBits - 1
)

// markers remembers which resources lately gave a response that could not be
// shared, so that requests for them don't queue behind one another. A marked
// resource can still be stored, so a marker lost or mistaken costs only time.
type markers struct {
	cells [1 << 16]atomic.Uint64
	// held is set for good, so that each cell loses a storable response only
	// once. Otherwise a rare storable variant could be passed every time.
	held [1 << 16]atomic.Bool
}

// marker is one resource's place among the markers, which it may share.
type marker struct {
	cell        *atomic.Uint64
	held        *atomic.Bool
	fingerprint uint64
}

// of keeps requests with credentials apart, or the private pages of logged-in
// users would stop anonymous requests from collapsing.
func (m *markers) of(key storage.Key, h http.Header) marker {
	i := binary.LittleEndian.Uint16(key[resourceAt:])
	if len(h["Cookie"]) > 0 || len(h["Authorization"]) > 0 {
		i ^= 1
	}
	return marker{&m.cells[i], &m.held[i], binary.LittleEndian.Uint64(key[resourceAt:]) >> (secondBits + streakBits)}
}

func seconds(t time.Time) uint64 { return uint64(t.Unix()) & secondMask } // only differences matter

// streak returns the number of refusals in a row, and whether the marker is set.
func (m marker) streak(now time.Time) (n uint64, set bool) {
	v := m.cell.Load()
	if v>>(secondBits+streakBits) != m.fingerprint || (seconds(now)-v)&secondMask >= uint64(markerLife/time.Second) {
		return 0, false
	}
	return v >> secondBits & (1<<streakBits - 1), true
}

// set marks the resource, and ends its streak.
func (m marker) set(now time.Time) { m.store(0, now) }

// extend marks the resource and adds to its streak.
func (m marker) extend(now time.Time) {
	n, _ := m.streak(now)
	m.store(min(n+1, longStreak), now)
}

func (m marker) store(streak uint64, now time.Time) {
	// Every core reads the cell of a busy resource, so it is written only to change it.
	if v := (m.fingerprint<<streakBits|streak)<<secondBits | seconds(now); m.cell.Load() != v {
		m.cell.Store(v)
	}
}

func (m marker) clear() { m.cell.Store(0) }
