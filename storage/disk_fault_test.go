package storage

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
)

var (
	readOnly = failing(syscall.EROFS, opChange, opWrite, opRemove)
	noFiles  = failing(syscall.EMFILE, opOpen)
)

func edit(path string, change func([]byte) []byte) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return os.WriteFile(path, change(data), 0o600)
}

func flip(at int) func(string) error {
	return func(path string) error {
		return edit(path, func(b []byte) []byte { b[(at+len(b))%len(b)] ^= 1; return b })
	}
}

func TestDamageIsAMiss(t *testing.T) {
	for name, harm := range map[string]func(path string) error{
		"flipped header":   flip(30),
		"flipped metadata": flip(headerSize + 100),
		"flipped body":     flip(-1),
		"truncated":        func(path string) error { return edit(path, func(b []byte) []byte { return b[:len(b)-1] }) },
		"emptied":          func(path string) error { return os.Truncate(path, 0) },
		"extended":         func(path string) error { return edit(path, func(b []byte) []byte { return append(b, 0) }) },
		"missing":          os.Remove,
		"unknown version": func(path string) error {
			return edit(path, func(b []byte) []byte {
				b[4]++
				le.PutUint32(b[headerSize-4:], checksum(b[:headerSize-4]))
				return b
			})
		},
		"another entry's file": func(path string) error {
			return os.Rename(filepath.Join(path, "..", "..", fileName(keyOf(2), entrySuffix)), path)
		},
	} {
		for _, size := range []int{small, large} {
			t.Run(fmt.Sprint(name, "/", size), func(t *testing.T) {
				d := newDisk(t, DiskOptions{})
				meta := put(t, d, page(1, 1, size))
				put(t, d, page(2, 1, size))
				holds(t, d, meta)
				check(t, harm(d.file(meta)))
				restarted := d.killed()
				d.opts.Memory = 8 << 20
				for _, d := range []*testDisk{d, restarted, d.killed()} {
					if _, _, err := d.Get(meta.Key); !errors.Is(err, ErrNotFound) {
						t.Fatalf("Get gave %v", err)
					}
					if _, err := os.Stat(d.file(meta)); err == nil {
						t.Error("the damaged file is still there")
					}
					holds(t, d, put(t, d, page(1, 2, size)))
				}
				if d.Stats().Errors != 1 {
					t.Errorf("%+v, want one fault", d.Stats())
				}
			})
		}
	}
}

func TestEveryByteIsCovered(t *testing.T) {
	d := newDisk(t, DiskOptions{})
	meta := put(t, d, page(1, 1, 20))
	sound, err := os.ReadFile(d.file(meta))
	check(t, err)
	for at := range sound {
		put(t, d, meta)
		check(t, flip(at)(d.file(meta)))
		misses(t, d, meta)
	}
}

func TestOldMetadataNeverReturns(t *testing.T) {
	for _, harm := range []func(string) error{os.Remove, flip(-1)} {
		d := newDisk(t, DiskOptions{})
		meta := put(t, d, page(1, 1, small))
		check(t, d.Update(withETag(meta, 5000)))
		check(t, harm(filepath.Join(d.path, fileName(meta.Key, spillSuffix))))
		misses(t, d.killed(), meta)
		misses(t, d, meta)
	}
}

func TestABodyCutWhileOpenFailsItsSend(t *testing.T) {
	d := newDisk(t, DiskOptions{})
	meta := put(t, d, page(1, 1, large))
	_, body, err := d.Get(meta.Key)
	check(t, err)
	defer body.Close()
	check(t, os.Truncate(d.file(meta), large/2))
	fails(t, "a direct send", body.Send(io.Discard, 0, large, true))
	fails(t, "a copied send", body.Send(io.Discard, 0, large, false))
}

func TestALostMarkerVoidsTheStore(t *testing.T) {
	for _, harm := range []func(string) error{os.Remove, flip(4), flip(10)} {
		d := newDisk(t, DiskOptions{})
		meta := put(t, d, page(1, 1, small))
		check(t, harm(filepath.Join(d.path, markerName)))
		d = d.restart()
		misses(t, d, meta)
		holds(t, d, put(t, d, page(2, 1, small)))
		d.restart().settled(1, 1)
	}
}

// The store is killed before each of its calls to the file system.
func TestAKillLeavesTheOldEntryTheNewOneOrNone(t *testing.T) {
	d := newDisk(t, DiskOptions{})
	var before, after *Meta
	kills := 0
	d.fail(func(fileOp, string) error {
		kills++
		next := d.killed()
		defer next.Close()
		if got := fetch(t, next, keyOf(1)); got != nil && !same(got, before) && !same(got, after) {
			t.Fatalf("kill %d left %+v", kills, got)
		}
		return nil
	})
	for _, after = range []*Meta{
		page(1, 1, small), withETag(page(1, 1, small), 5), withETag(page(1, 1, small), 5000), withETag(page(1, 1, small), 6000),
		page(1, 2, large), withETag(page(1, 2, large), 5000), page(1, 2, large), page(1, 3, small), nil,
	} {
		switch {
		case after == nil:
			check(t, d.Delete(keyOf(1), 0))
		case before != nil && before.ID == after.ID:
			check(t, d.Update(after))
		default:
			put(t, d, after)
		}
		if got := fetch(t, d.killed(), keyOf(1)); !same(got, after) {
			t.Fatalf("a finished change was lost: %+v", got)
		}
		before = after
	}
	d.mend()
	if kills < 30 {
		t.Errorf("only %d kills", kills)
	}
}

func TestAFullDiskMakesRoom(t *testing.T) {
	core, logs := observer.New(zap.WarnLevel)
	d := newDisk(t, DiskOptions{Logger: zap.New(core)})
	for n := range 20 {
		put(t, d, page(n, 1, small))
	}
	d.fail(func(op fileOp, _ string) error {
		if op == opWrite && d.Stats().Entries > 17 {
			return syscall.ENOSPC
		}
		return nil
	})
	for _, size := range []int{small, large} {
		fails(t, "a fill on a full disk", tryPut(d, page(100, 1, size)))
		holds(t, d, page(19, 1, small))
		d.upkeep()
	}
	holds(t, d, put(t, d, page(100, 1, large)))
	d.settled(17, 17)
	if logs.Len() != 1 {
		t.Errorf("got %d log lines, want one for both times", logs.Len())
	}
}

func TestFaultsEndAndTheStoreCarriesOn(t *testing.T) {
	for name, fault := range map[string]faults{"read-only": readOnly, "no descriptors": noFiles} {
		t.Run(name, func(t *testing.T) {
			d := newDisk(t, DiskOptions{})
			kept, open := put(t, d, page(1, 1, small)), page(2, 1, large)
			d = d.restart()
			w, err := d.Create(open)
			check(t, err)
			_, err = w.Write(bodyOf(open))
			check(t, err)

			d.fail(fault)
			fails(t, "a small fill", tryPut(d, page(3, 1, small)))
			fails(t, "a large fill", tryPut(d, page(3, 1, large)))
			w.Abort()
			d.upkeep()
			if served, walked := fetch(t, d, kept.Key) != nil, walkAll(d) == nil; served != (name == "read-only") || walked != served {
				t.Errorf("served: %t, walked: %t", served, walked)
			}
			d.mend()
			d.settled(1, 1)
			holds(t, d, kept, put(t, d, page(3, 1, large)))
		})
	}
}

func TestAFailedChangeHidesTheEntryAndFailsSync(t *testing.T) {
	for name, change := range map[string]func(*testDisk, *Meta) error{
		"delete": func(d *testDisk, m *Meta) error { return d.Delete(m.Key, m.ID) },
		"update": func(d *testDisk, m *Meta) error { return d.Update(withETag(m, 5)) },
	} {
		for _, scanned := range []bool{true, false} {
			t.Run(fmt.Sprint(name, "/", scanned), func(t *testing.T) {
				d := newDisk(t, DiskOptions{Memory: 1 << 20})
				meta := put(t, d, page(1, 1, small))
				holds(t, d, meta)
				d.fail(readOnly)
				if !scanned {
					d = d.restart()
					d.fail(failing(syscall.EMFILE, opOpen, opRemove))
				}
				fails(t, name, change(d, meta))
				d.fail(readOnly)
				d.upkeep()
				misses(t, d, meta)
				if keys, _ := d.Keys(meta.Key.URL()); len(keys) != 0 {
					t.Error("Keys lists it")
				}
				fails(t, "Walk", walkAll(d))
				fails(t, "Sync", d.Sync())
				d.mend()
				check(t, d.Sync())
				misses(t, d.killed(), meta)
				d.settled(0, 0)
			})
		}
	}
}

func TestCloseVoidsAStoreThatCannotDelete(t *testing.T) {
	d := newDisk(t, DiskOptions{})
	meta := put(t, d, page(1, 1, small))
	d.fail(failing(syscall.EPERM, opRemove))
	fails(t, "Delete", d.Delete(meta.Key, 0))
	misses(t, d.restart(), meta)
}

func TestAFailedEvictionKeepsTheEntry(t *testing.T) {
	d := newDisk(t, DiskOptions{MaxSize: 300 << 10})
	meta := put(t, d, page(1, 1, large))
	d.fail(readOnly)
	fails(t, "a fill", tryPut(d, page(2, 1, large)))
	holds(t, d, meta)
}

func TestClearUnderFaults(t *testing.T) {
	for name, fault := range map[string]faults{"read-only": readOnly, "no descriptors": noFiles, "full": failing(syscall.ENOSPC, opWrite)} {
		t.Run(name, func(t *testing.T) {
			d := newDisk(t, DiskOptions{})
			meta := put(t, d, page(1, 1, small))
			d.fail(fault)
			if err := d.Clear(); name == "read-only" {
				fails(t, "Clear", err)
				fails(t, "Sync", d.Sync())
			} else {
				check(t, err)
				misses(t, d.killed(), meta)
			}
			d.mend()
			misses(t, d, meta)
			d.inspect()
			fresh := put(t, d, page(2, 1, small))
			d = d.killed()
			misses(t, d, meta)
			holds(t, d, fresh)
		})
	}
}

func TestSyncFlushesWhatChanged(t *testing.T) {
	unixOnly(t)
	d := newDisk(t, DiskOptions{})
	updated, deleted, replaced := put(t, d, page(1, 1, small)), put(t, d, page(2, 1, small)), put(t, d, page(3, 1, small))
	check(t, d.Update(withETag(updated, 5)))
	check(t, d.Delete(deleted.Key, 0))
	put(t, d, page(3, 2, small))
	d.fail(failing(syscall.EIO, opSync))
	fails(t, "Sync", d.Sync())

	var flushed []string
	d.fail(func(op fileOp, name string) error {
		if op == opSync {
			flushed = append(flushed, name)
		}
		return nil
	})
	check(t, d.Sync())
	for _, want := range []string{fileName(updated.Key, entrySuffix), shardName(int(deleted.Key[0])), shardName(int(replaced.Key[0])), "."} {
		if !slices.Contains(flushed, want) {
			t.Errorf("%s is not among %v", want, flushed)
		}
	}
	flushed = nil
	check(t, d.Sync())
	if strings.Join(flushed, " ") != "." {
		t.Errorf("with nothing changed, Sync flushed %v", flushed)
	}
}

func TestAFaultAtOpenGivesAStoreThatStartsAfresh(t *testing.T) {
	d := newDisk(t, DiskOptions{})
	old := put(t, d, page(1, 1, small))
	check(t, d.Close())
	d = openTestDisk(t, d.path, DiskOptions{}, noFiles)
	d.upkeep()
	fails(t, "a fill", tryPut(d, old))
	fails(t, "Walk", walkAll(d))
	fails(t, "Sync", d.Sync())
	fails(t, "Clear", d.Clear())
	if !d.Inherited() || d.Stats().Errors == 0 {
		t.Errorf("inherited: %t, %+v", d.Inherited(), d.Stats())
	}
	d.mend()
	d.settled(0, 0) // it may have missed purges
	holds(t, d, put(t, d, page(2, 1, small)))
}

func TestDirectoryDeletedWhileRunning(t *testing.T) {
	unixOnly(t)
	for name, remove := range map[string]func(string) error{
		"deleted": os.RemoveAll,
		"moved":   func(dir string) error { return os.Rename(dir, dir+".old") },
		"emptied": func(dir string) error {
			entries, err := os.ReadDir(dir)
			for _, entry := range entries {
				err = errors.Join(err, os.RemoveAll(filepath.Join(dir, entry.Name())))
			}
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDisk(t, DiskOptions{Memory: 1 << 20})
			old := put(t, d, page(1, 1, small))
			holds(t, d, old)
			check(t, remove(d.path))
			check(t, d.Sync())
			misses(t, d, old)
			fresh := put(t, d, page(2, 1, large))
			d.settled(1, 1)
			if _, err := OpenDisk(d.path, DiskOptions{}); !errors.Is(err, ErrLocked) {
				t.Fatalf("the lock was not taken again: %v", err)
			}
			holds(t, d.restart(), fresh)
		})
	}
}

func TestADirectoryMovedAwayIsVoid(t *testing.T) {
	unixOnly(t)
	d := newDisk(t, DiskOptions{})
	meta := put(t, d, page(1, 1, small))
	check(t, os.Rename(d.path, d.path+".old"))
	d.upkeep()
	misses(t, openTestDisk(t, d.path+".old", DiskOptions{}), meta)
}

func TestADirectoryTakenOverIsLeftAlone(t *testing.T) {
	unixOnly(t)
	d := newDisk(t, DiskOptions{})
	meta := put(t, d, page(1, 1, small))
	check(t, os.RemoveAll(d.path))
	other := openTestDisk(t, d.path, DiskOptions{})
	put(t, other, meta)
	check(t, d.Delete(meta.Key, 0))
	fails(t, "a fill", tryPut(d, page(2, 1, small)))
	fails(t, "Clear", d.Clear())
	if err := d.Sync(); !errors.Is(err, ErrLocked) {
		t.Errorf("Sync gave %v", err)
	}
	d.upkeep()
	holds(t, other.killed(), meta)
	check(t, other.Close())
	d.settled(0, 0)
	holds(t, d, put(t, d, meta))
}

func TestListingWhileTheDirectoryIsRemade(t *testing.T) {
	unixOnly(t)
	for name, list := range map[string]func(*testDisk) (int, error){
		"Walk": func(d *testDisk) (n int, err error) {
			err = d.Walk(Key{}, func(*Meta) bool { n++; return true })
			return n, err
		},
		"Keys": func(d *testDisk) (int, error) {
			keys, err := d.Keys(keyOf(1).URL())
			return len(keys), err
		},
	} {
		t.Run(name+" between two directories", func(t *testing.T) {
			d := newDisk(t, DiskOptions{})
			put(t, d, page(1, 1, small))
			check(t, os.RemoveAll(d.path))
			d.fail(noFiles)
			d.inspect()
			d.mend()
			if n, err := list(d); n != 0 || err != nil {
				t.Errorf("got %d entries and %v", n, err)
			}
		})
		t.Run(name+" as the old one is closed", func(t *testing.T) {
			d := newDisk(t, DiskOptions{})
			put(t, d, page(1, 1, small))
			d = d.restart()
			d.fail(func(fileOp, string) error {
				d.mend()
				check(t, os.RemoveAll(d.path))
				d.inspect()
				return nil
			})
			if n, err := list(d); n != 0 || err != nil {
				t.Errorf("got %d entries and %v", n, err)
			}
		})
	}
}
