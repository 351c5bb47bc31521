// Package marker remembers why recent responses were not stored. Its tables have
// a fixed size and keep no value from any request. A marker loses its cell to the
// next one that maps there, which costs only time.
package marker

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/internal/rules"
)

// Life is how long, at least, a marker keeps requests from waiting for one another.
const Life = 30 * time.Second

// Marker is one refusal. It does not change once it is in a Table.
type Marker struct {
	Reason rules.Reason
	// Status is 0 if there was no response.
	Status int
	// Entry is the ID of the entry that it is about, where that matters.
	Entry uint64
	// At is when it was set, and Until when it ends.
	At, Until time.Time
	// It covers the requests whose values of these Fields have this Digest.
	Fields []string
	Digest [32]byte
	id     ID
}

// Live reports whether m is set and has not ended.
func (m *Marker) Live(now time.Time) bool {
	return m != nil && now.Before(m.Until) && m.At.Sub(now) < time.Second
}

// ID names what a marker is about. Its bits are evenly distributed.
type ID [8]byte

// Table holds the latest marker of each ID. Its zero value is empty.
type Table struct {
	cells [1 << 16]atomic.Pointer[Marker]
}

func (t *Table) cell(id ID) *atomic.Pointer[Marker] {
	return &t.cells[binary.LittleEndian.Uint16(id[:])]
}

// Set replaces the marker of an ID.
func (t *Table) Set(id ID, m Marker) {
	m.id = id
	t.cell(id).Store(&m)
}

// Get returns the marker of an ID, or nil.
func (t *Table) Get(id ID) *Marker {
	if m := t.cell(id).Load(); m != nil && m.id == id {
		return m
	}
	return nil
}

// Clear removes the marker of an ID.
func (t *Table) Clear(id ID) {
	if m := t.Get(id); m != nil {
		t.cell(id).CompareAndSwap(m, nil)
	}
}
