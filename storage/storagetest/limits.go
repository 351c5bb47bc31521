package storagetest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/respcache/respcache/storage"
)

func largeObject(s store) {
	for i := range 34 {
		s.put(entry(key(i, 0), 1, 1<<20))
	}
	s.holds(s.put(entry(key(100, 0), 1, 8<<20)))
	s.withinLimit()
}

func openBodyStaysWhole(s store) {
	for name, drop := range map[string]func(storage.Key){
		"replaced": func(k storage.Key) { s.put(entry(k, 2, 500)) },
		"deleted":  func(k storage.Key) { s.check(s.Delete(k, 0)) },
		"evicted":  func(storage.Key) { s.put(entry(key(2, 0), 1, 4<<20-128<<10)) },
	} {
		for _, size := range []int{1000, 300 << 10} {
			meta := s.put(entry(key(1, 0), 1, size))
			s.holds(meta)
			s.holds(meta)
			_, body, err := s.Get(meta.Key)
			s.check(err)
			w := &interruptedWriter{interrupt: sync.OnceFunc(func() { drop(meta.Key) })}
			s.check(body.Send(w, 0, meta.Size, true))
			if !bytes.Equal(w.got.Bytes(), content(meta)) {
				s.t.Errorf("a body of %d bytes changed when it was %s", size, name)
			}
			s.check(verify(meta, body, false))
			s.check(body.Close())
		}
	}
}

// interruptedWriter has something happen once a send is under way.
type interruptedWriter struct {
	interrupt func()
	got       bytes.Buffer
}

func (w *interruptedWriter) Write(p []byte) (int, error) {
	w.interrupt()
	return w.got.Write(p)
}

func (w *interruptedWriter) ReadFrom(r io.Reader) (int64, error) {
	w.interrupt()
	return w.got.ReadFrom(r)
}

func staysUnderLimit(s store) {
	const count = 200
	popular := s.put(entry(key(-1, 0), 1, 10_000))
	for i := range count {
		s.holds(s.put(entry(key(i, 0), 1, 10_000)))
		s.holds(popular)
		s.withinLimit()
	}
	if stats := s.Stats(); stats.Entries < 30 || stats.Entries+int64(stats.Evictions) != count+1 {
		s.t.Errorf("after %d entries of 10 kB: %+v", count+1, stats)
	}
}

func tooLarge(s store) {
	kept := s.put(entry(key(1, 0), 1, 100))
	huge := entry(key(2, 0), 1, 2<<20)
	w, err := s.Create(huge)
	if err == nil {
		_, err = w.Write(content(huge))
		w.Abort()
	}
	s.is(err, storage.ErrNoRoom)
	s.holds(kept)

	want := content(huge)
	huge.Size = -1
	w, err = s.Create(huge)
	s.check(err)
	view := w.Tail()
	var written int
	for err == nil && written < len(want) {
		var n int
		n, err = w.Write(want[written:][:32<<10])
		written += n
		s.withinLimit()
	}
	s.is(err, storage.ErrNoRoom)
	w.Abort()
	got, err := io.ReadAll(io.NewSectionReader(view, 0, int64(written)))
	if err != nil || !bytes.Equal(got, want[:written]) {
		s.t.Errorf("the %d bytes written before the refusal are not readable: %v", written, err)
	}
	s.check(view.Close())
	s.holds(s.put(entry(key(3, 0), 1, 512<<10)))
}

func writersAreBounded(s store) {
	for i := range 11 {
		meta := entry(key(i, 0), 1, 100<<10)
		w, err := s.Create(meta)
		if err == nil {
			defer w.Abort()
			_, err = w.Write(content(meta))
		}
		s.withinLimit()
		if err != nil {
			s.is(err, storage.ErrNoRoom)
			return
		}
	}
	s.t.Error("a store of 1 MiB took 1100 KiB from open writers")
}

// stress has each worker change its own keys and read everybody's. So any
// worker can tell a wrong body, and the owner also an outdated entry.
func stress(s store) {
	const workers = 6
	var group sync.WaitGroup
	for id := range workers {
		w := worker{s.Storage, rand.New(rand.NewPCG(1, uint64(id))), id, workers, map[storage.Key]*storage.Meta{}}
		group.Go(func() { w.run(s.t) })
	}
	group.Wait()
	s.withinLimit()
	var walked int
	s.check(s.Walk(storage.Key{}, func(*storage.Meta) bool { walked++; return true }))
	s.counts(walked)
	s.check(s.Walk(storage.Key{}, func(m *storage.Meta) bool { return s.Delete(m.Key, 0) == nil }))
	s.counts(0)
	if left := s.Stats().Bytes; left < 0 || left > 32<<10 {
		s.t.Errorf("the emptied store counts %d bytes", left)
	}
}

type worker struct {
	store     storage.Storage
	random    *rand.Rand
	id, peers int
	latest    map[storage.Key]*storage.Meta
}

func (w worker) run(t *testing.T) {
	for step := range 150 {
		err := w.step(uint64(step + 1))
		if err != nil && !errors.Is(err, storage.ErrNotFound) && !errors.Is(err, storage.ErrNoRoom) {
			t.Errorf("worker %d, step %d: %v", w.id, step, err)
			return
		}
	}
}

func (w worker) step(id uint64) error {
	url := w.random.IntN(8)
	own := key(url, w.id)
	switch op := w.random.IntN(20); {
	case op < 5:
		meta := entry(own, id, []int{0, 3000, 70_000, 200_000}[w.random.IntN(4)])
		err := put(w.store, meta)
		if err == nil {
			w.latest[own] = meta
		}
		return err
	case op < 7 && w.latest[own] != nil:
		meta := grown(entry(own, w.latest[own].ID, int(w.latest[own].Size)), w.random.IntN(10))
		meta.Received = int64(id)
		w.latest[own] = meta
		return w.store.Update(meta)
	case op < 8:
		delete(w.latest, own)
		return w.store.Delete(own, 0)
	case op < 9:
		_, err := w.store.Keys(own.URL())
		return errors.Join(err, w.store.Walk(own, func(m *storage.Meta) bool { return m.Key.URL() == own.URL() }))
	case op < 13:
		return w.read(own, true)
	}
	return w.read(key(url, w.random.IntN(w.peers)), false)
}

func (w worker) read(k storage.Key, own bool) error {
	meta, body, err := w.store.Get(k)
	if err != nil {
		return err
	}
	defer body.Close()
	if want := w.latest[k]; meta.Key != k || own && (want == nil || meta.ID != want.ID || meta.Received != want.Received) {
		return fmt.Errorf("got the outdated entry %d", meta.ID)
	}
	return verify(meta, body, w.random.IntN(4) > 0)
}
