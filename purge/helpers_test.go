package purge

import (
	"context"
	"crypto/sha256"
	"errors"
	"math"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/respcache/respcache/storage"
)

func TestMain(m *testing.M) {
	// Fuzzing leaves the signal handler's goroutine behind.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.NotifyContext.func1"))
}

var (
	errFault = errors.New("injected fault")
	lastID   atomic.Uint64
)

// failer is what the helpers need of testing.T, testing.B and rapid.T.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func newTable(t testing.TB, o Options, stores ...storage.Storage) *Table {
	t.Helper()
	table := NewTable(o)
	t.Cleanup(func() { _ = table.Close() })
	for _, store := range stores {
		must(t, table.Attach(store))
	}
	return table
}

func newMemory(t testing.TB) *storage.Memory {
	m := storage.NewMemory(storage.MemoryOptions{MaxSize: 1 << 30})
	t.Cleanup(func() { _ = m.Close() })
	return m
}

func logged() (Options, *observer.ObservedLogs) {
	core, logs := observer.New(zap.InfoLevel)
	return Options{Logger: zap.New(core)}, logs
}

func tags(names ...string) Request { return Request{Tags: names} }

func soft(req Request) Request {
	req.Soft = true
	return req
}

func purge(t failer, table *Table, req Request) uint64 {
	t.Helper()
	res, err := table.Purge(context.Background(), req)
	must(t, err)
	return res.Generation
}

func keyOf(name string) storage.Key { return sha256.Sum256([]byte(name)) }

// entry describes example.com/name, tagged with its name.
func entry(name string, generation uint64) *storage.Meta {
	return &storage.Meta{
		Key: keyOf(name), ID: lastID.Add(1), Host: "example.com", Path: "/" + name,
		Tags: []string{name}, Generation: generation, Status: 200, Discard: math.MaxInt64,
	}
}

func commit(store storage.Storage, m *storage.Meta) error {
	w, err := store.Create(m)
	if err != nil {
		return err
	}
	return w.Commit(m)
}

func fill(t failer, table *Table, store storage.Storage, names ...string) {
	t.Helper()
	for _, name := range names {
		pin := table.Pin()
		must(t, commit(store, entry(name, pin.Generation())))
		pin.Release()
	}
}

// lookUp reads as the cache does. A missing entry counts as purged.
func lookUp(table *Table, store storage.Storage, key storage.Key) (*storage.Meta, Verdict) {
	for {
		horizon := table.Horizon()
		m, body, err := store.Get(key)
		if err != nil {
			return nil, Verdict{Purged: true}
		}
		_ = body.Close()
		if v := table.Check(m); table.Horizon() == horizon {
			return m, v
		}
	}
}

// expect checks that each named entry is a "hit", "stale" or a "miss".
func expect(t failer, table *Table, store storage.Storage, want string, names ...string) {
	t.Helper()
	for _, name := range names {
		got := "hit"
		if _, v := lookUp(table, store, keyOf(name)); v.Purged {
			got = "miss"
		} else if v.StaleSince != 0 {
			got = "stale"
		}
		if got != want {
			t.Fatalf("%s: got %s, want %s", name, got, want)
		}
	}
}

// faulty is a store whose calls can be made to fail.
type faulty struct {
	storage.Storage
	failWalk, failUpdate, failDelete atomic.Bool
	walks, expiries                  atomic.Int64
	beforeVisit, afterWalk           func()
}

func (f *faulty) Walk(after storage.Key, visit func(*storage.Meta) bool) error {
	f.walks.Add(1)
	if f.failWalk.Load() {
		return errFault
	}
	if f.afterWalk != nil {
		defer f.afterWalk()
	}
	return f.Storage.Walk(after, func(m *storage.Meta) bool {
		if f.beforeVisit != nil {
			f.beforeVisit()
		}
		return visit(m)
	})
}

func (f *faulty) DropExpired(now time.Time) {
	f.expiries.Add(1)
	f.Storage.DropExpired(now)
}

func (f *faulty) Update(m *storage.Meta) error {
	if f.failUpdate.Load() {
		return errFault
	}
	return f.Storage.Update(m)
}

func (f *faulty) Delete(key storage.Key, id uint64) error {
	err := f.Storage.Delete(key, id)
	if f.failDelete.Load() {
		return errFault
	}
	return err
}

// durable is a store with a real journal. Its entries outlive a table by
// staying in memory, which keeps tests with many restarts quick.
type durable struct {
	storage.Storage
	dir                 string
	inherited           bool
	clears              atomic.Int64
	failClear, failSync atomic.Bool
}

func newDurable(t testing.TB) *durable { return &durable{Storage: newMemory(t), dir: t.TempDir()} }

func (d *durable) Dir() string     { return d.dir }
func (d *durable) Inherited() bool { return d.inherited }
func (d *durable) journal() string { return filepath.Join(d.dir, journalName) }

func (d *durable) Sync() error {
	if d.failSync.Load() {
		return errFault
	}
	return nil
}

func (d *durable) Clear() error {
	if d.failClear.Load() {
		return errFault
	}
	d.clears.Add(1)
	return d.Walk(storage.Key{}, func(m *storage.Meta) bool { return d.Delete(m.Key, 0) == nil })
}

func (d *durable) read(t failer) []byte {
	t.Helper()
	data, err := os.ReadFile(d.journal())
	must(t, err)
	return data
}

func (d *durable) write(t failer, data []byte) {
	t.Helper()
	must(t, os.WriteFile(d.journal(), data, 0o600))
}

// faults is a file system that counts fsyncs in place of making them, and fails on demand.
type faults struct {
	open, write, sync, truncate, rename, remove atomic.Bool
	syncs                                       atomic.Int64
	onSync                                      func()
}

func (f *faults) breakAll(broken bool) {
	for _, call := range []*atomic.Bool{&f.open, &f.write, &f.sync, &f.truncate, &f.rename, &f.remove} {
		call.Store(broken)
	}
}

func unless(broken *atomic.Bool, call func() error) error {
	if broken.Load() {
		return errFault
	}
	return call()
}

func (f *faults) system() fileSystem {
	return fileSystem{
		open: func(path string, flag int) (file, error) {
			if f.open.Load() {
				return nil, errFault
			}
			opened, err := disk.open(path, flag)
			return faultyFile{opened, f}, err
		},
		rename: func(from, to string) error { return unless(&f.rename, func() error { return os.Rename(from, to) }) },
		remove: func(path string) error { return unless(&f.remove, func() error { return os.Remove(path) }) },
	}
}

type faultyFile struct {
	file
	faults *faults
}

func (f faultyFile) Write(p []byte) (int, error) {
	if f.faults.write.Load() {
		n, _ := f.file.Write(p[:len(p)/3])
		return n, errFault
	}
	return f.file.Write(p)
}

func (f faultyFile) Sync() error {
	f.faults.syncs.Add(1)
	if f.faults.onSync != nil {
		f.faults.onSync()
	}
	return unless(&f.faults.sync, func() error { return nil })
}

func (f faultyFile) Truncate(size int64) error {
	return unless(&f.faults.truncate, func() error { return f.file.Truncate(size) })
}

// process is one run of a table over durable stores.
type process struct {
	*Table
	faults    *faults
	attachErr error
}

func start(t interface{ Cleanup(func()) }, o Options, stores ...*durable) *process {
	p := &process{Table: NewTable(o), faults: &faults{}}
	p.files = p.faults.system()
	t.Cleanup(p.kill)
	for _, d := range stores {
		d.inherited = d.Stats().Entries > 0
		p.attach(d)
	}
	return p
}

func (p *process) attach(d *durable) {
	p.attachErr = errors.Join(p.attachErr, p.Attach(d))
}

// kill ends the run without another write, as kill -9 does.
func (p *process) kill() {
	if p.stop != nil {
		p.stop()
	}
	for _, j := range p.journals {
		j.close()
	}
}

// pause stops the background work, so that a test decides when things happen.
func (t *Table) pause() {
	t.stop()
	t.stop = func() {}
}
