package purge

import (
	"io"
	"os"
	"testing"

	"github.com/respcache/respcache/storage"
)

func openDisk(t *testing.T, dir string) *storage.Disk {
	t.Helper()
	store, err := storage.OpenDisk(dir, storage.DiskOptions{})
	must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return store
}

// testdata/v1 is a disk store as format version 1 wrote it. Never regenerate it:
// a new format gets a directory beside it.
func TestTheVersion1FixtureOpens(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	store := openDisk(t, dir)
	table := newTable(t, Options{}, store)

	// Each of these was purged in the scope of its name, and is still on disk.
	hard := []string{"url", "prefix/deep/page", "host", "tag", "group"}
	for _, name := range append(hard, "live", "soft", "swept-soft") {
		m, body, err := store.Get(keyOf(name))
		must(t, err)
		text, err := io.ReadAll(io.NewSectionReader(body, 0, m.Size))
		if err != nil || string(text) != "body of "+name {
			t.Errorf("%s holds %q, %v", name, text, err)
		}
		must(t, body.Close())
	}
	for range 2 {
		expect(t, table, store, "hit", "live")
		expect(t, table, store, "miss", hard...)
		for _, name := range []string{"soft", "swept-soft"} {
			if _, v := lookUp(table, store, keyOf(name)); v != (Verdict{StaleSince: 1_700_000_000e9}) {
				t.Errorf("%s: %+v", name, v)
			}
		}
		must(t, table.Sweep(t.Context()))
	}
}
