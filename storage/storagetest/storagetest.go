// Package storagetest checks that a store keeps the contract of storage.Storage.
package storagetest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/respcache/respcache/storage"
)

// roomy is a size limit at which no test expects an eviction.
const roomy = 32 << 20

// sizes lie on both sides of those at which stores are likely to change method.
var sizes = []int{0, 1, 1000, 64<<10 - 1, 64 << 10, 300 << 10}

// Run tests the stores that open returns. Each must be new and empty, bounded
// by maxSize, and closed by the cleanup of the t that open gets.
func Run(t *testing.T, open func(t *testing.T, maxSize int64) storage.Storage) {
	for _, test := range []struct {
		name    string
		maxSize int64
		run     func(store)
	}{
		{"RoundTrip", roomy, roundTrip},
		{"Ranges", roomy, ranges},
		{"CommitPublishes", roomy, commitPublishes},
		{"Tail", roomy, tail},
		{"Update", roomy, update},
		{"Delete", roomy, remove},
		{"Keys", roomy, keys},
		{"Walk", roomy, walk},
		{"DropExpired", roomy, dropExpired},
		{"LargeObjectInFullStore", roomy, largeObject},
		{"OpenBodyStaysWhole", 4 << 20, openBodyStaysWhole},
		{"StaysUnderLimit", 1 << 20, staysUnderLimit},
		{"TooLarge", 1 << 20, tooLarge},
		{"OpenWritersAreBounded", 1 << 20, writersAreBounded},
		{"Stress", 2 << 20, stress},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(store{t, open(t, test.maxSize)}) })
	}
}

func roundTrip(s store) {
	s.misses(key(1, 1))
	for i, size := range sizes {
		for variant, declared := range []int64{int64(size), -1, int64(size / 2), int64(size + 100)} {
			meta := entry(key(i, variant), 7, size)
			draft := meta.Clone()
			draft.Size = declared
			w, err := s.Create(draft)
			s.check(err)
			for chunk := range slices.Chunk(content(meta), 10_000) {
				s.write(w, chunk)
			}
			s.check(w.Commit(meta))
			s.holds(meta)
			s.holds(meta)
		}
	}
	s.counts(4 * len(sizes))
}

func ranges(s store) {
	for i, size := range []int64{1000, 300 << 10} {
		meta := s.put(entry(key(i, 0), 1, int(size)))
		want := content(meta)
		_, body, err := s.Get(meta.Key)
		s.check(err)
		for _, r := range [][2]int64{{0, size}, {0, size}, {1, size - 1}, {0, size - 1}, {size / 3, size / 3}, {size, 0}, {0, size}} {
			off, n := r[0], r[1]
			for _, direct := range []bool{true, false} {
				var got bytes.Buffer
				if err := body.Send(&got, off, n, direct); err != nil || !bytes.Equal(got.Bytes(), want[off:off+n]) {
					s.t.Errorf("Send(%d, %d, %t) of %d bytes gave %d, error %v", off, n, direct, size, got.Len(), err)
				}
			}
		}
		p := make([]byte, 10)
		if n, err := body.ReadAt(p, size-4); !errors.Is(err, io.EOF) || !bytes.Equal(p[:n], want[size-4:]) {
			s.t.Errorf("ReadAt over the end = %d, %v; want the last 4 bytes and EOF", n, err)
		}
		if _, err := body.ReadAt(p, -1); err == nil {
			s.t.Error("ReadAt before the start succeeded")
		}
		for _, direct := range []bool{true, false} {
			if body.Send(io.Discard, 1, size, direct) == nil {
				s.t.Error("Send past the end succeeded")
			}
			if body.Send(shortWriter{}, 0, size, direct) == nil {
				s.t.Error("a short Send reported no error")
			}
		}
		s.check(body.Close())
	}
}

// shortWriter takes only part of what it is given, and does not say why.
type shortWriter struct{}

func (shortWriter) Write(p []byte) (int, error) { return len(p) / 2, nil }

func (shortWriter) ReadFrom(r io.Reader) (int64, error) { return io.CopyN(io.Discard, r, 10) }

func commitPublishes(s store) {
	for i, size := range sizes {
		old := s.put(entry(key(i, 0), 1, size))
		before := s.Stats().Bytes
		s.begin(entry(old.Key, 2, size)).Abort()
		if after := s.Stats().Bytes; after != before {
			s.t.Errorf("an aborted writer took the store from %d to %d bytes", before, after)
		}
		next := entry(old.Key, 3, size+1)
		w := s.begin(next)
		s.holds(old)
		// The final metadata may be much larger than the draft.
		next = grown(next, 20)
		s.check(w.Commit(next))
		s.holds(next)
	}
	s.counts(len(sizes))
}

func tail(s store) {
	for i, size := range sizes {
		for _, commit := range []bool{true, false} {
			meta := entry(key(i, 0), 1, size)
			want := content(meta)
			draft := meta.Clone()
			draft.Size = -1
			w, err := s.Create(draft)
			s.check(err)
			view := w.Tail()
			read := func(n int) error {
				got, err := io.ReadAll(io.NewSectionReader(view, 0, int64(n)))
				if err != nil || !bytes.Equal(got, want[:n]) {
					return errors.Join(fmt.Errorf("the tail's first %d of %d bytes are wrong", n, size), err)
				}
				return nil
			}
			results := make(chan error, size)
			written, readers := 0, 0
			for chunk := range slices.Chunk(want, 30_000) {
				s.write(w, chunk)
				written += len(chunk)
				readers++
				go func(n int) { results <- read(n) }(written)
			}
			if commit {
				s.check(w.Commit(meta))
				s.check(s.Delete(meta.Key, 0))
			} else {
				w.Abort()
			}
			for range readers {
				s.check(<-results)
			}
			s.check(read(size))
			s.check(view.Close())
		}
	}
}

func update(s store) {
	for i, size := range sizes {
		meta := s.put(entry(key(i, 0), 1, size))
		for _, fields := range []int{0, 1, 50, 60, 0} {
			s.holds(meta)
			meta = grown(entry(meta.Key, 1, size), fields)
			meta.Received += int64(fields + 1)
			s.check(s.Update(meta))
		}
		older := grown(meta, 1)
		older.Generation--
		s.is(s.Update(older), storage.ErrNotFound)
		s.holds(meta)
		meta = meta.Clone()
		meta.Generation++
		s.check(s.Update(meta))
		s.holds(meta)

		next := s.put(entry(meta.Key, 2, size))
		s.is(s.Update(meta), storage.ErrNotFound)
		s.holds(next)
		s.check(s.Delete(next.Key, 0))
		s.is(s.Update(next), storage.ErrNotFound)
		s.misses(next.Key)
	}
}

func remove(s store) {
	meta := s.put(entry(key(1, 0), 5, 100))
	s.check(s.Delete(meta.Key, 4))
	s.holds(meta)
	for _, id := range []uint64{5, 0} {
		s.holds(s.put(meta))
		s.check(s.Delete(meta.Key, id))
		s.misses(meta.Key)
		s.check(s.Delete(meta.Key, id))
	}
	s.counts(0)
}

func keys(s store) {
	var want []storage.Key
	for variant := range 70 {
		want = append(want, s.put(entry(key(1, variant), 1, 1)).Key)
	}
	for _, step := range []byte{1, 255} {
		neighbour := want[0]
		neighbour[7] += step
		s.put(entry(neighbour, 1, 1))
	}
	s.check(s.Delete(want[0], 0))
	got, err := s.Keys(want[0].URL())
	s.check(err)
	if !slices.Equal(sorted(got), sorted(want[1:])) {
		s.t.Errorf("Keys gave %d keys, not the URL's %d", len(got), len(want)-1)
	}
	if got, err := s.Keys(key(2, 0).URL()); len(got) != 0 || err != nil {
		s.t.Errorf("Keys of an unknown URL = %v, %v", got, err)
	}
}

func walk(s store) {
	var want []storage.Key
	for i := range 100 {
		want = append(want, s.put(entry(key(i, 0), 1, 1)).Key, s.put(entry(key(0, i+1), 1, 1)).Key)
	}
	want = sorted(want)
	expect := func(after storage.Key, want []storage.Key, visit func(*storage.Meta) bool) {
		s.t.Helper()
		var got []storage.Key
		s.check(s.Walk(after, func(m *storage.Meta) bool {
			got = append(got, m.Key)
			return visit(m)
		}))
		if !slices.Equal(got, want) {
			s.t.Fatalf("Walk visited %d keys, not these %d in order", len(got), len(want))
		}
	}
	expect(storage.Key{}, want, func(m *storage.Meta) bool { return reflect.DeepEqual(m.Clone(), entry(m.Key, 1, 1)) })
	expect(want[99], want[100:], func(*storage.Meta) bool { return true })
	expect(want[9], want[10:13], func(m *storage.Meta) bool { return m.Key != want[12] })
	expect(storage.Key{}, want, func(m *storage.Meta) bool {
		return s.Update(grown(m, 1)) == nil && s.Delete(m.Key, m.ID) == nil
	})
	s.counts(0)
}

func dropExpired(s store) {
	due, later, renewed := entry(key(1, 0), 1, 10), entry(key(2, 0), 1, 10), entry(key(3, 0), 1, 10)
	later.Discard++
	s.put(due)
	s.put(later)
	renewed = s.put(renewed).Clone()
	renewed.Discard++
	s.check(s.Update(renewed))
	s.DropExpired(time.Unix(0, due.Discard))
	s.misses(due.Key)
	s.holds(later)
	s.holds(renewed)
	s.counts(2)
}
