package purge

import "testing"

func TestARestartKeepsEntriesAndPurges(t *testing.T) {
	a, b := newDurable(t), newDurable(t)
	p := start(t, Options{}, a, b)
	for round, order := range [][]*durable{{a, b}, {b, a}, {newDurable(t), b, a}, {a, b}} {
		for _, store := range []*durable{a, b} {
			if round == 0 {
				fill(t, p.Table, store, "live")
			}
			fill(t, p.Table, store, "swept", "hard", "soft")
		}
		if round == 0 {
			purge(t, p.Table, tags("other"))
		}
		purge(t, p.Table, tags("swept"))
		must(t, p.Sweep(t.Context()))
		purge(t, p.Table, tags("hard"))
		before := purge(t, p.Table, soft(tags("soft")))
		if round%2 == 0 {
			must(t, p.Close())
		}
		p.kill()

		// A run that gets no further than its first store changes nothing.
		start(t, Options{}, order[0]).kill()
		p = start(t, Options{}, order...)
		must(t, p.attachErr)
		for _, store := range []*durable{a, b} {
			expect(t, p.Table, store, "hit", "live")
			expect(t, p.Table, store, "miss", "swept", "hard")
			expect(t, p.Table, store, "stale", "soft")
		}
		if p.Generation() < before {
			t.Fatalf("the generation went from %d back to %d", before, p.Generation())
		}
	}
}

func TestPurgesReachEntriesStampedAheadOfTheJournal(t *testing.T) {
	store, veteran := newDurable(t), newDurable(t)
	for range 3 {
		start(t, Options{}, veteran).kill()
	}
	p := start(t, Options{}, store)
	p.pause()
	if first := purge(t, p.Table, tags("other")); first != 1 {
		t.Errorf("the first purge is generation %d", first)
	}
	p.attach(veteran)
	p.Apply(tags("unjournalled"))
	p.Advance()
	fill(t, p.Table, store, "a", "b")
	p.kill()

	p = start(t, Options{}, store)
	purge(t, p.Table, tags("a"))
	expect(t, p.Table, store, "miss", "a")
	expect(t, p.Table, store, "hit", "b")
	p.kill()

	// The same holds for a run that appends nothing to its journal.
	p = start(t, Options{}, store)
	p.pause()
	p.Advance()
	fill(t, p.Table, store, "c")
	p.kill()
	p = start(t, Options{}, store)
	expect(t, p.Table, store, "hit", "c")
	purge(t, p.Table, tags("c"))
	expect(t, p.Table, store, "miss", "c")
}

func TestACrashBetweenTwoJournalsFlushesNothing(t *testing.T) {
	for _, aheadFirst := range []bool{false, true} {
		ahead, behind := newDurable(t), newDurable(t)
		p := start(t, Options{}, ahead, behind)
		purge(t, p.Table, tags("other"))
		must(t, p.Sweep(t.Context()))
		fill(t, p.Table, ahead, "a", "b")
		fill(t, p.Table, behind, "a", "b")
		old := behind.read(t)
		purge(t, p.Table, tags("a"))
		p.kill()
		behind.write(t, old)

		order := []*durable{behind, ahead}
		if aheadFirst {
			order = []*durable{ahead, behind}
		}
		p = start(t, Options{}, order...)
		for _, store := range order {
			expect(t, p.Table, store, "miss", "a")
			expect(t, p.Table, store, "hit", "b")
		}
	}
}

func TestAStoreThatMissedARetiredPurgeIsCleared(t *testing.T) {
	for _, absentFirst := range []bool{false, true} {
		present, absent := newDurable(t), newDurable(t)
		p := start(t, Options{}, present, absent)
		fill(t, p.Table, present, "a", "b")
		fill(t, p.Table, absent, "a", "b")
		p.kill()
		p = start(t, Options{}, present)
		purge(t, p.Table, tags("a"))
		must(t, p.Sweep(t.Context()))
		p.kill()

		order := []*durable{present, absent}
		if absentFirst {
			order = []*durable{absent, present}
		}
		o, logs := logged()
		p = start(t, o, order...)
		expect(t, p.Table, absent, "miss", "a", "b")
		expect(t, p.Table, present, "hit", "b")
		if logs.FilterMessageSnippet("clearing the disk store").Len() != 1 {
			t.Errorf("logged %v", logs.All())
		}
	}
}

func TestAddingAnEmptyStoreFlushesNothing(t *testing.T) {
	store, memory := newDurable(t), newMemory(t)
	p := start(t, Options{}, store)
	must(t, p.Attach(memory))
	purge(t, p.Table, Request{All: true})
	must(t, p.Sweep(t.Context()))
	fill(t, p.Table, store, "a")
	fill(t, p.Table, memory, "a")

	added := newDurable(t)
	p.attach(added)
	must(t, p.Attach(newMemory(t)))
	must(t, p.Attach(memory))
	fill(t, p.Table, added, "a")
	expect(t, p.Table, memory, "hit", "a")
	if len(p.Stores()) != 4 {
		t.Errorf("%d stores are attached", len(p.Stores()))
	}
	p.kill()
	p = start(t, Options{}, added, store)
	expect(t, p.Table, store, "hit", "a")
	expect(t, p.Table, added, "hit", "a")
}

func TestAMemoryStoreComesBack(t *testing.T) {
	store := newMemory(t)
	table := newTable(t, Options{}, store)
	fill(t, table, store, "a", "b", "c")
	table.Apply(tags("other"))
	must(t, table.Sweep(t.Context()))

	table.Detach(store)
	table.Apply(tags("a"))
	must(t, table.Attach(store))
	expect(t, table, store, "miss", "a")
	expect(t, table, store, "hit", "b", "c")

	table.Detach(store)
	table.Apply(tags("b"))
	must(t, table.Sweep(t.Context()))
	must(t, table.Attach(store))
	expect(t, table, store, "miss", "b")
}

func TestADiskStoreComesBack(t *testing.T) {
	store := openDisk(t, t.TempDir())
	table := newTable(t, Options{}, store, newMemory(t))
	fill(t, table, store, "a", "b", "c")

	table.Detach(store)
	purge(t, table, tags("a"))
	must(t, table.Attach(store))
	expect(t, table, store, "miss", "a")
	expect(t, table, store, "hit", "b", "c")

	table.Detach(store)
	purge(t, table, tags("b"))
	must(t, table.Sweep(t.Context()))
	must(t, table.Attach(store))
	expect(t, table, store, "miss", "b")
}

func TestAStoreThatCannotBeListedIsPurged(t *testing.T) {
	store, table := &faulty{Storage: newMemory(t)}, newTable(t, Options{})
	fill(t, table, store, "a")
	store.failWalk.Store(true)
	if table.Attach(store) == nil {
		t.Error("Attach reported nothing")
	}
	expect(t, table, store, "miss", "a")
}

func TestAPurgeReachesAStoreThatAReloadDropped(t *testing.T) {
	for _, restart := range []bool{false, true} {
		store := newDurable(t)
		p := start(t, Options{}, store)
		must(t, p.Attach(newMemory(t)))
		fill(t, p.Table, store, "live", "purged")
		p.Detach(store)

		p.faults.rename.Store(true)
		if _, err := p.Purge(t.Context(), tags("purged")); err == nil {
			t.Error("a purge was acknowledged while the old journal still vouched for its store")
		}
		p.faults.rename.Store(false)
		purge(t, p.Table, tags("purged"))

		if restart {
			p.kill()
			p = start(t, Options{}, store)
		} else {
			must(t, p.Attach(store))
			expect(t, p.Table, store, "hit", "live")
		}
		expect(t, p.Table, store, "miss", "purged")
	}
}
