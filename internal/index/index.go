// Package index keeps a store's entries by key, in key order and in order of
// use, and names the one to evict. It holds no pointer for an item beyond
// those in its value.
package index

import (
	"bytes"
	"hash/maphash"
	"math"
	"sync"
	"sync/atomic"
)

// Shards is the number of shards. A key's first byte names its shard.
const Shards = 256

// Key names an item.
type Key = [32]byte

// Item is what an Index knows of one entry.
type Item[V any] struct {
	Key     Key
	ID      uint64
	Cost    int64
	Discard int64
	Value   V
}

// Index is a set of items. Its methods are safe for concurrent use. It ranks the
// items for eviction by LRU or by TinyLFU, and changes between the two under policyMu.
type Index[V any] struct {
	shards [Shards]shard[V]
	// oldest is the last use of each shard's least recent item. Their minimum
	// gives one LRU order over all shards with no lock over all shards.
	oldest [Shards]atomic.Int64
	clock  atomic.Int64

	policyMu sync.Mutex
	lfu      atomic.Pointer[tinyLFU] // nil under LRU
}

const never = math.MaxInt64

// New returns an empty index that evicts by LRU.
func New[V any]() *Index[V] {
	x := new(Index[V])
	seed := maphash.MakeSeed()
	for i := range x.shards {
		x.shards[i].seed = seed
		x.shards[i].oldest = &x.oldest[i]
		x.oldest[i].Store(never)
	}
	return x
}

// Use returns the item under key and counts a use of it. gap is the number of
// uses of the index since the item's previous one.
func (x *Index[V]) Use(key Key) (item Item[V], gap int64, ok bool) {
	s := &x.shards[key[0]]
	s.mu.Lock()
	at := s.find(key)
	if at == 0 {
		s.mu.Unlock()
		return item, 0, false
	}
	n := s.node(at)
	// One very hot item leaves the shared clock unwritten.
	if gap = x.clock.Load() - n.used; gap != 0 {
		n.used = x.clock.Add(1)
		s.unlink(at)
		s.pushNewest(at)
	}
	item = n.Item
	s.mu.Unlock()
	if lfu := x.lfu.Load(); lfu != nil {
		lfu.use(key)
	}
	return item, gap, true
}

// Peek returns the item under key without counting a use.
func (x *Index[V]) Peek(key Key) (item Item[V], ok bool) {
	s := &x.shards[key[0]]
	s.mu.Lock()
	defer s.mu.Unlock()
	if at := s.find(key); at != 0 {
		return s.node(at).Item, true
	}
	return item, false
}

// Put adds item as the most recently used, and returns the one it replaces.
func (x *Index[V]) Put(item Item[V]) (old Item[V], replaced bool) {
	s := &x.shards[item.Key[0]]
	s.mu.Lock()
	defer s.mu.Unlock()
	at := s.find(item.Key)
	if at == 0 {
		at = s.add(item)
	} else {
		old, replaced = s.node(at).Item, true
		s.node(at).Item = item
		s.unlink(at)
	}
	s.node(at).used = x.clock.Add(1)
	s.pushNewest(at)
	x.lfu.Load().put(item.Key, item.Cost)
	return old, replaced
}

// Inherit adds an item whose key is absent, as older than any that was Put or
// used. written, in Unix nanoseconds, ranks it among its kind after Settle.
func (x *Index[V]) Inherit(item Item[V], written int64) {
	const past = 1 << 62
	s := &x.shards[item.Key[0]]
	s.mu.Lock()
	defer s.mu.Unlock()
	at := s.add(item)
	s.node(at).used = min(max(written, 0), past-1) - past
	s.pushOldest(at)
	x.lfu.Load().put(item.Key, item.Cost)
}

// Settle puts a shard's inherited items in order of age.
func (x *Index[V]) Settle(shard int) {
	s := &x.shards[shard]
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sortByUse()
}

// Edit lets change alter the item under key, all but its Key, if it has that
// ID. change must not call the index.
func (x *Index[V]) Edit(key Key, id uint64, change func(*Item[V])) bool {
	s := &x.shards[key[0]]
	s.mu.Lock()
	defer s.mu.Unlock()
	at := s.find(key)
	if at == 0 || s.node(at).ID != id {
		return false
	}
	n := s.node(at)
	cost := n.Cost
	change(&n.Item)
	if n.Cost != cost {
		x.lfu.Load().put(key, n.Cost)
	}
	return true
}

// Remove takes out the item under key if it has that ID, or if id is 0.
func (x *Index[V]) Remove(key Key, id uint64) (item Item[V], ok bool) {
	s := &x.shards[key[0]]
	s.mu.Lock()
	defer s.mu.Unlock()
	at := s.find(key)
	if at == 0 || id != 0 && s.node(at).ID != id {
		return item, false
	}
	item = s.node(at).Item
	s.remove(at)
	x.lfu.Load().remove(key)
	return item, true
}

// Ascend visits in order the items of from's shard whose keys are not less
// than from, until visit returns false. visit must not call the index.
func (x *Index[V]) Ascend(from Key, visit func(*Item[V]) bool) {
	s := &x.shards[from[0]]
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.order[s.rank(from):] {
		if !visit(&s.node(p.at).Item) {
			return
		}
	}
}

// Select returns the items of a shard that match. match must not call the index.
func (x *Index[V]) Select(shard int, match func(*Item[V]) bool) []Item[V] {
	s := &x.shards[shard]
	s.mu.Lock()
	defer s.mu.Unlock()
	var items []Item[V]
	for i := range s.nodes {
		if item := &s.nodes[i].Item; match(item) {
			items = append(items, *item)
		}
	}
	return items
}

// Walk visits in order the keys of a shard that are greater than after, and
// reports whether visit always returned true. visit may call the index.
func (x *Index[V]) Walk(shard int, after Key, visit func(Key) bool) bool {
	var batch [64]Key
	for {
		from := after
		if int(after[0]) < shard {
			from = Key{byte(shard)}
		}
		keys := batch[:0]
		x.Ascend(from, func(item *Item[V]) bool {
			if bytes.Compare(item.Key[:], after[:]) > 0 {
				keys = append(keys, item.Key)
			}
			return len(keys) < len(batch)
		})
		for _, after = range keys {
			if !visit(after) {
				return false
			}
		}
		if len(keys) < len(batch) {
			return true
		}
	}
}

// Len returns the number of items in a shard.
func (x *Index[V]) Len(shard int) int {
	s := &x.shards[shard]
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.nodes)
}

// Victim returns the item to evict next, or false if there is none.
func (x *Index[V]) Victim() (Item[V], bool) {
	for lfu := x.lfu.Load(); ; {
		key, ok := lfu.coldest()
		if !ok {
			break
		}
		if item, ok := x.confirm(lfu, key); ok {
			return item, true
		}
	}
	for {
		best, used := 0, int64(never)
		for i := range x.oldest {
			if u := x.oldest[i].Load(); u < used {
				best, used = i, u
			}
		}
		if used == never {
			return Item[V]{}, false
		}
		if item, ok := x.shards[best].leastRecent(); ok {
			return item, true
		}
	}
}

// confirm returns the item under a key that lfu chose, or has lfu forget the key.
func (x *Index[V]) confirm(lfu *tinyLFU, key Key) (item Item[V], ok bool) {
	s := &x.shards[key[0]]
	s.mu.Lock()
	defer s.mu.Unlock()
	if at := s.find(key); at != 0 {
		return s.node(at).Item, true
	}
	lfu.remove(key)
	return item, false
}
