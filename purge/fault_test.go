package purge

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/respcache/respcache/storage"
)

// diskRun is one run of a table over a real disk store.
type diskRun struct {
	*process
	store *storage.Disk
}

// startOn starts on dir, with the faults that breakIt makes already in force.
func startOn(t *testing.T, dir string, breakIt func(*faults)) diskRun {
	r := diskRun{store: openDisk(t, dir), process: start(t, Options{})}
	breakIt(r.faults)
	r.attachErr = r.Attach(r.store)
	r.pause()
	return r
}

// killed returns a copy of the files as they are, which is what kill -9 leaves.
func (r diskRun) killed(t *testing.T) string {
	r.kill()
	for attempt := 1; ; attempt++ {
		dir := t.TempDir()
		// A cleared store deletes its few files in the background, and each can spoil one copy.
		if err := os.CopyFS(dir, os.DirFS(r.store.Dir())); !errors.Is(err, fs.ErrNotExist) || attempt == 20 {
			must(t, err)
			return dir
		}
	}
}

func healthy(*faults)    {}
func fullDisk(f *faults) { f.write.Store(true) }

// onUnwritableDisks gives test a directory with the entries a and b, and a third that is purged.
func onUnwritableDisks(t *testing.T, test func(t *testing.T, dir string, breakIt func(*faults))) {
	for name, breakIt := range map[string]func(*faults){
		"full":      fullDisk,
		"read-only": func(f *faults) { f.breakAll(true) },
	} {
		t.Run(name, func(t *testing.T) {
			r := startOn(t, t.TempDir(), healthy)
			fill(t, r.Table, r.store, "a", "b", "purged")
			purge(t, r.Table, tags("purged"))
			test(t, r.killed(t), breakIt)
		})
	}
}

func TestAStartThatCannotWriteKeepsTheStore(t *testing.T) {
	onUnwritableDisks(t, func(t *testing.T, dir string, breakIt func(*faults)) {
		for _, breakIt := range []func(*faults){breakIt, breakIt, healthy} {
			r := startOn(t, dir, breakIt)
			expect(t, r.Table, r.store, "hit", "a", "b")
			expect(t, r.Table, r.store, "miss", "purged")
			must(t, r.Flush())
			dir = r.killed(t)
		}
	})
}

func TestAPurgeAfterAStartThatCannotWriteIsFinal(t *testing.T) {
	onUnwritableDisks(t, func(t *testing.T, dir string, breakIt func(*faults)) {
		r := startOn(t, dir, breakIt)
		if _, err := r.Purge(t.Context(), tags("a")); err == nil {
			t.Error("a purge was acknowledged without a journal")
		}
		expect(t, r.Table, r.store, "miss", "a", "purged")
		r = startOn(t, r.killed(t), healthy)
		expect(t, r.Table, r.store, "miss", "a", "purged")
	})
}

func TestAStoreKeptAtStartRecoversWhole(t *testing.T) {
	onUnwritableDisks(t, func(t *testing.T, dir string, breakIt func(*faults)) {
		r := startOn(t, dir, breakIt)
		r.Advance()
		r.faults.breakAll(false)
		purge(t, r.Table, tags("a"))
		fill(t, r.Table, r.store, "new")
		r = startOn(t, r.killed(t), healthy)
		expect(t, r.Table, r.store, "hit", "b", "new")
		expect(t, r.Table, r.store, "miss", "a", "purged")
	})
}

// The next run would use those generations again, so its purges would miss such entries.
func TestNoEntryIsStampedAboveAKeptJournal(t *testing.T) {
	onUnwritableDisks(t, func(t *testing.T, dir string, breakIt func(*faults)) {
		r := startOn(t, dir, breakIt)
		r.Advance()
		old, _ := lookUp(r.Table, r.store, keyOf("a"))
		if old == nil {
			t.Fatal("the store was cleared")
		}
		freshened := old.Clone()
		freshened.Generation = r.Generation()
		if commit(r.store, entry("new", r.Generation())) == nil || r.store.Update(freshened) == nil {
			t.Error("the store took a generation that its journal has not reserved")
		}
		r = startOn(t, r.killed(t), healthy)
		purge(t, r.Table, tags("a", "new"))
		expect(t, r.Table, r.store, "miss", "a", "new")
		expect(t, r.Table, r.store, "hit", "b")
	})
}

func TestAJournalCutShortOnAFullDiskIsNotKept(t *testing.T) {
	r := startOn(t, t.TempDir(), healthy)
	fill(t, r.Table, r.store, "a")
	purge(t, r.Table, tags("a"))
	fullDisk(r.faults)
	must(t, os.Truncate(filepath.Join(r.store.Dir(), journalName), 2*frameSize))
	r.flushing.Lock()
	r.flush()
	r.flushing.Unlock()
	r = startOn(t, r.killed(t), healthy)
	expect(t, r.Table, r.store, "miss", "a")
}

func TestAnUndeletableEntryDoesNotKeepTheJournalBroken(t *testing.T) {
	r := startOn(t, t.TempDir(), healthy)
	fill(t, r.Table, r.store, "stuck")
	files, err := filepath.Glob(filepath.Join(r.store.Dir(), "rc-*", "*.rc"))
	must(t, err)
	content, err := os.ReadFile(files[0])
	must(t, err)
	fill(t, r.Table, r.store, "a", "b", "live")

	// Not even root can unlink a directory that has something in it.
	must(t, os.Remove(files[0]))
	must(t, os.MkdirAll(filepath.Join(files[0], "child"), 0o700))
	purge(t, r.Table, tags("stuck"))
	if r.Sweep(t.Context()) == nil {
		t.Fatal("the sweep deleted the entry")
	}

	fullDisk(r.faults)
	if _, err := r.Purge(t.Context(), tags("a")); err == nil {
		t.Fatal("a purge was acknowledged without a journal")
	}
	r.faults.breakAll(false)
	purge(t, r.Table, tags("b"))
	if r.Sweep(t.Context()) == nil || r.Stats().Retired != 0 {
		t.Fatalf("a record was retired before its entry had gone: %+v", r.Stats())
	}
	expect(t, r.Table, r.store, "miss", "stuck", "a", "b")

	dir := r.killed(t)
	stuck := filepath.Join(dir, files[0][len(r.store.Dir()):])
	must(t, os.RemoveAll(stuck))
	must(t, os.WriteFile(stuck, content, 0o600))
	r = startOn(t, dir, healthy)
	if m, v := lookUp(r.Table, r.store, keyOf("stuck")); m == nil || !v.Purged {
		t.Errorf("got %+v, %+v; want the entry on disk and purged", m, v)
	}
	expect(t, r.Table, r.store, "miss", "a", "b")
	expect(t, r.Table, r.store, "hit", "live")
}

func TestAPurgeTakesTheRoomOfAKeptJournal(t *testing.T) {
	r := startOn(t, t.TempDir(), healthy)
	fill(t, r.Table, r.store, "a", "b")
	r = startOn(t, r.killed(t), fullDisk)
	r.journals[0].fs.remove = func(path string) error {
		if filepath.Base(path) == journalName {
			r.faults.write.Store(false)
		}
		return os.Remove(path)
	}
	purge(t, r.Table, tags("a"))
	r = startOn(t, r.killed(t), healthy)
	expect(t, r.Table, r.store, "miss", "a")
	expect(t, r.Table, r.store, "hit", "b")
}
