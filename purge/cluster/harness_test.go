package cluster

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/respcache/respcache/internal/redistest"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

// patience bounds every wait. Only a failing test uses it up.
const patience = 30 * time.Second

var (
	// brief is for tests that see a lease run out, and lasting for those in which none may.
	brief   = limits{lease: time.Second, timeout: time.Second, logBytes: defaultLimits.logBytes}
	lasting = limits{lease: time.Minute, timeout: patience, logBytes: defaultLimits.logBytes}
)

func TestMain(m *testing.M) {
	// The library's redial notices only after a second that its client is closed.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/redis/go-redis/v9/internal/pool.(*ConnPool).tryDial"))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// member is a process in a fleet: a table, its store and its node.
type member struct {
	*Node
	t     *testing.T
	store storage.Storage
	logs  *observer.ObservedLogs
}

// setup describes a member. Its zero value has a memory store, the real limits and much patience.
type setup struct {
	Options
	dir    string
	limits limits
}

// begin starts a member without waiting for Redis.
func begin(t *testing.T, url string, s setup) *member {
	t.Helper()
	table := purge.NewTable(purge.Options{})
	m := &member{t: t, store: attach(t, table, s.dir)}
	m.join(table, url, s)
	return m
}

func (m *member) join(table *purge.Table, url string, s setup) {
	m.t.Helper()
	core, logs := observer.New(zap.DebugLevel)
	s.URL, s.Wait, s.Logger = url, cmp.Or(s.Wait, patience), zap.New(core)
	node, err := join(table, s.Options, cmp.Or(s.limits, defaultLimits))
	must(m.t, err)
	m.t.Cleanup(func() { _ = node.Close() })
	m.Node, m.logs = node, logs
}

func attach(t *testing.T, table *purge.Table, dir string) storage.Storage {
	t.Helper()
	var store interface {
		storage.Storage
		Close() error
	} = storage.NewMemory(storage.MemoryOptions{})
	if dir != "" {
		disk, err := storage.OpenDisk(dir, storage.DiskOptions{})
		must(t, err)
		store = disk
	}
	must(t, table.Attach(store))
	t.Cleanup(func() {
		table.Detach(store)
		_ = store.Close()
	})
	return store
}

// start returns once the member has caught up.
func start(t *testing.T, url string, s setup) *member {
	t.Helper()
	m := begin(t, url, s)
	m.awaitConnected()
	return m
}

func (m *member) awaitConnected() {
	m.t.Helper()
	eventually(m.t, "the node is connected", func() bool { return m.Stats().Connected })
}

func (m *member) awaitDown() {
	m.t.Helper()
	eventually(m.t, "the node notices that Redis is gone", func() bool {
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.down != ""
	})
}

// shutDown ends the process gracefully.
func (m *member) shutDown() {
	m.t.Helper()
	must(m.t, m.Close())
	must(m.t, m.table.Close())
	if disk, ok := m.store.(*storage.Disk); ok {
		must(m.t, disk.Close())
	}
}

// settle spares a test the wait of a new fleet, once all its members are connected.
func settle(t *testing.T, server *redistest.Server) {
	t.Helper()
	server.Do(t, "HSET", "{respcache}:head", "hold", 0)
}

// fleet starts a server and members that are alike.
func fleet(t *testing.T, size int, s setup) (*redistest.Server, []*member) {
	t.Helper()
	server := redistest.Start(t)
	members := make([]*member, size)
	for i := range members {
		members[i] = start(t, server.URL(), s)
	}
	settle(t, server)
	return server, members
}

// fill stores example.com/name, tagged with its name, as if it were fetched now.
func (m *member) fill(name string) *storage.Meta {
	m.t.Helper()
	pin := m.table.Pin()
	defer pin.Release()
	meta := &storage.Meta{
		Key: sha256.Sum256([]byte(name)), ID: 1, Status: 200, Host: "example.com", Path: "/" + name,
		Tags: []string{name}, Generation: pin.Generation(), Discard: time.Now().Add(time.Hour).UnixNano(),
	}
	w, err := m.store.Create(meta)
	must(m.t, err)
	must(m.t, w.Commit(meta))
	return meta
}

// serves answers as the cache would for a stored page.
func (m *member) serves(name string) bool {
	meta, body, err := m.store.Get(sha256.Sum256([]byte(name)))
	if err != nil {
		return false
	}
	defer body.Close()
	return m.Trusts(meta.Generation) && !m.table.Check(meta).Purged
}

// expect checks pages by name: "a" must be served, and "!a" must not.
func (m *member) expect(pages ...string) {
	m.t.Helper()
	for _, page := range pages {
		name, gone := strings.CutPrefix(page, "!")
		if m.serves(name) == gone {
			m.t.Fatalf("serving %q: got %t, want %t; %+v", name, gone, !gone, m.Stats())
		}
	}
}

func tag(name string) purge.Request { return purge.Request{Tags: []string{name}} }

func (m *member) try(req purge.Request, wait time.Duration) purge.Result {
	m.t.Helper()
	ctx, cancel := context.WithTimeout(m.t.Context(), wait)
	defer cancel()
	res, err := m.Purge(ctx, req)
	must(m.t, err)
	return res
}

// confirmed repeats a purge until the fleet confirms it, as a client does after 202.
func (m *member) confirmed(req purge.Request) purge.Nodes {
	m.t.Helper()
	var res purge.Result
	eventually(m.t, "a purge is confirmed", func() bool {
		m.awaitConnected()
		res = m.try(req, patience)
		return res.Pending == ""
	})
	return *res.Nodes
}

func (m *member) expectLog(part string) {
	m.t.Helper()
	if m.logs.FilterMessageSnippet(part).Len() == 0 {
		m.t.Fatalf("no log line says %q: %v", part, m.logs.All())
	}
}

// reads selects a node's requests to read the log.
func reads(toServer bool, data []byte) bool { return toServer && bytes.Contains(data, []byte("xread")) }

// storeWithOutbox returns the directory of a store in which an earlier run left that outbox.
func storeWithOutbox(t *testing.T, outbox []byte) string {
	t.Helper()
	dir := t.TempDir()
	begin(t, nowhere(), setup{dir: dir}).shutDown()
	must(t, os.WriteFile(filepath.Join(dir, outboxFile), outbox, 0o600))
	return dir
}

// nowhere is a URL at which nothing listens.
func nowhere() string { return "redis://127.0.0.1:" + redistest.FreePort() }
