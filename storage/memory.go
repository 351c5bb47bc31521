package storage

import (
	"math"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/respcache/respcache/internal/index"
)

const defaultMemorySize = 256 << 20

// MemoryOptions configures a Memory store. Zero values mean the defaults.
type MemoryOptions struct {
	// MaxSize bounds the RAM that entries and open writers take. Default: 256 MiB.
	MaxSize int64
	// Eviction chooses what to drop when the store is full. Default: LRU.
	Eviction Eviction
}

// Memory is a store in RAM. It is open until Close, which empties it for good.
// Its methods are safe for concurrent use.
type Memory struct {
	index  *index.Index[memoryEntry]
	budget budget
	// overhead is what the index costs for each entry.
	overhead atomic.Int64
	entries  atomic.Int64
	closed   atomic.Bool

	configMu sync.Mutex
}

type memoryEntry struct {
	meta *Meta
	// body is a *heapBody or a *blob, and the store closes it like any reader.
	body               Body
	metaCost, bodyCost int64
}

func (e *memoryEntry) cost(overhead int64) int64 { return e.metaCost + e.bodyCost + overhead }

type memoryItem = index.Item[memoryEntry]

var _ Storage = (*Memory)(nil)

// NewMemory returns an empty store. It starts no goroutine.
func NewMemory(opts MemoryOptions) *Memory {
	m := &Memory{index: index.New[memoryEntry]()}
	m.budget.evict = m.evict
	m.Configure(opts)
	return m
}

// Configure applies new options and keeps the entries that still fit.
func (m *Memory) Configure(opts MemoryOptions) {
	if opts.MaxSize <= 0 {
		opts.MaxSize = defaultMemorySize
	}
	m.configMu.Lock()
	defer m.configMu.Unlock()
	overhead := index.Overhead[memoryEntry](opts.Eviction == TinyLFU)
	if m.overhead.Swap(overhead) != overhead {
		m.recount()
	}
	m.budget.limit.Store(opts.MaxSize)
	m.budget.trim(math.MaxInt)
	m.index.SetPolicy(opts.Eviction == TinyLFU, opts.MaxSize)
}

// recount brings the cost of every entry up to date with the index's overhead.
func (m *Memory) recount() {
	for shard := range index.Shards {
		for _, item := range m.index.Select(shard, func(*memoryItem) bool { return true }) {
			m.index.Edit(item.Key, item.ID, m.reprice)
		}
	}
}

func (m *Memory) reprice(item *memoryItem) {
	cost := item.Value.cost(m.overhead.Load())
	m.budget.used.Add(cost - item.Cost)
	item.Cost = cost
}

// Close drops every entry. Bodies that are open stay whole.
func (m *Memory) Close() error {
	m.closed.Store(true)
	m.drop(func(*memoryItem) bool { return true })
	return nil
}

// Get implements Storage. It allocates nothing.
func (m *Memory) Get(key Key) (*Meta, Body, error) {
	for !m.closed.Load() {
		item, _, ok := m.index.Use(key)
		if !ok {
			return nil, nil, ErrNotFound
		}
		if b, large := item.Value.body.(*blob); !large || b.retain() {
			return item.Value.meta, item.Value.body, nil
		}
	}
	return nil, nil, errClosed
}

// Create implements Storage.
func (m *Memory) Create(draft *Meta) (Writer, error) {
	if m.closed.Load() {
		return nil, errClosed
	}
	w := &memoryWriter{store: m}
	if draft.Size > 0 {
		if err := w.grow(draft.Size); err != nil {
			return nil, err
		}
	}
	return w, nil
}

// put stores an entry and takes over the bytes reserved for it, also when it fails.
func (m *Memory) put(meta *Meta, data []byte, reserved int64) error {
	entry := memoryEntry{bodyCost: heapCost(int64(cap(data)))}
	if len(data) >= largeBody {
		entry.body = newBlob(data)
		entry.bodyCost += heapCost(int64(unsafe.Sizeof(blob{})))
	} else {
		entry.body = &heapBody{data}
		entry.bodyCost += heapCost(int64(unsafe.Sizeof(heapBody{})))
	}
	entry.meta, entry.metaCost = pack(meta)
	cost := entry.cost(m.overhead.Load())
	if cost > reserved {
		if err := m.budget.reserve(cost - reserved); err != nil {
			m.budget.settle(reserved, 0)
			return err
		}
		reserved = cost
	}
	m.entries.Add(1)
	old, replaced := m.index.Put(memoryItem{Key: meta.Key, ID: meta.ID, Cost: cost, Discard: meta.Discard, Value: entry})
	m.budget.settle(reserved, cost)
	if replaced {
		m.release(old)
	}
	if m.closed.Load() {
		m.remove(meta.Key, 0)
		return errClosed
	}
	return nil
}

// Update implements Storage.
func (m *Memory) Update(meta *Meta) error {
	if m.closed.Load() {
		return errClosed
	}
	packed, cost := pack(meta)
	err := ErrNotFound
	m.index.Edit(meta.Key, meta.ID, func(item *memoryItem) {
		if item.Value.meta.Generation > meta.Generation {
			return
		}
		if !meta.describes(item.Value.meta.Size) {
			err = errMismatch
			return
		}
		item.Value.meta, item.Value.metaCost, item.Discard, err = packed, cost, meta.Discard, nil
		m.reprice(item)
	})
	m.budget.trim(math.MaxInt)
	return err
}

// Delete implements Storage.
func (m *Memory) Delete(key Key, id uint64) error {
	if m.closed.Load() {
		return errClosed
	}
	m.remove(key, id)
	return nil
}

// Keys implements Storage.
func (m *Memory) Keys(url URLID) ([]Key, error) {
	if m.closed.Load() {
		return nil, errClosed
	}
	return keysOf(m.index, url, func(*memoryItem) bool { return true }), nil
}

func keysOf[V any](x *index.Index[V], url URLID, live func(*index.Item[V]) bool) (keys []Key) {
	x.Ascend(firstKey(url), func(item *index.Item[V]) bool {
		if Key(item.Key).URL() != url {
			return false
		}
		if live(item) {
			keys = append(keys, item.Key)
		}
		return true
	})
	return keys
}

// Walk implements Storage.
func (m *Memory) Walk(after Key, visit func(*Meta) bool) error {
	more := true
	for shard := int(after[0]); more && shard < index.Shards; shard++ {
		more = m.index.Walk(shard, after, func(key index.Key) bool {
			item, ok := m.index.Peek(key)
			return !ok || visit(item.Value.meta)
		})
	}
	if m.closed.Load() {
		return errClosed
	}
	return nil
}

// DropExpired implements Storage.
func (m *Memory) DropExpired(now time.Time) {
	deadline := now.UnixNano()
	m.drop(func(item *memoryItem) bool { return item.Discard <= deadline })
}

// Stats implements Storage.
func (m *Memory) Stats() Stats { return m.budget.stats(m.entries.Load()) }

func (m *Memory) drop(match func(*memoryItem) bool) {
	for shard := range index.Shards {
		for _, item := range m.index.Select(shard, match) {
			m.remove(item.Key, item.ID)
		}
	}
}

func (m *Memory) remove(key Key, id uint64) bool {
	item, ok := m.index.Remove(key, id)
	if ok {
		m.release(item)
	}
	return ok
}

func (m *Memory) release(item memoryItem) {
	m.entries.Add(-1)
	m.budget.used.Add(-item.Cost)
	_ = item.Value.body.Close() // never fails
}

func (m *Memory) evict() error {
	item, ok := m.index.Victim()
	if !ok {
		return ErrNotFound
	}
	if m.remove(item.Key, item.ID) {
		m.budget.evictions.Add(1)
	}
	return nil
}
