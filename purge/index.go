package purge

import (
	"iter"
	"sync"
	"sync/atomic"
)

const (
	shardsPerScope = 32
	filterSlots    = 1 << 15
)

// index holds the records. One writer at a time changes it, under Table.mu,
// while any number of readers call find.
type index struct {
	// newest and filter hold the highest generation ever recorded in a scope
	// and in a slot of digests. They spare most readers the shard's lock.
	newest [scopes]atomic.Uint64
	filter [filterSlots]atomic.Uint64

	shards [scopes][shardsPerScope]shard
	count  [scopes]int
}

type shard struct {
	mu      sync.RWMutex // the writer reads without it
	records map[uint64]record
}

func (x *index) shard(s selector) *shard { return &x.shards[s.scope][s.digest>>32%shardsPerScope] }

// mayHave reports whether the selector may have a purge newer than since.
func (x *index) mayHave(s selector, since uint64) bool {
	return x.filter[s.digest%filterSlots].Load() > since
}

func (x *index) find(s selector) record {
	sh := x.shard(s)
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	return sh.records[s.digest]
}

func (x *index) add(c change) {
	sh := x.shard(c.selector)
	r, known := sh.records[c.digest]
	if !known {
		x.count[c.scope]++
	}
	r.add(c.stamp, c.soft)
	sh.mu.Lock()
	if sh.records == nil {
		sh.records = map[uint64]record{}
	}
	sh.records[c.digest] = r
	sh.mu.Unlock()
	raise(&x.filter[c.digest%filterSlots], c.generation)
	raise(&x.newest[c.scope], c.generation)
}

func raise(v *atomic.Uint64, to uint64) {
	if v.Load() < to {
		v.Store(to)
	}
}

func (x *index) total() (n int) {
	for _, count := range x.count {
		n += count
	}
	return n
}

// all yields the records of a scope to the writer.
func (x *index) all(in scope) iter.Seq2[selector, record] {
	return func(yield func(selector, record) bool) {
		for i := range x.shards[in] {
			for digest, r := range x.shards[in][i].records {
				if !yield(selector{in, digest}, r) {
					return
				}
			}
		}
	}
}

// changes returns purges that would rebuild the index.
func (x *index) changes() []change {
	out := make([]change, 0, x.total())
	for in := range scopes {
		for s, r := range x.all(in) {
			for at, soft := range r.purges() {
				out = append(out, change{s, at, soft})
			}
		}
	}
	return out
}

// fold widens every record of a scope to all entries.
func (x *index) fold(in scope) {
	var sum record
	for _, r := range x.all(in) {
		for at, soft := range r.purges() {
			sum.add(at, soft)
		}
	}
	for at, soft := range sum.purges() {
		x.add(change{everything, at, soft})
	}
	x.empty(in)
}

// empty drops a scope's records, which scopeAll must already cover.
func (x *index) empty(in scope) {
	if x.count[in] == 0 {
		return
	}
	for i := range x.shards[in] {
		x.shards[in][i].replace(nil)
	}
	x.count[in] = 0
}

func (sh *shard) replace(records map[uint64]record) {
	sh.mu.Lock()
	sh.records = records
	sh.mu.Unlock()
}

// retire forgets each selector's purges up to the generation that through
// gives for it. It returns how many records went, and the newest purge that did.
func (x *index) retire(through func(selector) uint64) (gone int, newest uint64) {
	for in := range scopes {
		for i := range x.shards[in] {
			// A new map gives the memory back and keeps readers from waiting.
			sh, kept := &x.shards[in][i], map[uint64]record{}
			for digest, r := range sh.records {
				newest = max(newest, r.dropThrough(through(selector{in, digest})))
				if r != (record{}) {
					kept[digest] = r
				}
			}
			n := len(sh.records) - len(kept)
			gone += n
			x.count[in] -= n
			sh.replace(kept)
		}
	}
	return gone, newest
}

// retirable reports whether retire would forget anything.
func (x *index) retirable(through func(selector) uint64) bool {
	for in := range scopes {
		for s, r := range x.all(in) {
			if r.dropThrough(through(s)) != 0 {
				return true
			}
		}
	}
	return false
}
