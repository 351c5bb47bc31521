package storage

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
)

// TestMain also fails the run if a descriptor of any store is left over.
func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.Cleanup(func(code int) {
		if code == 0 && (diskFiles.Used() != 0 || blobFiles.Used() != 0) {
			fmt.Println("descriptors left over:", diskFiles.Used(), blobFiles.Used())
			code = 1
		}
		os.Exit(code)
	}))
}

const (
	small = 1000
	large = 200 << 10
)

var farFuture = time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC).UnixNano()

func keyOf(n int) Key { return sha256.Sum256(binary.LittleEndian.AppendUint64(nil, uint64(n))) }

// page returns the metadata of an ordinary response.
func page(n int, id uint64, size int) *Meta {
	return &Meta{
		Key: keyOf(n), ID: id, Size: int64(size), Host: "example.com", Path: "/page/" + strconv.Itoa(n), Status: 200,
		Header: []Field{
			{Name: "Content-Type", Values: []string{"text/html; charset=utf-8"}},
			{Name: "Cache-Control", Values: []string{"public, max-age=3600"}},
			{Name: "Date", Values: []string{"Thu, 01 Jan 2026 00:00:00 GMT"}},
		},
		Tags: []string{"pages"}, Lifetime: time.Hour, Discard: farFuture,
	}
}

// withETag returns meta with an ETag of that length.
func withETag(meta *Meta, length int) *Meta {
	meta = meta.Clone()
	meta.ETag = string(bytes.Repeat([]byte("e"), length))
	return meta
}

func bodyOf(meta *Meta) []byte {
	unit := fmt.Appendf(nil, "%s#%d;", meta.Path, meta.ID)
	return bytes.Repeat(unit, int(meta.Size)/len(unit)+1)[:meta.Size]
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fails(t testing.TB, what string, err error) {
	t.Helper()
	if err == nil {
		t.Fatalf("%s succeeded", what)
	}
}

func tryPut(s Storage, meta *Meta) error {
	w, err := s.Create(meta)
	if err != nil {
		return err
	}
	if _, err := w.Write(bodyOf(meta)); err != nil {
		w.Abort()
		return err
	}
	return w.Commit(meta)
}

func put(t testing.TB, s Storage, meta *Meta) *Meta {
	t.Helper()
	check(t, tryPut(s, meta))
	return meta
}

// fetch returns the entry under key or nil, and fails if its body is not its own.
func fetch(t testing.TB, s Storage, key Key) *Meta {
	t.Helper()
	meta, body, err := s.Get(key)
	if err != nil {
		return nil
	}
	defer body.Close()
	var got bytes.Buffer
	check(t, body.Send(&got, 0, meta.Size, true))
	if meta.Key != key || !bytes.Equal(got.Bytes(), bodyOf(meta)) {
		t.Fatalf("%s has a wrong body", meta.Path)
	}
	return meta
}

func same(a, b *Meta) bool {
	return a == b || a != nil && b != nil && bytes.Equal(appendMeta(nil, a), appendMeta(nil, b))
}

func holds(t testing.TB, s Storage, want ...*Meta) {
	t.Helper()
	for _, meta := range want {
		if got := fetch(t, s, meta.Key); !same(got, meta) {
			t.Fatalf("got %+v, want %s with ID %d", got, meta.Path, meta.ID)
		}
	}
}

func misses(t testing.TB, s Storage, gone ...*Meta) {
	t.Helper()
	for _, meta := range gone {
		if fetch(t, s, meta.Key) != nil {
			t.Fatalf("%s is served", meta.Path)
		}
	}
}

func walkAll(s Storage) error { return s.Walk(Key{}, func(*Meta) bool { return true }) }

func newMemory(t testing.TB, opts MemoryOptions) *Memory {
	m := NewMemory(opts)
	t.Cleanup(func() { m.Close() })
	return m
}

// testDisk is a disk store whose upkeep runs only when the test says so, and whose calls can be failed.
type testDisk struct {
	*Disk
	t      testing.TB
	opts   DiskOptions
	inject atomic.Pointer[faults]
}

func openTestDisk(t testing.TB, dir string, opts DiskOptions, atOpen ...faults) *testDisk {
	t.Helper()
	d := &testDisk{t: t, opts: opts}
	for _, f := range atOpen {
		d.fail(f)
	}
	var err error
	d.Disk, err = openDisk(dir, opts, func(op fileOp, name string) error {
		if f := d.inject.Load(); f != nil {
			return (*f)(op, name)
		}
		return nil
	})
	check(t, err)
	t.Cleanup(func() { d.Close() })
	return d
}

func newDisk(t testing.TB, opts DiskOptions) *testDisk {
	return openTestDisk(t, filepath.Join(t.TempDir(), "cache"), opts)
}

func failing(err error, ops ...fileOp) faults {
	return func(op fileOp, name string) error {
		if slices.Contains(ops, op) {
			return &fs.PathError{Op: string(op), Path: name, Err: err}
		}
		return nil
	}
}

func (d *testDisk) fail(f faults) { d.inject.Store(&f) }

func (d *testDisk) mend() { d.inject.Store(nil) }

// upkeep does what the store's goroutine does in a second.
func (d *testDisk) upkeep() {
	d.inspect()
	d.tidy(nil)
}

func (d *testDisk) restart() *testDisk {
	d.t.Helper()
	check(d.t, d.Close())
	return openTestDisk(d.t, d.path, d.opts)
}

// killed opens a copy of the files as they are, which is what kill -9 leaves.
func (d *testDisk) killed() *testDisk {
	d.t.Helper()
	dir := d.t.TempDir()
	check(d.t, filepath.WalkDir(d.path, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || entry.Name() == lockName {
			return err
		}
		target := filepath.Join(dir, path[len(d.path):])
		data, err := os.ReadFile(path)
		return errors.Join(err, os.MkdirAll(filepath.Dir(target), 0o700), os.WriteFile(target, data, 0o600))
	}))
	return openTestDisk(d.t, dir, d.opts)
}

func (d *testDisk) file(meta *Meta) string {
	return filepath.Join(d.path, fileName(meta.Key, entrySuffix))
}

// usage returns what du would, and the number of files that belong to entries.
func (d *testDisk) usage() (size int64, files int) {
	d.t.Helper()
	check(d.t, filepath.Walk(d.path, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Name() != lockName {
			size += allocated(info)
			if slices.Contains([]string{entrySuffix, spillSuffix, tempSuffix}, filepath.Ext(path)) {
				files++
			}
		}
		return err
	}))
	return size, files
}

// settled runs upkeep, and checks that the counts are those of the files.
func (d *testDisk) settled(entries, files int) {
	d.t.Helper()
	d.upkeep()
	stats := d.Stats()
	size, found := d.usage()
	if stats.Entries != int64(entries) || found != files || stats.Scanning || stats.Bytes < size || stats.Bytes > size+int64(files+2)*blockSize {
		d.t.Fatalf("%+v with %d bytes in %d files; want %d entries in %d files", stats, size, found, entries, files)
	}
}

func unixOnly(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("needs Unix file semantics")
	}
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}
