package storagetest

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/respcache/respcache/storage"
)

func key(url, variant int) storage.Key {
	k := sha256.Sum256(fmt.Appendf(nil, "%d %d", url, variant))
	id := sha256.Sum256(fmt.Appendf(nil, "%d", url))
	copy(k[:8], id[:])
	return k
}

func sorted(keys []storage.Key) []storage.Key {
	return slices.SortedFunc(slices.Values(keys), storage.Key.Compare)
}

// entry returns metadata with every field set.
func entry(k storage.Key, id uint64, size int) *storage.Meta {
	return &storage.Meta{
		Key: k, ID: id, Size: int64(size),
		Host: "example.com", Path: "/caf\xe9", Query: "a=1", ForwardedHost: "www.example.com",
		Tags: []string{"a", "b"}, Groups: []string{"g"}, Generation: 1 << 63, SoftPurged: 5,
		Status: 203,
		Header: []storage.Field{
			{Name: "Link", Values: []string{"x", "", "y"}, Op: storage.Add},
			{Name: "Server", Op: storage.Remove},
			{Name: "Content-Type"},
		},
		Vary: []string{"Accept"}, Variant: [32]byte{31: 1}, Coding: "gzip", ETag: `"e"`, Modified: -6, Flags: 1 << 31,
		Received: 7, Born: 8, Lifetime: 9, WhileRevalidate: 10, IfError: 11,
		Discard: time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC).UnixNano(),
	}
}

// grown returns meta with that many more header fields.
func grown(meta *storage.Meta, fields int) *storage.Meta {
	meta = meta.Clone()
	field := storage.Field{Name: "X-More", Values: []string{strings.Repeat("v", 100)}}
	meta.Header = slices.Concat(meta.Header, slices.Repeat([]storage.Field{field}, fields))
	return meta
}

// content returns the body that belongs to an entry's key and ID. Its period
// is a prime, so that bytes from a wrong offset differ.
func content(meta *storage.Meta) []byte {
	const period = 251
	var unit []byte
	for len(unit) < period {
		sum := sha256.Sum256(binary.AppendUvarint(slices.Concat(unit, meta.Key[:]), meta.ID))
		unit = append(unit, sum[:]...)
	}
	return bytes.Repeat(unit[:period], int(meta.Size)/period+1)[:meta.Size]
}

func verify(meta *storage.Meta, body storage.Body, direct bool) error {
	got := bytes.NewBuffer(make([]byte, 0, meta.Size+bytes.MinRead))
	if err := body.Send(got, 0, meta.Size, direct); err != nil {
		return err
	}
	if !bytes.Equal(got.Bytes(), content(meta)) {
		return fmt.Errorf("the %d bytes sent are not the body of entry %d", got.Len(), meta.ID)
	}
	return nil
}

func put(s storage.Storage, meta *storage.Meta) error {
	w, err := s.Create(meta)
	if err != nil {
		return err
	}
	if _, err := w.Write(content(meta)); err != nil {
		w.Abort()
		return err
	}
	return w.Commit(meta)
}

// store is a store under test.
type store struct {
	t *testing.T
	storage.Storage
}

func (s store) check(err error) {
	s.t.Helper()
	s.is(err, nil)
}

func (s store) is(err, want error) {
	s.t.Helper()
	if !errors.Is(err, want) {
		s.t.Fatalf("got error %v, want %v", err, want)
	}
}

// write lends p to w only for the call, as io.Writer demands.
func (s store) write(w storage.Writer, p []byte) {
	s.t.Helper()
	p = bytes.Clone(p)
	if n, err := w.Write(p); n != len(p) || err != nil {
		s.t.Fatalf("Write of %d bytes = %d, %v", len(p), n, err)
	}
	clear(p)
}

func (s store) begin(meta *storage.Meta) storage.Writer {
	s.t.Helper()
	w, err := s.Create(meta)
	s.check(err)
	s.write(w, content(meta))
	return w
}

func (s store) put(meta *storage.Meta) *storage.Meta {
	s.t.Helper()
	s.check(put(s.Storage, meta))
	return meta
}

func (s store) holds(want *storage.Meta) {
	s.t.Helper()
	got, body, err := s.Get(want.Key)
	s.check(err)
	if !reflect.DeepEqual(got.Clone(), want.Clone()) {
		s.t.Fatalf("got metadata\n%+v, want\n%+v", got, want)
	}
	s.check(verify(want, body, true))
	s.check(body.Close())
}

func (s store) misses(k storage.Key) {
	s.t.Helper()
	_, _, err := s.Get(k)
	s.is(err, storage.ErrNotFound)
}

func (s store) counts(entries int) {
	s.t.Helper()
	if got := s.Stats().Entries; got != int64(entries) {
		s.t.Errorf("Stats counts %d entries, want %d", got, entries)
	}
}

func (s store) withinLimit() {
	s.t.Helper()
	if stats := s.Stats(); stats.Bytes > stats.MaxBytes {
		s.t.Fatalf("the store is over its limit: %+v", stats)
	}
}
