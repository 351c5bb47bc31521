package purge

import (
	"sync"

	"github.com/respcache/respcache/storage"
)

// Pin keeps the records that are newer than a fetch from being retired until
// the fetch has reached its store. The zero Pin holds nothing.
type Pin struct{ held *pin }

// pin is one fetch in flight. It holds back every record newer than its generation,
// after Narrow only those that cover its entry, and after Release none. The owner of
// the Pin makes those changes, and sweeps read them, under the list's lock.
type pin struct {
	list       *pinList
	generation uint64
	only       *selectable
	prev, next *pin
}

// selectable is all of an entry that a purge can select it by.
type selectable struct {
	host, forwardedHost, path, query string
	tags, groups                     []string
}

func (r *selectable) meta() *storage.Meta {
	return &storage.Meta{Host: r.host, ForwardedHost: r.forwardedHost, Path: r.path, Query: r.query, Tags: r.tags, Groups: r.groups}
}

type pinList struct {
	mu    sync.Mutex // guards first, and each pin's only, prev and next
	first *pin
}

// Pin notes the generation before a fetch. Every Commit or Update of an entry
// needs one: an entry derived from a stored one needs a Pin taken before the
// Check that found its source valid.
func (t *Table) Pin() Pin {
	l := &t.pins
	p := &pin{list: l}
	l.mu.Lock()
	defer l.mu.Unlock()
	p.generation = t.generation.Load()
	if p.next = l.first; p.next != nil {
		p.next.prev = p
	}
	l.first = p
	return Pin{p}
}

// Generation returns the generation to store with the fetched entry.
func (p Pin) Generation() uint64 {
	if p.held == nil {
		return 0
	}
	return p.held.generation
}

// Narrow promises that whatever is checked or stored under this Pin from now
// on has m's hosts, path, query, tags and groups. Records that don't cover
// those can then be retired, so that a slow download forces no fold.
func (p Pin) Narrow(m *storage.Meta) {
	if p.held == nil {
		return
	}
	only := &selectable{m.Host, m.ForwardedHost, m.Path, m.Query, m.Tags, m.Groups}
	p.held.list.mu.Lock()
	defer p.held.list.mu.Unlock()
	p.held.only = only
}

// Release ends the Pin, after the entry was committed or given up.
func (p Pin) Release() {
	held := p.held
	if held == nil {
		return
	}
	l := held.list
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.first == held {
		l.first = held.next
	} else if held.prev != nil {
		held.prev.next = held.next
	}
	if held.next != nil {
		held.next.prev = held.prev
	}
	held.prev, held.next = nil, nil
}

// unpinned returns, for each selector, the newest generation that no fetch now
// in flight needs. limit is the greatest of those.
func (t *Table) unpinned() (through func(selector) uint64, limit uint64) {
	flushed := t.index.find(everything).hard.generation
	var narrowed []pin

	t.pins.mu.Lock()
	limit = t.generation.Load()
	oldest := limit
	for p := t.pins.first; p != nil; p = p.next {
		oldest = min(oldest, p.generation)
		switch {
		case p.generation < flushed: // the record of scopeAll is all that it needs
		case p.only != nil:
			narrowed = append(narrowed, *p)
		default:
			limit = min(limit, p.generation)
		}
	}
	t.pins.mu.Unlock()

	held := map[selector]uint64{everything: oldest}
	for _, p := range narrowed {
		m := p.only.meta()
		for in := scopeURL; in < scopeAll && p.generation < limit; in++ {
			eachSelector(m, in, func(s selector, _, _ string) {
				if other, ok := held[s]; !ok || p.generation < other {
					held[s] = p.generation
				}
			})
		}
	}
	return func(s selector) uint64 {
		if generation, ok := held[s]; ok {
			return generation
		}
		return limit
	}, limit
}
