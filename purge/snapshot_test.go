package purge

import (
	"bytes"
	"strings"
	"testing"
)

func snapshotOf(t failer, table *Table) string {
	t.Helper()
	var out strings.Builder
	must(t, table.Snapshot(&out))
	return out.String()
}

func TestASnapshotMovesAStoreToAnotherTable(t *testing.T) {
	store := newMemory(t)
	table := newTable(t, Options{}, store)
	fill(t, table, store, "live", "hard", "soft")
	table.Apply(tags("hard"))
	table.Apply(soft(tags("soft")))
	must(t, table.Close())

	next := newTable(t, Options{})
	must(t, next.Restore(strings.NewReader(snapshotOf(t, table))))
	must(t, next.Attach(store))
	expect(t, next, store, "hit", "live")
	expect(t, next, store, "miss", "hard")
	expect(t, next, store, "stale", "soft")
	if got, want := snapshotOf(t, next), snapshotOf(t, table); got != want {
		t.Errorf("got %s\nwant %s", got, want)
	}
}

func TestRestoreOnlyAddsPurges(t *testing.T) {
	other := NewTable(Options{})
	other.Apply(tags("theirs"))
	store := newDurable(t)
	p := start(t, Options{}, store)
	fill(t, p.Table, store, "theirs", "ours", "live")
	purge(t, p.Table, tags("ours"))
	expect(t, p.Table, store, "hit", "theirs") // leaves a memo

	must(t, p.Restore(strings.NewReader(snapshotOf(t, other))))
	for range 2 {
		expect(t, p.Table, store, "miss", "theirs", "ours")
		expect(t, p.Table, store, "hit", "live")
		p.kill()
		p = start(t, Options{}, store)
	}
}

func TestABadSnapshotChangesNothing(t *testing.T) {
	source, table := NewTable(Options{}), NewTable(Options{})
	source.Apply(tags("a"))
	good := snapshotOf(t, source)
	for _, bad := range []string{
		"", "null", good[:len(good)/2], good + good,
		strings.Replace(good, `"version":1`, `"version":2`, 1),
		strings.Replace(good, `"tag"`, `"colour"`, 1),
		strings.Replace(good, `"generation":1`, `"generation":0`, 1),
		strings.Replace(good, `"generation":1`, `"generation":18446744073709551615`, 1),
	} {
		if err := table.Restore(strings.NewReader(bad)); err == nil || table.Generation() != 0 || table.index.total() != 0 {
			t.Errorf("%q gave %v and %+v", bad, err, table.Stats())
		}
	}
}

func FuzzSnapshot(f *testing.F) {
	table := NewTable(Options{})
	table.Apply(Request{All: true})
	table.Apply(tags("a"))
	table.Apply(soft(Request{Hosts: []string{"example.com"}}))
	f.Add([]byte(snapshotOf(f, table)))
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := readSnapshot(bytes.NewReader(data)); err != nil {
			return
		}
		table := NewTable(Options{MaxRecords: 2})
		must(t, table.Restore(bytes.NewReader(data)))
		_, err := readSnapshot(strings.NewReader(snapshotOf(t, table)))
		must(t, err)
		m := entry("a", table.Generation())
		if table.Check(m) != (Verdict{}) {
			t.Fatal("a new entry is invalid")
		}
		if table.Apply(tags("a")); !table.Check(m).Purged {
			t.Fatal("a new purge has no effect")
		}
	})
}
