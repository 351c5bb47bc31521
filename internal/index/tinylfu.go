package index

import (
	"math"
	"sync"

	"github.com/maypok86/otter/v2"
)

const (
	// tinyLFUOverhead is otter's node, table slot and sketch counters for one key.
	tinyLFUOverhead = 112
	// weightUnit lets otter's 32-bit weights describe items of many gigabytes.
	weightUnit = 64
)

// tinyLFU ranks keys with otter. A store makes room before it adds an item, so
// otter is asked for its coldest key rather than left to evict.
// A nil *tinyLFU ranks nothing.
type tinyLFU struct {
	keys *otter.Cache[Key, uint32]

	mu sync.Mutex
	// dropped holds the keys that otter evicted itself, while the store was over its limit.
	dropped map[Key]struct{}
}

// SetPolicy chooses TinyLFU or LRU for items whose costs add up to capacity at most.
func (x *Index[V]) SetPolicy(useTinyLFU bool, capacity int64) {
	x.policyMu.Lock()
	defer x.policyMu.Unlock()
	if !useTinyLFU {
		x.lfu.Store(nil)
		return
	}
	maximum := uint64(max(capacity/weightUnit, 1))
	if lfu := x.lfu.Load(); lfu != nil {
		lfu.keys.SetMaximum(maximum)
		return
	}
	lfu := &tinyLFU{dropped: map[Key]struct{}{}}
	lfu.keys = otter.Must(&otter.Options[Key, uint32]{
		MaximumWeight: maximum,
		Weigher:       func(_ Key, weight uint32) uint32 { return weight },
		Executor:      func(maintain func()) { maintain() },
		OnAtomicDeletion: func(e otter.DeletionEvent[Key, uint32]) {
			if e.WasEvicted() {
				lfu.mu.Lock()
				defer lfu.mu.Unlock()
				lfu.dropped[e.Key] = struct{}{}
			}
		},
	})
	x.lfu.Store(lfu)
	for i := range x.shards {
		s := &x.shards[i]
		s.mu.Lock()
		for at := s.tail; at != 0; at = s.node(at).newer {
			lfu.put(s.node(at).Key, s.node(at).Cost)
		}
		s.mu.Unlock()
	}
}

func (t *tinyLFU) use(key Key) { t.keys.GetIfPresent(key) }

func (t *tinyLFU) put(key Key, cost int64) {
	if t != nil {
		t.keys.Set(key, uint32(min(max(cost/weightUnit, 1), math.MaxUint32)))
	}
}

func (t *tinyLFU) remove(key Key) {
	if t != nil {
		t.keys.Invalidate(key)
		t.mu.Lock()
		defer t.mu.Unlock()
		delete(t.dropped, key)
	}
}

func (t *tinyLFU) coldest() (Key, bool) {
	if t == nil {
		return Key{}, false
	}
	if key, ok := t.anyDropped(); ok {
		return key, true
	}
	for entry := range t.keys.Coldest() {
		return entry.Key, true
	}
	return Key{}, false
}

func (t *tinyLFU) anyDropped() (Key, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for key := range t.dropped {
		return key, true
	}
	return Key{}, false
}
