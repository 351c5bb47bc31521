package purge

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/respcache/respcache/storage"
)

func numbered(from, n int) Request {
	req := Request{Tags: make([]string, n)}
	for i := range req.Tags {
		req.Tags[i] = "unrelated-" + strconv.Itoa(from+i)
	}
	return req
}

func TestASweepAppliesRecordsAndRetiresThem(t *testing.T) {
	store := newMemory(t)
	table := newTable(t, Options{}, store)
	fill(t, table, store, "live", "hard", "soft")
	table.Apply(tags("hard"))
	table.Apply(soft(tags("soft")))
	_, before := lookUp(table, store, keyOf("soft"))
	must(t, table.Sweep(t.Context()))

	expect(t, table, store, "hit", "live")
	expect(t, table, store, "miss", "hard")
	if s := table.Stats(); s.Records["tag"] != 0 || s.Retired != 2 || s.Reaped != 1 || s.Sweeps != 1 || table.Horizon() == 0 {
		t.Errorf("%+v, horizon %d", s, table.Horizon())
	}
	table.Apply(soft(tags("soft")))
	if _, after := lookUp(table, store, keyOf("soft")); after != before || after.StaleSince == 0 {
		t.Errorf("the soft purge went from %+v to %+v", before, after)
	}
}

func TestAFetchInFlightKeepsItsRecords(t *testing.T) {
	for _, narrow := range []bool{false, true} {
		for _, req := range []Request{tags("slow"), {All: true}} {
			store := newMemory(t)
			table := newTable(t, Options{}, store)
			pin := table.Pin()
			m := entry("slow", pin.Generation())
			if narrow {
				pin.Narrow(m)
			}
			table.Apply(req)
			table.Apply(tags("other"))
			must(t, table.Sweep(t.Context()))
			if kept := len(table.Covering(entry("other", 1))) > 0; kept != (!narrow && !req.All) {
				t.Errorf("narrow=%v, %+v: an unrelated record kept = %v", narrow, req, kept)
			}
			must(t, commit(store, m))
			pin.Release()
			pin.Release()
			expect(t, table, store, "miss", "slow")
			must(t, table.Sweep(t.Context()))
			expect(t, table, store, "miss", "slow")
			if n := table.index.total(); n != 0 {
				t.Errorf("%d records outlived the pin", n)
			}
		}
	}
}

func TestAFetchThatEndsBehindASweepKeepsItsRecords(t *testing.T) {
	store := &faulty{Storage: newMemory(t)}
	table := newTable(t, Options{}, store)
	pin := table.Pin()
	table.Apply(tags("slow"))
	store.afterWalk = func() {
		must(t, commit(store, entry("slow", pin.Generation())))
		pin.Release()
	}
	must(t, table.Sweep(t.Context()))
	expect(t, table, store, "miss", "slow")
}

func TestASoftMarkDoesNotUndoA304(t *testing.T) {
	store := &faulty{Storage: newMemory(t)}
	table := newTable(t, Options{}, store)
	fill(t, table, store, "page")
	pin := table.Pin()
	old, _ := lookUp(table, store, keyOf("page"))
	freshened := old.Clone()
	freshened.Tags = []string{"added", "page"}
	table.Apply(soft(tags("page")))
	store.beforeVisit = func() {
		store.beforeVisit = nil
		must(t, store.Update(freshened))
		pin.Release()
	}
	for range 2 {
		must(t, table.Sweep(t.Context()))
		expect(t, table, store, "stale", "page")
	}
	table.Apply(tags("added"))
	expect(t, table, store, "miss", "page")
}

func TestAStoreAttachedDuringASweepKeepsItsRecords(t *testing.T) {
	store, late := &faulty{Storage: newMemory(t)}, newMemory(t)
	table := newTable(t, Options{}, store, late)
	fill(t, table, late, "a", "b")
	table.Detach(late)
	table.Apply(tags("a"))
	store.afterWalk = func() { must(t, table.Attach(late)) }
	must(t, table.Sweep(t.Context()))
	expect(t, table, late, "miss", "a")
	expect(t, table, late, "hit", "b")
}

func TestAFailedSweepRetiresNothing(t *testing.T) {
	store := &faulty{Storage: newMemory(t)}
	onDisk := &durable{Storage: store, dir: t.TempDir()}
	p := start(t, Options{}, onDisk)
	for name, fault := range map[string]*atomic.Bool{"Walk": &store.failWalk, "Delete": &store.failDelete, "Sync": &onDisk.failSync} {
		fill(t, p.Table, store, "a")
		purge(t, p.Table, tags("a"))
		fault.Store(true)
		if err := p.Sweep(t.Context()); err == nil || p.Stats().Retired != 0 {
			t.Errorf("%s failed, but the sweep gave %v and %+v", name, err, p.Stats())
		}
		fault.Store(false)
	}

	fill(t, p.Table, store, "b")
	purge(t, p.Table, soft(tags("b")))
	store.failUpdate.Store(true)
	must(t, p.Sweep(t.Context()))
	expect(t, p.Table, store, "miss", "b")
}

func TestTheReaperRunsOnTimeAndWhenAScopeIsHalfFull(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &faulty{Storage: newMemory(t)}
		table := newTable(t, Options{}, store)
		table.Configure(Options{MaxRecords: 10, ReapInterval: time.Minute})
		store.walks.Store(0)
		time.Sleep(2*time.Minute + time.Second)
		if store.expiries.Load() != 2 || store.walks.Load() != 0 {
			t.Errorf("idle: %d expiries and %d walks", store.expiries.Load(), store.walks.Load())
		}
		for _, c := range []struct{ add, left int }{{5, 5}, {6, 0}, {1, 1}} {
			table.Apply(numbered(0, c.add))
			synctest.Wait()
			if got := table.Stats().Records["tag"]; got != c.left {
				t.Errorf("%d records left %d, want %d", c.add, got, c.left)
			}
		}
		time.Sleep(time.Minute)
		if got := table.Stats().Records["tag"]; got != 0 {
			t.Errorf("%d records outlived the interval", got)
		}
	})
}

func TestPurgingAllDayNeverFolds(t *testing.T) {
	store := newDurable(t)
	p := start(t, Options{}, store)
	fill(t, p.Table, store, "bystander")
	download := p.Pin()
	defer download.Release()
	download.Narrow(entry("download", 0))

	var clients sync.WaitGroup
	for client := range 4 {
		clients.Go(func() {
			for i := range 5 {
				if _, err := p.Purge(t.Context(), numbered((client*5+i)*10_000, 10_000)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	clients.Wait()
	expect(t, p.Table, store, "hit", "bystander")
	if s := p.Stats(); s.Folds != 0 || s.Records["tag"] > s.MaxRecords {
		t.Errorf("%+v", s)
	}
}

func TestAFullScopeWaitsForFetchesButNotForEver(t *testing.T) {
	for fetch, want := range map[time.Duration]string{3 * time.Second: "hit", time.Hour: "miss"} {
		synctest.Test(t, func(t *testing.T) {
			store := newMemory(t)
			table := newTable(t, Options{MaxRecords: 4}, store)
			fill(t, table, store, "bystander")
			defer time.AfterFunc(fetch, table.Pin().Release).Stop()
			table.Apply(numbered(0, 4))

			began := time.Now()
			purge(t, table, numbered(0, 4))
			if time.Since(began) != 0 {
				t.Error("selectors that were already held waited for room")
			}
			hungUp, cancel := context.WithCancel(t.Context())
			cancel()
			_, err := table.Purge(hungUp, tags("one too many"))
			must(t, err)
			expect(t, table, store, want, "bystander")
			if waited := time.Since(began); waited > maxPinWait+time.Second {
				t.Errorf("waited %v", waited)
			}
		})
	}
}

func TestMakeRoomSparesApplyAFold(t *testing.T) {
	store := newMemory(t)
	table := newTable(t, Options{MaxRecords: 4}, store)
	fill(t, table, store, "bystander")
	for i := range 20 {
		table.MakeRoom(t.Context(), numbered(3*i, 3))
		table.Apply(numbered(3*i, 3))
	}
	expect(t, table, store, "hit", "bystander")
}

func TestAPurgeIsFinalUnderConcurrency(t *testing.T) {
	const names, rounds = 12, 1500
	store := newDurable(t)
	p := start(t, Options{MaxRecords: 6}, store)
	// acked holds, for each name, the generations of its last hard and soft purges.
	var acked [names][2]atomic.Uint64
	var done atomic.Bool
	var others sync.WaitGroup
	repeat := func(step func(i int)) {
		others.Go(func() {
			for i := 0; !done.Load(); i++ {
				step(i)
				time.Sleep(time.Microsecond) // lets the others in on two cores
			}
		})
	}
	name := func(i int) string { return fmt.Sprint("n", i%names) }
	read := func(i int) {
		hard, stale := acked[i%names][0].Load(), acked[i%names][1].Load()
		m, v := lookUp(p.Table, store, keyOf(name(i)))
		if !v.Purged && (m.Generation < hard || m.Generation < stale && v.StaleSince == 0) {
			t.Errorf("an entry of generation %d got %+v after purges %d (hard) and %d (soft)", m.Generation, v, hard, stale)
		}
	}
	for range 2 {
		repeat(read)
		repeat(func(i int) {
			pin := p.Pin()
			defer pin.Release()
			m := entry(name(i*5), pin.Generation())
			if i%2 == 0 {
				pin.Narrow(m)
			}
			time.Sleep(time.Duration(i%3) * 100 * time.Microsecond)
			if err := commit(store, m); err != nil {
				t.Error(err)
			}
		})
	}
	repeat(func(int) { _ = p.Sweep(t.Context()) })

	for i := range rounds {
		req, mode := tags(name(i)), i/5%2
		if i%7 < 3 {
			req = Request{Prefixes: []URL{{Host: "example.com", Path: "/" + name(i)}}}
		}
		if req.Soft = mode == 1; i/100%2 == 0 {
			acked[i%names][mode].Store(p.Apply(req))
		} else {
			acked[i%names][mode].Store(purge(t, p.Table, req))
		}
		read(i)
	}
	done.Store(true)
	others.Wait()
	if s := p.Stats(); s.Retired == 0 {
		t.Errorf("no record was retired: %+v", s)
	}
}

// overtaken is a store whose first Get is overtaken by a whole sweep.
type overtaken struct {
	storage.Storage
	sweep func()
}

func (o overtaken) Get(key storage.Key) (*storage.Meta, storage.Body, error) {
	defer o.sweep()
	return o.Storage.Get(key)
}

func TestTheHorizonStopsAReaderThatASweepOvertook(t *testing.T) {
	store := newMemory(t)
	table := newTable(t, Options{}, store)
	fill(t, table, store, "a")
	table.Apply(tags("a"))
	expect(t, table, overtaken{store, sync.OnceFunc(func() { must(t, table.Sweep(t.Context())) })}, "miss", "a")
}
