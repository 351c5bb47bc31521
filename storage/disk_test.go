package storage

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestEntriesAreServedBeforeTheScan(t *testing.T) {
	d := newDisk(t, DiskOptions{})
	if d.Inherited() {
		t.Error("a new store claims to be inherited")
	}
	var pages []*Meta
	for n := range 8 {
		pages = append(pages, put(t, d, page(n, 1, []int{small, large}[n%2])))
	}
	d = d.restart()
	if !d.Inherited() || !d.Stats().Scanning {
		t.Errorf("inherited: %t, %+v", d.Inherited(), d.Stats())
	}
	holds(t, d, pages[0], pages[1])
	if keys, err := d.Keys(pages[2].Key.URL()); err != nil || !slices.Equal(keys, []Key{pages[2].Key}) {
		t.Errorf("Keys = %v, %v", keys, err)
	}
	check(t, d.Delete(pages[3].Key, 0))
	check(t, d.Delete(pages[4].Key, 9))
	pages[5] = withETag(pages[5], 5)
	check(t, d.Update(pages[5]))
	pages[6] = put(t, d, page(6, 2, small))
	walked := 0
	check(t, d.Walk(Key{}, func(*Meta) bool { walked++; return true }))
	if walked != 7 {
		t.Errorf("Walk visited %d entries, want 7", walked)
	}
	d.settled(7, 7)
	d = d.restart()
	misses(t, d, pages[3])
	holds(t, d, slices.Delete(pages, 3, 4)...)
}

func TestScanRemovesOrphansTornWritesAndExpiredEntries(t *testing.T) {
	d := newDisk(t, DiskOptions{})
	kept, torn, expired := put(t, d, page(1, 1, small)), put(t, d, page(2, 1, large)), page(3, 1, small)
	kept = withETag(kept, 2000)
	check(t, d.Update(kept))
	expired.Discard = 1
	put(t, d, expired)
	w, err := d.Create(page(4, 1, large))
	check(t, err)
	defer w.Abort()
	check(t, os.Truncate(d.file(torn), large))
	check(t, os.WriteFile(filepath.Join(d.path, fileName(torn.Key, spillSuffix)), nil, 0o600))
	check(t, os.WriteFile(filepath.Join(d.path, fileName(Key{kept.Key[0]}, spillSuffix)), nil, 0o600))

	d = d.killed()
	d.settled(1, 2)
	holds(t, d, kept)
}

func TestInheritedEntriesAreEvictedOldestFirst(t *testing.T) {
	d := newDisk(t, DiskOptions{})
	var pages []*Meta
	for n := range 30 {
		meta := page(n, 1, 50_000)
		meta.Key[0] %= 3
		pages = append(pages, put(t, d, meta))
		check(t, os.Chtimes(d.file(meta), time.Time{}, time.Unix(int64(1e9+n), 0)))
	}
	d.opts.MaxSize = 1 << 20
	d = d.restart()
	holds(t, d, pages[0])
	d.upkeep()
	gone := int(d.Stats().Evictions)
	d.settled(30-gone, 30-gone)
	misses(t, d, pages[1:max(gone, 10)+1]...)
	holds(t, d, append(pages[gone+1:], pages[0])...)
}

func TestMaxSizeBoundsRealBlocks(t *testing.T) {
	const limit = 1 << 20
	d := newDisk(t, DiskOptions{MaxSize: limit})
	check(t, os.WriteFile(filepath.Join(d.path, "purge.journal"), make([]byte, 200<<10), 0o600))
	d.upkeep()
	open := page(-1, 1, large)
	w, err := d.Create(open)
	check(t, err)
	_, err = w.Write(bodyOf(open))
	check(t, err)
	for n := range 200 {
		meta := put(t, d, page(n, 1, 1))
		if n%10 == 0 {
			check(t, d.Update(withETag(meta, 5000)))
			if size, _ := d.usage(); size > limit {
				t.Fatalf("the files take %d bytes", size)
			}
		}
	}
	d.upkeep() // must spare the temp file
	check(t, w.Commit(open))
	holds(t, d, open)
	if stats := d.Stats(); stats.Entries < 50 {
		t.Errorf("a small store keeps too little: %+v", stats)
	}
}

func TestOnlyTheJournalCountsAmongOtherFiles(t *testing.T) {
	d := newDisk(t, DiskOptions{})
	for name, want := range map[string]bool{"purge.journal.new": true, "purge-cluster.json": true, "purge.log": false} {
		before := d.Stats().Bytes
		check(t, os.WriteFile(filepath.Join(d.path, name), make([]byte, large), 0o600))
		d.upkeep()
		if counted := d.Stats().Bytes-before >= large; counted != want {
			t.Errorf("%s is counted: %t", name, counted)
		}
	}
}

func TestUpdateRewritesNoBody(t *testing.T) {
	d := newDisk(t, DiskOptions{})
	meta := put(t, d, page(1, 1, large))
	before, err := os.Stat(d.file(meta))
	check(t, err)
	for _, step := range []struct{ length, files int }{{10, 1}, {100_000, 2}, {5000, 2}, {0, 1}, {5000, 2}} {
		meta = withETag(meta, step.length)
		check(t, d.Update(meta))
		after, err := os.Stat(d.file(meta))
		check(t, err)
		if item, _ := d.index.Peek(meta.Key); !os.SameFile(before, after) || stampOf(1, after) != item.Value.stamp {
			t.Error("the file was replaced, or has to be verified again")
		}
		holds(t, d.killed(), meta)
		d.settled(1, step.files)
	}
	fails(t, "Update with huge metadata", d.Update(withETag(meta, maxMetaSize)))
	put(t, d, page(1, 2, small))
	d.settled(1, 1)
}

func TestHotTierFollowsTheDisk(t *testing.T) {
	for _, size := range []int{small, large} {
		d := newDisk(t, DiskOptions{Memory: 8 << 20})
		hot := func(meta *Meta) {
			t.Helper()
			holds(t, d, meta)
			d.fail(failing(fs.ErrClosed, opOpen))
			holds(t, d, meta)
			d.mend()
			holds(t, d.killed(), meta)
		}
		meta := put(t, d, page(1, 1, size))
		hot(meta)
		check(t, d.Update(withETag(meta, 5)))
		hot(withETag(meta, 5))
		hot(put(t, d, page(1, 2, size)))
		check(t, d.Delete(meta.Key, 2))
		misses(t, d, meta)
		hot(put(t, d, meta))
		check(t, d.Clear())
		misses(t, d, meta)
		hot(put(t, d, withETag(meta, 7)))
		d.Configure(DiskOptions{})
		holds(t, d, withETag(meta, 7))
		if stats := d.hot.Stats(); stats.Bytes != 0 {
			t.Errorf("the hot tier is off, yet: %+v", stats)
		}
	}
}

func TestPromotionLosesToAChange(t *testing.T) {
	d := newDisk(t, DiskOptions{Memory: 8 << 20})
	meta := put(t, d, page(1, 1, small))
	r, err := d.read(meta.Key, true)
	check(t, err)
	check(t, d.Update(withETag(meta, 5)))
	_, body, err := d.getWhole(r, true)
	check(t, err)
	check(t, body.Close())
	holds(t, d, withETag(meta, 5))
}

func TestClearIsFinal(t *testing.T) {
	d := newDisk(t, DiskOptions{})
	unscanned := put(t, d, page(1, 1, small))
	d = d.restart()
	old, late := put(t, d, page(2, 1, large)), page(3, 1, 0)
	w, err := d.Create(late)
	check(t, err)
	check(t, d.Clear())
	fails(t, "Commit of a writer from before Clear", w.Commit(late))
	if _, files := d.usage(); files != 2 || d.Stats().Entries != 0 {
		t.Errorf("Clear left %d files, want it to touch none; %+v", files, d.Stats())
	}
	fresh := put(t, d, page(4, 1, small))
	for _, d := range []*testDisk{d.killed(), d} {
		misses(t, d, unscanned, old, late)
		fails(t, "Update of a cleared entry", d.Update(old))
		d.settled(1, 1)
		holds(t, d, fresh)
		if d.Stats().Errors != 0 {
			t.Error("cleared entries count as faults")
		}
	}
}

func TestOneProcessOwnsADirectory(t *testing.T) {
	d := newDisk(t, DiskOptions{})
	meta := put(t, d, page(1, 1, small))
	if _, err := OpenDisk(d.path, DiskOptions{}); !errors.Is(err, ErrLocked) || !strings.Contains(err.Error(), d.path) {
		t.Fatalf("a second open gave %v", err)
	}
	holds(t, d.restart(), meta)
}

func TestFilesArePrivate(t *testing.T) {
	unixOnly(t)
	d := newDisk(t, DiskOptions{})
	check(t, d.Update(withETag(put(t, d, page(1, 1, large)), 5000)))
	check(t, filepath.Walk(d.path, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return err
	}))
}

func TestForeignFilesSurvive(t *testing.T) {
	dir, meta := t.TempDir(), page(1, 1, small)
	own := fileName(meta.Key, entrySuffix)
	shard, name := filepath.Split(own)
	foreign := []string{
		"notes.txt", "a.tmp", "rc-1.tmp", "rc-0123456789ABCDEF.tmp", "rc-00", "purge.journal", name, "ab/" + name, "rc-01/" + name,
		shard + "notes.rc", own + ".bak", strings.TrimSuffix(own, entrySuffix), fileName(Key{2}, entrySuffix) + "/inside",
	}
	for _, name := range foreign {
		check(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(name), 0o600))
	}
	d := openTestDisk(t, dir, DiskOptions{})
	holds(t, d, put(t, d, meta))
	d.upkeep()
	check(t, d.Clear())
	d.restart().upkeep()
	for _, name := range foreign {
		if got, err := os.ReadFile(filepath.Join(dir, name)); !bytes.Equal(got, []byte(name)) {
			t.Errorf("%s is gone or changed: %v", name, err)
		}
	}
}

func TestUpkeepRunsByItself(t *testing.T) {
	unixOnly(t)
	synctest.Test(t, func(t *testing.T) {
		d := newDisk(t, DiskOptions{})
		old := put(t, d, page(1, 1, small))
		check(t, d.Close())
		live, err := OpenDisk(d.path, DiskOptions{})
		check(t, err)
		defer live.Close()
		synctest.Wait()
		if stats := live.Stats(); stats.Scanning || stats.Entries != 1 {
			t.Errorf("after the scan: %+v", stats)
		}
		check(t, os.RemoveAll(d.path))
		time.Sleep(upkeepInterval)
		synctest.Wait()
		holds(t, live, put(t, live, page(2, 1, small)))
		misses(t, live, old)
	})
}

// Whatever upkeep counted late, it would evict from a full store.
func TestANewStoreCountsItsOwnFilesAtOnce(t *testing.T) {
	d := newDisk(t, DiskOptions{})
	before := d.Stats().Bytes
	d.upkeep()
	if after := d.Stats().Bytes; after != before {
		t.Errorf("%d bytes at open, and %d after upkeep", before, after)
	}
}
