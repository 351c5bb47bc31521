package purge

import (
	"bytes"
	"os"
	"reflect"
	"runtime"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// sampleJournal returns a journal that purges the tags a, b and c in turn, and
// its length before the first purge and after each.
func sampleJournal(t testing.TB) (data []byte, ends []int) {
	store := newDurable(t)
	p := start(t, Options{}, store)
	defer p.kill()
	for _, req := range []Request{{}, tags("a", "x"), soft(tags("b")), tags("c")} {
		purge(t, p.Table, req)
		ends = append(ends, len(store.read(t)))
	}
	return store.read(t), ends
}

// restartWith starts on a journal beside the entries a, b, c and live.
func restartWith(t *testing.T, store *durable, o Options, data []byte) *process {
	for _, name := range []string{"a", "b", "c", "live"} {
		must(t, commit(store, entry(name, 0)))
	}
	store.write(t, data)
	p := start(t, o, store)
	p.kill()
	return p
}

func TestAJournalCutAtAnyByteKeepsItsWholePurges(t *testing.T) {
	data, ends := sampleJournal(t)
	store := newDurable(t)
	for size := range len(data) + 1 {
		p := restartWith(t, store, Options{}, data[:size])
		if (p.attachErr != nil) != (size < ends[0]) {
			t.Fatalf("cut at %d: %v", size, p.attachErr)
		}
		if size < ends[0] {
			expect(t, p.Table, store, "miss", "a", "b", "c", "live")
			continue
		}
		expect(t, p.Table, store, "hit", "live")
		for i, want := range []string{"miss", "stale", "miss"} {
			if size < ends[i+1] {
				want = "hit"
			}
			expect(t, p.Table, store, want, "abc"[i:i+1])
		}
	}
}

func TestAnyOtherDamageClearsTheStore(t *testing.T) {
	data, ends := sampleJournal(t)
	future := encoder{out: le.AppendUint64(le.AppendUint32([]byte(journalMagic), journalVersion+1), 0)}
	future.seal()
	future.batch(state{ceiling: 1})
	damaged := [][]byte{future.out, slices.Concat(data[:ends[1]], data[ends[2]:]), slices.Concat(data, make([]byte, frameSize))}
	for at := range data {
		flipped := bytes.Clone(data)
		flipped[at] ^= 1 << (at % 7)
		damaged = append(damaged, flipped)
	}
	store := newDurable(t)
	for i, data := range damaged {
		o, logs := logged()
		p := restartWith(t, store, o, data)
		expect(t, p.Table, store, "miss", "a", "b", "c", "live")
		if _, err := readJournal(store.journal()); err != nil || p.attachErr == nil || logs.FilterMessageSnippet("clearing").Len() != 1 {
			t.Fatalf("damage %d: Attach gave %v, logged %v and left %v", i, p.attachErr, logs.All(), err)
		}
	}
}

func TestALostJournalClearsTheStoreHoweverLongThatTakes(t *testing.T) {
	store := newDurable(t)
	must(t, commit(store, entry("a", 0)))
	store.failClear.Store(true)
	p := start(t, Options{}, store)
	p.kill()
	if _, err := os.Stat(store.journal()); err == nil || p.attachErr == nil {
		t.Fatalf("a journal vouches for a store that was not cleared; Attach gave %v", p.attachErr)
	}
	store.failClear.Store(false)
	expect(t, start(t, Options{}, store).Table, store, "miss", "a")
}

func TestAnUnjournalledPurgeDoesNotComeBack(t *testing.T) {
	for name, breakIt := range map[string]func(*faults){
		"full disk":      func(f *faults) { f.write.Store(true) },
		"failing fsync":  func(f *faults) { f.sync.Store(true) },
		"no descriptors": func(f *faults) { f.write.Store(true); f.open.Store(true) },
		"removal only":   func(f *faults) { f.write.Store(true); f.truncate.Store(true) },
		"nothing works":  func(f *faults) { f.breakAll(true) },
	} {
		t.Run(name, func(t *testing.T) {
			store := newDurable(t)
			p := start(t, Options{}, store)
			breakIt(p.faults)
			for _, name := range []string{"a", "b"} {
				fill(t, p.Table, store, name)
				if res, err := p.Purge(t.Context(), tags(name)); err == nil || res.Generation == 0 || p.Stats().JournalErrors == 0 {
					t.Fatalf("Purge gave %+v, %v", res, err)
				}
				expect(t, p.Table, store, "miss", name)
			}
			p.kill()
			expect(t, start(t, Options{}, store).Table, store, "miss", "a", "b")
		})
	}
}

func TestTheJournalRecoversByItself(t *testing.T) {
	for name, fault := range map[string]func(*process, *durable) error{
		"full disk":         func(p *process, _ *durable) error { p.faults.write.Store(true); return nil },
		"unlinked":          func(_ *process, d *durable) error { return os.Remove(d.journal()) },
		"truncated":         func(_ *process, d *durable) error { return os.Truncate(d.journal(), 2*frameSize) },
		"directory deleted": func(_ *process, d *durable) error { return os.RemoveAll(d.dir) },
	} {
		for _, idle := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				if runtime.GOOS == "windows" {
					t.Skip("Windows deletes no open file")
				}
				synctest.Test(t, func(t *testing.T) {
					store := newDurable(t)
					p := start(t, Options{}, store)
					fill(t, p.Table, store, "before", "during")
					purge(t, p.Table, tags("before"))
					must(t, fault(p, store))
					if !idle {
						p.Apply(tags("during"))
					}
					time.Sleep(3*journalCheckInterval + time.Millisecond)
					p.faults.breakAll(false)
					must(t, os.MkdirAll(store.dir, 0o700))
					time.Sleep(journalCheckInterval)
					fill(t, p.Table, store, "after")
					p.kill()

					p = start(t, Options{}, store)
					must(t, p.attachErr)
					expect(t, p.Table, store, "hit", "after")
					expect(t, p.Table, store, "miss", "before")
					if !idle {
						expect(t, p.Table, store, "miss", "during")
					}
				})
			})
		}
	}
}

func TestConcurrentPurgesShareAnFsync(t *testing.T) {
	const clients = 20
	store := newDurable(t)
	p := start(t, Options{}, store)
	p.pause()
	p.faults.syncs.Store(0)
	p.faults.onSync = func() {
		for p.Generation() < clients {
			runtime.Gosched()
		}
	}
	var running sync.WaitGroup
	for i := range clients {
		running.Go(func() {
			res, err := p.Purge(t.Context(), numbered(i, 1))
			saved, readErr := readJournal(store.journal())
			if err != nil || readErr != nil || saved.history.head().last < res.Generation {
				t.Errorf("purge %d was acknowledged before it was journalled: %v, %v", res.Generation, err, readErr)
			}
		})
	}
	running.Wait()
	if n := p.faults.syncs.Load(); n < 1 || n > 2 {
		t.Errorf("%d fsyncs", n)
	}
}

func TestTheJournalIsCompactedAndPrivate(t *testing.T) {
	store := newDurable(t)
	p := start(t, Options{}, store)
	for range 300 {
		purge(t, p.Table, numbered(0, 50))
	}
	if size := len(store.read(t)); size > (compactSlack+300)*frameSize {
		t.Errorf("50 records take %d bytes", size)
	}
	must(t, p.Sweep(t.Context()))
	info, err := os.Stat(store.journal())
	must(t, err)
	files, err := os.ReadDir(store.dir)
	must(t, err)
	if info.Size() != 3*frameSize || len(files) != 1 || runtime.GOOS != "windows" && info.Mode() != 0o600 {
		t.Errorf("after a sweep: %d bytes, mode %v, files %v", info.Size(), info.Mode(), files)
	}
}

func FuzzJournal(f *testing.F) {
	data, _ := sampleJournal(f)
	f.Add(data, false)
	f.Add(data, true)
	f.Fuzz(func(t *testing.T, data []byte, reseal bool) {
		if reseal { // or the fuzzer would never get past a checksum
			var e encoder
			for ; len(data) >= frameSize; data = data[frameSize:] {
				e.out = append(e.out, data[:checksumAt]...)
				e.seal()
			}
			data = append(e.out, data...)
		}
		saved, err := decode(bytes.NewReader(data))
		if err != nil {
			return
		}
		var e encoder
		e.header()
		e.batch(saved)
		again, err := decode(bytes.NewReader(e.out))
		if err != nil || !slices.Equal(again.changes, saved.changes) || !reflect.DeepEqual(again.history, saved.history) ||
			again.ceiling != saved.ceiling || again.retired != saved.retired {
			t.Fatalf("%+v was read back as %+v, %v", saved, again, err)
		}
	})
}
