package purge

import (
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/respcache/respcache/storage"
)

// measure runs op with i going round 0 to n. Beside the mean it reports the
// median over batches of 100, which a busy machine disturbs far less.
func measure(b *testing.B, n int, op func(i int)) {
	const batch = 100
	var times []time.Duration
	b.ReportAllocs()
	began := time.Now()
	for i := 1; b.Loop(); i++ {
		if op(i % n); i%batch == 0 {
			times, began = append(times, time.Since(began)), time.Now()
		}
	}
	if slices.Sort(times); len(times) > 0 {
		b.ReportMetric(float64(times[len(times)/2])/batch, "median-ns/op")
	}
}

// BenchmarkPurge cycles through 30,000 tags. That is under half the cap, so no
// sweep runs and the figure is the table's alone.
func BenchmarkPurge(b *testing.B) {
	for _, entries := range []int{1000, 1_000_000} {
		b.Run("entries="+strconv.Itoa(entries), func(b *testing.B) {
			store := newMemory(b)
			table := newTable(b, Options{}, store)
			for i := range entries {
				fill(b, table, store, "unrelated-"+strconv.Itoa(i))
			}
			if got := store.Stats().Entries; got != int64(entries) {
				b.Fatalf("the store holds %d entries", got)
			}
			names, ctx := numbered(0, 30_000).Tags, b.Context()
			measure(b, len(names), func(i int) {
				if _, err := table.Purge(ctx, Request{Tags: names[i : i+1]}); err != nil {
					b.Fatal(err)
				}
			})
		})
	}
}

func BenchmarkJournalledPurge(b *testing.B) {
	for _, clients := range []int{1, 64} {
		b.Run("clients="+strconv.Itoa(clients), func(b *testing.B) {
			table := newTable(b, Options{}, newDurable(b))
			b.ResetTimer()
			var running sync.WaitGroup
			for client := range clients {
				running.Go(func() {
					for i := client; i < b.N; i += clients {
						if _, err := table.Purge(b.Context(), numbered(i, 1)); err != nil {
							b.Error(err)
						}
					}
				})
			}
			running.Wait()
		})
	}
}

func inEveryScope(i int) Request {
	name := "other-" + strconv.Itoa(i%defaultMaxRecords)
	u := []URL{{Host: "example.com", Path: "/" + name}}
	return Request{URLs: u, Prefixes: u, Hosts: []string{name}, Tags: []string{name}, Groups: []string{name}}
}

// BenchmarkCheck goes round 10,000 valid entries, each three segments deep with
// five tags. Under load every scope is full and gets 1,000 purges a second, so
// hardly any memo is current. Cold entries have none, as when read from disk.
func BenchmarkCheck(b *testing.B) {
	for _, mode := range []string{"idle", "load", "cold"} {
		b.Run(mode, func(b *testing.B) {
			table := NewTable(Options{})
			entries := make([]*storage.Meta, 10_000)
			for i := range entries {
				entries[i] = entry("shop/items/"+strconv.Itoa(i), 0)
				entries[i].Tags = append(entries[i].Tags, "shop", "items", "menu", "footer")
			}
			if mode != "idle" {
				for i := range defaultMaxRecords {
					table.Apply(inEveryScope(i))
				}
				defer purgeSteadily(table)()
			}
			cold := mode == "cold"
			measure(b, len(entries), func(i int) {
				if cold {
					entries[i].Checked.Store(0)
				}
				if table.Check(entries[i]).Purged {
					b.Fatal("a bystander was purged")
				}
			})
		})
	}
}

func purgeSteadily(table *Table) (stop func()) {
	done := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		ticker := time.NewTicker(time.Millisecond)
		defer ticker.Stop()
		for began, made := time.Now(), 0; ; {
			select {
			case <-done:
				return
			case <-ticker.C:
				for ; made < int(time.Since(began).Milliseconds()); made++ {
					table.Apply(inEveryScope(made))
				}
			}
		}
	})
	return func() { close(done); running.Wait() }
}
