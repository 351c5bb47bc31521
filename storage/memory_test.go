package storage

import (
	"io"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"time"
)

func TestLeastRecentlyUsedGoesFirst(t *testing.T) {
	for name, s := range map[string]Storage{
		"memory": newMemory(t, MemoryOptions{MaxSize: 2 << 20}),
		"disk":   newDisk(t, DiskOptions{MaxSize: 2 << 20, Memory: 1 << 20}),
	} {
		t.Run(name, func(t *testing.T) {
			const count, size = 40, 40_000
			for n := range count {
				put(t, s, page(n, 1, size))
			}
			order := rand.New(rand.NewPCG(1, 1)).Perm(count)
			for _, n := range order {
				holds(t, s, page(n, 1, size))
			}
			check(t, walkAll(s)) // is no use
			put(t, s, page(-1, 1, 1<<20))
			evicted := int(s.Stats().Evictions)
			if evicted < 10 || evicted > 25 {
				t.Fatalf("%d entries were evicted", evicted)
			}
			for i, n := range order {
				if kept := fetch(t, s, keyOf(n)) != nil; kept != (i >= evicted) {
					t.Errorf("the entry used %dth is kept: %t, after %d evictions", i, kept, evicted)
				}
			}
		})
	}
}

func TestTinyLFUWithstandsACrawl(t *testing.T) {
	for eviction, want := range map[Eviction]bool{LRU: false, TinyLFU: true} {
		m := newMemory(t, MemoryOptions{MaxSize: 1 << 20})
		for n := range 400 {
			put(t, m, page(n, 1, small))
		}
		m.Configure(MemoryOptions{MaxSize: 1 << 20, Eviction: eviction})
		kept := 0
		for range 5 {
			for n := range 100 {
				holds(t, m, page(n, 1, small))
			}
		}
		for n := range 900 {
			put(t, m, page(1000+n, 1, small))
		}
		for n := range 100 {
			if fetch(t, m, keyOf(n)) != nil {
				kept++
			}
		}
		if (kept > 90) != want {
			t.Errorf("%s kept %d of 100 popular entries", eviction, kept)
		}
	}
}

func TestConfigureResizesInPlace(t *testing.T) {
	for _, eviction := range []Eviction{LRU, TinyLFU} {
		m := newMemory(t, MemoryOptions{MaxSize: 4 << 20, Eviction: TinyLFU})
		d := newDisk(t, DiskOptions{MaxSize: 4 << 20, Eviction: TinyLFU})
		for n := range 60 {
			put(t, m, page(n, 1, 50_000))
			put(t, d, page(n, 1, 50_000))
		}
		m.Configure(MemoryOptions{MaxSize: 1 << 20, Eviction: eviction})
		d.Configure(DiskOptions{MaxSize: 1 << 20, Eviction: eviction})
		put(t, d, page(60, 1, 50_000))
		if evicted := d.Stats().Evictions; evicted > 2*fewEvictions {
			t.Errorf("a fill waited for %d evictions", evicted)
		}
		d.upkeep()
		for _, s := range []Storage{m, d} {
			if stats := s.Stats(); stats.Bytes > 1<<20 || stats.Entries < 15 {
				t.Errorf("%T with %s: %+v", s, eviction, stats)
			}
		}
		m.DropExpired(time.Unix(0, farFuture))
		if stats := m.Stats(); stats.Bytes != 0 || stats.Entries != 0 {
			t.Errorf("emptied: %+v", stats)
		}
	}
}

func TestMaxSizeCountsTheWholeHeap(t *testing.T) {
	const limit = 2 << 20
	for _, eviction := range []Eviction{LRU, TinyLFU} {
		before := liveHeap()
		m := NewMemory(MemoryOptions{MaxSize: limit, Eviction: eviction})
		// The second size shows that the index gives back what the first made it take.
		for _, round := range []struct{ count, size int }{{3500, 10}, {150, 33_000}} {
			for n := range round.count {
				meta := page(n, 1, round.size)
				meta.Query = strings.Repeat("q", 2000)[:5]
				put(t, m, meta)
			}
			if heap := liveHeap() - before; heap > limit*11/10 || heap < limit*7/10 {
				t.Errorf("%s, bodies of %d bytes: %d bytes of heap under a limit of %d", eviction, round.size, heap, limit)
			}
		}
		runtime.KeepAlive(m)
	}
}

func TestHitsAllocateNothing(t *testing.T) {
	for _, s := range []Storage{newMemory(t, MemoryOptions{}), newDisk(t, DiskOptions{Memory: 8 << 20})} {
		for n, size := range []int{small, large} {
			key := put(t, s, page(n, 1, size)).Key
			first := fetch(t, s, key)
			fetch(t, s, key)
			allocs := testing.AllocsPerRun(20, func() {
				meta, body, err := s.Get(key)
				if err != nil || meta != first || body.Send(sink{}, 0, meta.Size, true) != nil || body.Close() != nil {
					t.Fatal("the hit failed, or gave other metadata")
				}
			})
			if allocs != 0 {
				t.Errorf("%T, %d bytes: %v allocations", s, size, allocs)
			}
		}
	}
}

// sink stands for a socket, and reads nothing.
type sink struct{}

func (sink) Write(p []byte) (int, error) { return len(p), nil }

func (sink) ReadFrom(io.Reader) (int64, error) { return large, nil }

func TestCallsAfterCloseFail(t *testing.T) {
	d := newDisk(t, DiskOptions{Memory: 8 << 20})
	for _, s := range []interface {
		Storage
		io.Closer
	}{NewMemory(MemoryOptions{}), d} {
		meta := put(t, s, page(1, 1, large))
		holds(t, s, meta, meta)
		_, body, err := s.Get(meta.Key)
		check(t, err)
		late := page(2, 1, large)
		w, err := s.Create(late)
		check(t, err)
		_, err = w.Write(bodyOf(late))
		check(t, err)

		check(t, s.Close())
		check(t, s.Close())
		check(t, body.Send(io.Discard, 0, large, true))
		check(t, body.Close())
		fails(t, "Commit", w.Commit(late))
		fails(t, "Create", tryPut(s, late))
		fails(t, "Update", s.Update(meta))
		fails(t, "Delete", s.Delete(meta.Key, 0))
		fails(t, "Walk", walkAll(s))
		_, err = s.Keys(meta.Key.URL())
		fails(t, "Keys", err)
		misses(t, s, meta)
		s.DropExpired(time.Now())
		if stats := s.Stats(); stats.Entries != 0 {
			t.Errorf("closed: %+v", stats)
		}
	}
	fails(t, "Clear", d.Clear())
	fails(t, "Sync", d.Sync())
	d.Configure(DiskOptions{})
	if _, files := d.usage(); files != 1 {
		t.Errorf("%d files are left, want the one entry", files)
	}
}

func TestMetadataMustDescribeTheBody(t *testing.T) {
	for _, s := range []Storage{newMemory(t, MemoryOptions{}), newDisk(t, DiskOptions{})} {
		meta := put(t, s, page(1, 1, small))
		fails(t, "Update with another size", s.Update(page(1, 1, small+1)))
		fails(t, "Commit without an ID", tryPut(s, page(1, 0, small)))
		w, err := s.Create(meta)
		check(t, err)
		fails(t, "Commit of a cut body", w.Commit(page(1, 2, small)))
		holds(t, s, meta)
	}
}
