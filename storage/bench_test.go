package storage

import (
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

func BenchmarkHit(b *testing.B) {
	for _, c := range []struct {
		name    string
		entries int
		open    func(b *testing.B) Storage
	}{
		{"memory/1", 1, func(b *testing.B) Storage { return newMemory(b, MemoryOptions{}) }},
		{"memory/100000", 100_000, func(b *testing.B) Storage { return newMemory(b, MemoryOptions{}) }},
		{"tinylfu/100000", 100_000, func(b *testing.B) Storage { return newMemory(b, MemoryOptions{Eviction: TinyLFU}) }},
		{"hot/1000", 1000, func(b *testing.B) Storage { return newDisk(b, DiskOptions{Memory: 64 << 20}) }},
		{"disk/1000", 1000, func(b *testing.B) Storage { return newDisk(b, DiskOptions{}) }},
	} {
		b.Run(c.name, func(b *testing.B) {
			s := c.open(b)
			for n := range c.entries {
				put(b, s, page(n, 1, 1<<10))
			}
			keys, next := make([]Key, 1<<18), zipf(c.entries)
			for i := range keys {
				keys[i] = keyOf(next())
			}
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				meta, body, err := s.Get(keys[i%len(keys)])
				if err != nil || body.Send(io.Discard, 0, meta.Size, false) != nil || body.Close() != nil {
					b.Fatal("the hit failed")
				}
			}
		})
	}
}

// fill stores count entries under distinct keys, with no allocation of its own.
func fill(b *testing.B, s Storage, meta *Meta, body []byte, from, count int) {
	for n := from; n < from+count; n++ {
		meta.Key = keyOf(n)
		w, err := s.Create(meta)
		if err == nil {
			_, err = w.Write(body)
		}
		if err != nil || w.Commit(meta) != nil {
			b.Fatal("the fill failed", err)
		}
	}
}

// BenchmarkFill stores new entries in a full store.
func BenchmarkFill(b *testing.B) {
	for name, s := range map[string]Storage{
		"memory":  newMemory(b, MemoryOptions{MaxSize: 16 << 20}),
		"tinylfu": newMemory(b, MemoryOptions{MaxSize: 16 << 20, Eviction: TinyLFU}),
		"disk":    newDisk(b, DiskOptions{MaxSize: 16 << 20}),
	} {
		b.Run(name, func(b *testing.B) {
			meta := page(0, 1, 1<<10)
			body := bodyOf(meta)
			fill(b, s, meta, body, -12_000, 12_000)
			b.ReportAllocs()
			for n := 0; b.Loop(); n++ {
				fill(b, s, meta, body, n, 1)
			}
		})
	}
}

// BenchmarkDiskStart opens large stores. Run it with -benchtime=1x; it needs 5 GB of disk.
func BenchmarkDiskStart(b *testing.B) {
	for _, entries := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint(entries), func(b *testing.B) {
			dir := buildStore(b, entries)
			for b.Loop() {
				for _, eviction := range []Eviction{LRU, TinyLFU} {
					idle, start := liveHeap(), time.Now()
					// The limit is a little over what the entries take, as in a store that has filled up.
					d, err := OpenDisk(dir, DiskOptions{MaxSize: int64(entries) * 4500, Eviction: eviction})
					check(b, err)
					holds(b, d, page(entries/2, 1, 100))
					b.ReportMetric(time.Since(start).Seconds()*1000, string(eviction)+"-first-hit-ms")
					for d.Stats().Scanning {
						time.Sleep(10 * time.Millisecond)
					}
					b.ReportMetric(time.Since(start).Seconds(), string(eviction)+"-scan-s")
					b.ReportMetric(float64(liveHeap()-idle)/float64(entries), string(eviction)+"-B/entry")
					if stats := d.Stats(); stats.Entries != int64(entries) {
						b.Fatalf("%+v", stats)
					}
					check(b, d.Close())
				}
			}
		})
	}
}

// buildStore writes entry files straight into place, a shard at a time.
func buildStore(b *testing.B, entries int) string {
	d := newDisk(b, DiskOptions{})
	epoch := d.active.Load().epoch
	check(b, d.Close())
	var shards [256][]int
	for n := range entries {
		shard := keyOf(n)[0]
		shards[shard] = append(shards[shard], n)
	}
	for shard, pages := range shards {
		check(b, os.Mkdir(filepath.Join(d.path, shardName(shard)), 0o700))
		for _, n := range pages {
			meta := page(n, 1, 100)
			encoded, body := appendMeta(nil, meta), bodyOf(meta)
			h := header{epoch: epoch, id: meta.ID, size: meta.Size, room: roomFor(len(encoded)), bodySum: checksum(body)}
			h.describe(encoded)
			check(b, os.WriteFile(d.file(meta), append(h.front(encoded, len(body)), body...), 0o600))
		}
	}
	return d.path
}

// zipf draws ranks below n with weights of 1/rank^0.9. math/rand has no exponents under 1.
func zipf(n int) func() int {
	random := rand.New(rand.NewPCG(1, 2))
	sums, total := make([]float64, n), 0.0
	for rank := range sums {
		total += math.Pow(float64(rank+1), -0.9)
		sums[rank] = total
	}
	return func() int {
		rank, _ := slices.BinarySearch(sums, random.Float64()*total)
		return rank
	}
}

// BenchmarkHitRatio replays a million requests for 100,000 pages against a
// store with room for about 5,000. Run it with -benchtime=1x.
func BenchmarkHitRatio(b *testing.B) {
	const pages, requests = 100_000, 1_000_000
	for _, load := range []struct {
		name string
		page func(i, rank int) int
	}{
		{"zipf", func(_, rank int) int { return rank }},
		{"crawler", func(i, rank int) int { // every other request is for a page that nobody asks for again
			return []int{rank, pages + i}[i%2]
		}},
		{"shift-200000", func(i, rank int) int { return i/200_000*pages + rank }},
		{"shift-20000", func(i, rank int) int { return i/20_000*pages + rank }},
	} {
		for _, eviction := range []Eviction{LRU, TinyLFU} {
			b.Run(load.name+"/"+string(eviction), func(b *testing.B) {
				for b.Loop() {
					m := NewMemory(MemoryOptions{MaxSize: 24 << 20, Eviction: eviction})
					meta, next, hits := page(0, 1, 4<<10), zipf(pages), 0
					body := bodyOf(meta)
					for i := range requests {
						n := load.page(i, next())
						if _, found, err := m.Get(keyOf(n)); err == nil {
							hits++
							found.Close()
						} else {
							fill(b, m, meta, body, n, 1)
						}
					}
					b.ReportMetric(100*float64(hits)/requests, "%hits")
				}
			})
		}
	}
}
