package storage

import (
	"flag"
	"os"
	"path/filepath"
	"reflect"
	"testing"
)

var writeFixture = flag.String("write-fixture", "", "write the fixture of a new format version to this directory")

func fullMeta() *Meta {
	return &Meta{
		Key: keyOf(1), ID: 1<<64 - 1, Size: 300, Host: "example.com", Path: "/caf%C3%A9", Query: "a=1", ForwardedHost: "www.example.com",
		Tags: []string{"a", "b"}, Groups: []string{"g"}, Generation: 12, SoftPurged: 13, Status: 203,
		Header: []Field{{Name: "Link", Values: []string{"x", ""}, Op: Add}, {Name: "Server", Op: Remove}},
		Vary:   []string{"Accept"}, Variant: keyOf(2), Coding: "gzip", ETag: `"e"`, Modified: -14, Flags: 15,
		Received: 16, Born: 17, Lifetime: 18, WhileRevalidate: 19, IfError: 20, Discard: farFuture,
	}
}

// A field added to Meta fails this test until it is cloned, packed and encoded.
func TestEveryFieldIsKept(t *testing.T) {
	want := fullMeta()
	for field, value := range reflect.ValueOf(want).Elem().Fields() {
		if value.IsZero() && field.Name != "Checked" {
			t.Errorf("fullMeta leaves %s unset", field.Name)
		}
	}
	decoded, err := decodeMeta(appendMeta(nil, want))
	check(t, err)
	packed, _ := pack(want)
	for _, got := range []*Meta{decoded, packed} {
		if !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v", got)
		}
	}
}

func FuzzMeta(f *testing.F) {
	f.Add(appendMeta(nil, fullMeta()))
	f.Add(appendMeta(nil, new(Meta)))
	f.Fuzz(func(t *testing.T, data []byte) {
		meta, err := decodeMeta(data)
		if err != nil {
			return
		}
		packed, _ := pack(meta)
		if again, err := decodeMeta(appendMeta(nil, packed)); err != nil || !reflect.DeepEqual(again, meta) {
			t.Fatalf("%+v came back as %+v, %v", meta, again, err)
		}
	})
}

func FuzzEntryFile(f *testing.F) {
	meta := fullMeta()
	encoded := appendMeta(nil, meta)
	h := header{id: meta.ID, size: meta.Size, room: roomFor(len(encoded))}
	h.describe(encoded)
	f.Add(append(h.front(encoded, 0), bodyOf(meta)...))
	f.Add(encodeMarker(1))
	f.Fuzz(func(t *testing.T, data []byte) {
		if epoch, err := parseMarker(data); err == nil && string(encodeMarker(epoch)) != string(data[:markerSize]) {
			t.Fatal("the marker does not round-trip")
		}
		if len(data) >= headerSize {
			// A right checksum lets the fuzzer reach what lies behind it.
			data = append([]byte(nil), data...)
			le.PutUint32(data[headerSize-4:], checksum(data[:headerSize-4]))
		}
		h, err := parseHeader(data, int64(len(data)))
		if err != nil {
			return
		}
		got, err := h.parseMeta(meta.Key, data[headerSize:h.bodyStart()], nil)
		if err == nil && (got.Key != meta.Key || got.Size != int64(len(data))-h.bodyStart()) {
			t.Fatalf("accepted %+v for a file of %d bytes", got, len(data))
		}
	})
}

// Every later version must open testdata/v1. Never write it again.
func TestFixtureOfFormat1(t *testing.T) {
	want := []*Meta{fullMeta(), page(2, 1, 0), page(3, 1, largeBody), withETag(page(4, 1, 10), 5), withETag(page(5, 1, 10), 1000)}
	cleared := page(6, 1, 10)
	if *writeFixture != "" {
		d := openTestDisk(t, *writeFixture, DiskOptions{})
		put(t, d, cleared)
		check(t, d.Clear())
		for _, meta := range want {
			put(t, d, withETag(meta, 0))
			check(t, d.Update(meta))
		}
	}
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS(filepath.Join("testdata", "v1"))))
	d := openTestDisk(t, dir, DiskOptions{})
	holds(t, d, want...)
	misses(t, d, cleared)
	d.settled(len(want), len(want)+1)
}
