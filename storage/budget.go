package storage

import (
	"errors"
	"runtime"
	"sync/atomic"
)

// Eviction names the rule by which a full store chooses what to drop.
type Eviction string

const (
	// LRU drops the least recently used entry. It is the default.
	LRU Eviction = "lru"
	// TinyLFU also weighs how often an entry is used, so that a crawl of pages
	// asked for once does not push out the popular ones.
	TinyLFU Eviction = "tinylfu"
)

var (
	errClosed   = errors.New("the store is closed")
	errFinished = errors.New("the writer has failed or ended")
	errMismatch = errors.New("the metadata needs a key, an ID and the size of its body")
)

// budget keeps a store under its size limit. A writer's bytes are first reserved,
// when eviction can't free them, and then settled: they become an entry's cost or
// are given back. Any goroutine may do either; there is no lock.
type budget struct {
	// evict drops one entry and frees its cost. It returns ErrNotFound if there is none.
	evict func() error

	limit atomic.Int64
	used  atomic.Int64
	// pinned is what eviction can't free, including claims not yet granted.
	pinned    atomic.Int64
	evictions atomic.Uint64
}

// reserve claims n bytes for a writer, and evicts entries to make room. It
// evicts nothing for a claim that can't be met.
func (b *budget) reserve(n int64) error {
	if n > b.limit.Load() {
		return ErrNoRoom
	}
	err := ErrNoRoom
	if b.pinned.Add(n) <= b.limit.Load() {
		err = b.claim(n)
	}
	if err != nil {
		b.pinned.Add(-n)
	}
	return err
}

func (b *budget) claim(n int64) error {
	// A store that is still shrinking to a lower limit only has to grow no larger.
	ceiling := max(b.limit.Load(), b.used.Load())
	// With no entry to evict, the room is held by one that another goroutine
	// is just adding or removing.
	for attempts := 100; attempts > 0; {
		used := b.used.Load()
		if used+n <= ceiling {
			if b.used.CompareAndSwap(used, used+n) {
				return nil
			}
			continue
		}
		if err := b.evict(); errors.Is(err, ErrNotFound) {
			attempts--
			runtime.Gosched()
		} else if err != nil {
			return err
		}
	}
	return ErrNoRoom
}

// settle turns reserved bytes into the cost of an entry, or into nothing.
func (b *budget) settle(reserved, cost int64) {
	b.used.Add(cost - reserved)
	b.pinned.Add(-reserved)
}

// pin counts bytes that are already in use and belong to no entry.
func (b *budget) pin(n int64) {
	b.used.Add(n)
	b.pinned.Add(n)
}

// fewEvictions is as many as a caller is made to wait for after a change that cost more than foreseen.
const fewEvictions = 16

// trim evicts until the store is within its limit, or it has evicted that many.
func (b *budget) trim(most int) {
	for ; most > 0 && b.used.Load() > b.limit.Load(); most-- {
		if b.evict() != nil {
			return
		}
	}
}

func (b *budget) stats(entries int64) Stats {
	return Stats{Entries: entries, Bytes: b.used.Load(), MaxBytes: b.limit.Load(), Evictions: b.evictions.Load()}
}

// describes reports whether meta can be stored with a body of that size.
func (m *Meta) describes(size int64) bool {
	return m.Size == size && m.ID != 0 && m.Key != Key{}
}

// firstKey returns the least key of a URL.
func firstKey(url URLID) (key Key) {
	copy(key[:], url[:])
	return key
}
