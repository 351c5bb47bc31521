package index

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"hash/maphash"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"
)

// ref is a position in a shard's nodes plus one, so that 0 means none.
type ref uint32

// node is an item with its links in the hash table and the LRU list. Its shard's mu guards it.
type node[V any] struct {
	Item[V]
	used         int64
	chain        ref // next in the same bucket
	newer, older ref
}

// orderSlot is a node's position in key order. Its hint, the bytes of the key after
// the shard's, settles most comparisons without a look at the node.
type orderSlot struct {
	hint uint32
	at   ref
}

func hintOf(key *Key) uint32 { return binary.BigEndian.Uint32(key[1:]) }

// shard keeps its nodes in one dense slice. Unlike a Go map it shrinks, so
// what it costs follows from the number of items.
type shard[V any] struct {
	seed   maphash.Seed
	oldest *atomic.Int64

	mu         sync.Mutex // guards the rest
	nodes      []node[V]
	buckets    []ref
	order      []orderSlot // by key
	head, tail ref         // most and least recently used
}

// Overhead is the heap that an index of V spends on one item: its node and
// table slots with their spare capacity, and its share of a TinyLFU policy.
func Overhead[V any](tinyLFU bool) int64 {
	n := int64(unsafe.Sizeof(node[V]{}))*3/2 + 24
	if tinyLFU {
		n += tinyLFUOverhead
	}
	return n
}

func (s *shard[V]) node(at ref) *node[V] { return &s.nodes[at-1] }

func (s *shard[V]) bucket(key Key) *ref {
	return &s.buckets[maphash.Bytes(s.seed, key[:])&uint64(len(s.buckets)-1)]
}

func (s *shard[V]) find(key Key) ref {
	if len(s.nodes) == 0 {
		return 0
	}
	at := *s.bucket(key)
	for at != 0 && s.node(at).Key != key {
		at = s.node(at).chain
	}
	return at
}

// link returns the bucket or chain field that leads to a node.
func (s *shard[V]) link(at ref) *ref {
	p := s.bucket(s.node(at).Key)
	for *p != at {
		p = &s.node(*p).chain
	}
	return p
}

// rank returns the number of keys less than key.
func (s *shard[V]) rank(key Key) int {
	hint, size := hintOf(&key), len(s.order)
	// Keys are spread evenly, so the hint tells where to look, which spares
	// most of a binary search's trips to memory.
	from := int(uint64(hint) * uint64(size) >> 32)
	to := from
	for step := 4; from > 0 && s.order[from-1].hint >= hint; step *= 2 {
		from = max(from-step, 0)
	}
	for step := 4; to < size && s.order[to].hint <= hint; step *= 2 {
		to = min(to+step, size)
	}
	i, _ := slices.BinarySearchFunc(s.order[from:to], hint, func(p orderSlot, hint uint32) int {
		if p.hint != hint {
			return cmp.Compare(p.hint, hint)
		}
		return bytes.Compare(s.node(p.at).Key[:], key[:])
	})
	return from + i
}

// add stores an item and leaves it to the caller to put it in the LRU list.
func (s *shard[V]) add(item Item[V]) ref {
	if len(s.nodes) == cap(s.nodes) {
		s.resize()
	}
	bucket := s.bucket(item.Key)
	s.nodes = append(s.nodes, node[V]{Item: item, chain: *bucket})
	at := ref(len(s.nodes))
	*bucket = at
	s.order = slices.Insert(s.order, s.rank(item.Key), orderSlot{hintOf(&item.Key), at})
	return at
}

// remove takes a node out and moves the last one into its place.
func (s *shard[V]) remove(at ref) {
	n := s.node(at)
	s.unlink(at)
	*s.link(at) = n.chain
	i := s.rank(n.Key)
	s.order = slices.Delete(s.order, i, i+1)

	last := ref(len(s.nodes))
	if at != last {
		*n = *s.node(last)
		*s.link(last) = at
		s.order[s.rank(n.Key)].at = at
		s.join(n.newer, at)
		s.join(at, n.older)
	}
	*s.node(last) = node[V]{}
	s.nodes = s.nodes[:last-1]
	if cap(s.nodes) > len(s.nodes)*3/2+4 {
		s.resize()
	}
}

// resize leaves room for an eighth more nodes.
func (s *shard[V]) resize() {
	room := len(s.nodes)*9/8 + 2
	s.nodes = append(make([]node[V], 0, room), s.nodes...)
	s.order = append(make([]orderSlot, 0, room), s.order...)
	buckets := 1 << bits.Len(uint(room))
	if buckets == len(s.buckets) {
		return
	}
	s.buckets = make([]ref, buckets)
	for i := range s.nodes {
		bucket := s.bucket(s.nodes[i].Key)
		s.nodes[i].chain, *bucket = *bucket, ref(i+1)
	}
}

// join makes two nodes neighbours in the LRU list; 0 stands for its ends.
func (s *shard[V]) join(newer, older ref) {
	if newer == 0 {
		s.head = older
	} else {
		s.node(newer).older = older
	}
	if older != 0 {
		s.node(older).newer = newer
		return
	}
	s.tail = newer
	if newer == 0 {
		s.oldest.Store(never)
	} else {
		s.oldest.Store(s.node(newer).used)
	}
}

func (s *shard[V]) unlink(at ref) { s.join(s.node(at).newer, s.node(at).older) }

func (s *shard[V]) pushNewest(at ref) {
	s.join(at, s.head)
	s.join(0, at)
}

func (s *shard[V]) pushOldest(at ref) {
	s.join(s.tail, at)
	s.join(at, 0)
}

func (s *shard[V]) sortByUse() {
	places := slices.Clone(s.order)
	slices.SortFunc(places, func(a, b orderSlot) int { return cmp.Compare(s.node(a.at).used, s.node(b.at).used) })
	s.join(0, 0)
	for _, p := range places {
		s.pushNewest(p.at)
	}
}

func (s *shard[V]) leastRecent() (item Item[V], ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tail == 0 {
		return item, false
	}
	return s.node(s.tail).Item, true
}
