// Package advice learns from fetches which cookies, query parameters and request
// fields split a page into many entries or keep it from being stored, and says
// how to cure that. It keeps their names, and never a value.
package advice

import (
	"hash/maphash"
	"iter"
	"slices"
	"strings"
	"sync"
	"time"
)

// docs/visitors.md states these limits.
const (
	sets, pagesPerSet = 256, 4
	maxNames          = 32 // of a page
	maxNameSize       = 64
	maxShownSize      = 256 // of a host or a path
	// A name splits a page from manyValues on. Counting stops at maxValues.
	manyValues, maxValues = 8, 64
	life                  = time.Hour
)

// Kind is the part of a request that a name is from.
type Kind string

// The kinds of name.
const (
	Cookie    Kind = "cookie"
	Parameter Kind = "parameter"
	Field     Kind = "field"
)

// Effect is what a name does to a page.
type Effect string

// The effects.
const (
	Splits    Effect = "splits"
	NotStored Effect = "not-stored"
)

// Input is one named part of a request.
type Input struct {
	Kind        Kind
	Name, Value string
}

// Fetch is what one response has shown. Reporting a stored one twice changes nothing.
type Fetch struct {
	Host, Path string
	// With Splits, Inputs select the entry that was stored. With NotStored, they
	// are the cookies for which it was refused.
	Effect Effect
	Inputs iter.Seq[Input]
	// Size is the length of the body, or -1.
	Size int64
}

// Table holds the pages that were fetched lately. Its zero value is empty, and
// it is safe for concurrent use.
type Table struct {
	sets [sets]set
}

// set holds the pages whose IDs map to it. mu guards all that they point to.
type set struct {
	mu    sync.Mutex
	pages [pagesPerSet]page
}

// page is a host and a path, with any query. It is unused while seen is zero.
type page struct {
	id         uint64
	host, path string
	seen       time.Time
	names      []record
}

type subject struct {
	kind   Kind
	effect Effect
	name   string
}

// record is what is known of one name on one page.
type record struct {
	subject
	seen time.Time
	// values are short digests, which are only good for counting.
	values   []uint32
	refusals int
	// size is that of the first response, and sizesDiffer says that a later one had another.
	size        int64
	sizesDiffer bool
}

var seed = maphash.MakeSeed()

func pageID(host, path string) uint64 { return maphash.Comparable(seed, [2]string{host, path}) }

// Observe takes note of a fetch.
func (t *Table) Observe(f Fetch, now time.Time) {
	inputs := make([]Input, 0, maxNames)
	for in := range f.Inputs {
		again := slices.ContainsFunc(inputs, func(o Input) bool { return o.Kind == in.Kind && o.Name == in.Name })
		if in.Name == "" || len(in.Name) > maxNameSize || again {
			continue
		}
		if inputs = append(inputs, in); len(inputs) == maxNames {
			break
		}
	}
	if len(inputs) == 0 {
		return
	}
	id := pageID(f.Host, f.Path)
	s := &t.sets[id%sets]
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.find(id)
	if p == nil {
		p = s.leastUseful(now)
		*p = page{id: id, host: shown(f.Host), path: shown(f.Path)}
	}
	p.seen = now
	p.names = slices.DeleteFunc(p.names, func(r record) bool { return r.expired(now) })
	for _, in := range inputs {
		p.record(subject{in.Kind, f.Effect, in.Name}).add(in.Value, f.Size, now)
	}
}

// shown copies, so that the request which s is a part of can be freed.
func shown(s string) string {
	if len(s) > maxShownSize {
		return s[:maxShownSize] + "…"
	}
	return strings.Clone(s)
}

func (s *set) find(id uint64) *page {
	for i := range s.pages {
		if p := &s.pages[i]; p.id == id && !p.seen.IsZero() {
			return p
		}
	}
	return nil
}

// leastUseful prefers a page without advice, so that a crawl does not push out those with some.
func (s *set) leastUseful(now time.Time) *page {
	advised := func(p *page) bool {
		return slices.ContainsFunc(p.names, func(r record) bool { return r.count(now) > 0 })
	}
	least := &s.pages[0]
	for i := range s.pages {
		p := &s.pages[i]
		if a, b := advised(p), advised(least); b && !a || a == b && p.seen.Before(least.seen) {
			least = p
		}
	}
	return least
}

// record finds or makes the record of a name. On a full page it replaces the one with the least to show.
func (p *page) record(s subject) *record {
	least := 0
	for i := range p.names {
		r, l := &p.names[i], &p.names[least]
		if r.subject == s {
			return r
		}
		if r.weight() < l.weight() || r.weight() == l.weight() && r.seen.Before(l.seen) {
			least = i
		}
	}
	if len(p.names) < maxNames {
		least, p.names = len(p.names), append(p.names, record{})
	}
	s.name = strings.Clone(s.name)
	p.names[least] = record{subject: s, size: -1}
	return &p.names[least]
}

func (r *record) add(value string, size int64, now time.Time) {
	if r.seen = now; r.effect == NotStored {
		r.refusals++
		return
	}
	if digest := uint32(maphash.String(seed, value)); len(r.values) < maxValues && !slices.Contains(r.values, digest) {
		r.values = append(r.values, digest)
	}
	if r.size < 0 {
		r.size = size
	}
	r.sizesDiffer = r.sizesDiffer || size >= 0 && size != r.size
}

func (r *record) expired(now time.Time) bool { return now.Sub(r.seen) > life }

func (r *record) weight() int { return r.refusals + len(r.values) }

// count is the record's weight, or 0 if it calls for no advice.
func (r *record) count(now time.Time) int {
	if r.expired(now) || r.effect == Splits && len(r.values) < manyValues {
		return 0
	}
	return r.weight()
}
