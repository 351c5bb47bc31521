package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/respcache/respcache/internal/redistest"
	"github.com/respcache/respcache/purge"
)

func TestTheOutboxSurvivesAKill(t *testing.T) {
	t.Parallel()
	server, nodes := fleet(t, 1, setup{})
	for _, name := range []string{"a", "b", "c"} {
		nodes[0].fill(name)
	}
	dir := t.TempDir()
	m := begin(t, nowhere(), setup{dir: dir})
	m.try(tag("a"), patience)
	m.try(tag("b"), patience)
	if info, err := os.Stat(filepath.Join(dir, outboxFile)); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
		t.Fatalf("the outbox: %v, %v", info, err)
	}

	// The file is taken as kill -9 would leave it, while the node still runs.
	outbox, err := os.ReadFile(filepath.Join(dir, outboxFile))
	must(t, err)
	dir = storeWithOutbox(t, outbox)
	start(t, server.URL(), setup{dir: dir})
	eventually(t, "the outbox is delivered and removed", func() bool {
		_, err := os.Stat(filepath.Join(dir, outboxFile))
		return os.IsNotExist(err) && !nodes[0].serves("b")
	})
	nodes[0].expect("!a", "c")
}

func TestADamagedOutboxBecomesAFlush(t *testing.T) {
	t.Parallel()
	server, nodes := fleet(t, 1, setup{})
	nodes[0].fill("b")
	damaged := strings.Replace(string(encodeFile(outboxHeader, "hard tag=b")), "=b", "=c", 1)
	start(t, server.URL(), setup{dir: storeWithOutbox(t, []byte(damaged))}).expectLog("could not read the outbox")
	eventually(t, "everything is purged", func() bool { return !nodes[0].serves("b") })
}

func TestAnUnwritableOutboxIsAnError(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	m := begin(t, nowhere(), setup{dir: dir})
	m.awaitDown()
	m.fill("a")
	must(t, os.Mkdir(filepath.Join(dir, outboxFile+".tmp"), 0o700))
	if res, err := m.Purge(t.Context(), tag("a")); err == nil || res.Pending == "" {
		t.Errorf("got %+v, %v", res, err)
	}
	m.expect("!a")
}

func TestAFullOutboxBecomesOneFlush(t *testing.T) {
	t.Parallel()
	_, near, far, proxy := pair(t, setup{limits: brief})
	near.fill("unrelated")
	proxy.Cut()
	far.awaitDown()
	for i := range maxOutboxPurges + 1 {
		far.try(tag(fmt.Sprint(i)), patience)
	}
	if lines, _ := far.outbox.contents(); !slices.Equal(lines, []string{flushAll}) {
		t.Fatalf("the outbox holds %d purges", len(lines))
	}
	proxy.Restore()
	eventually(t, "everything is purged", func() bool { return !near.serves("unrelated") })
}

func TestOutboxOverflowWithABatchInFlight(t *testing.T) {
	t.Parallel()
	o, dir := newOutbox(), t.TempDir()
	big := "hard tag=" + strings.Repeat("x", maxOutboxBytes/2)
	o.add("hard tag=a")
	must(t, o.files.save(o, []string{dir}))
	_, inFlight := o.take(patience)
	o.add(big)
	number, overflowed := o.add(big)
	must(t, o.files.save(o, []string{dir}))
	o.remove(inFlight)
	if purges, upto := o.take(patience); !overflowed || purges != flushAll || upto != number {
		t.Errorf("got %.40q up to %d, want a flush up to %d", purges, upto, number)
	}
	if lines, err := readFile(filepath.Join(dir, outboxFile), decodeOutbox); !slices.Equal(lines, []string{flushAll}) {
		t.Errorf("the file holds %.40q, %v", lines, err)
	}
}

func TestAStoreWithoutAValidPositionIsInvalidated(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(s *setup, file string) error{
		"missing":           func(_ *setup, file string) error { return os.Remove(file) },
		"cut short":         func(_ *setup, file string) error { return os.Truncate(file, 50) },
		"another namespace": func(s *setup, _ string) error { s.Namespace = "other"; return nil },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := setup{dir: t.TempDir()}
			server, nodes := fleet(t, 1, s)
			nodes[0].fill("a")
			nodes[0].shutDown()
			must(t, spoil(&s, filepath.Join(s.dir, positionFile)))
			m := start(t, server.URL(), s)
			m.expect("!a")
			m.expectLog(resetMessage)
		})
	}
}

func TestAStoreAttachedLaterCatchesUp(t *testing.T) {
	t.Parallel()
	s := setup{dir: t.TempDir(), limits: lasting}
	server, nodes := fleet(t, 1, s)
	nodes[0].fill("a")
	nodes[0].fill("kept")
	nodes[0].shutDown()

	// The node starts after this purge, so only the log can bring it to the store.
	writer := start(t, server.URL(), setup{limits: lasting})
	writer.confirmed(tag("a"))
	proxy := redistest.NewProxy(t, server)
	table := purge.NewTable(purge.Options{})
	handoverOf(table).lastPosition.Store(new(writer.position()))
	m := &member{t: t}
	m.join(table, proxy.URL(), setup{limits: limits{lease: 3 * time.Second, timeout: patience}})
	m.awaitConnected()

	proxy.Cut()
	m.store = attach(t, table, s.dir)
	m.StoresChanged()
	m.expect("!a", "!kept")
	proxy.Hold(nil)
	eventually(t, "the node has caught up", func() bool {
		m.expect("!a")
		return m.serves("kept")
	})
}

func TestADetachedStoreKeepsItsOldPosition(t *testing.T) {
	t.Parallel()
	s := setup{dir: t.TempDir()}
	_, nodes := fleet(t, 1, s)
	m := nodes[0]
	must(t, m.savePosition())
	want := m.position()
	m.table.Detach(m.store)
	m.confirmed(tag("a"))
	m.shutDown()
	if got, err := readFile(filepath.Join(s.dir, positionFile), decodePosition); got != want {
		t.Errorf("got %+v, %v; want %+v, since the store's journal lacks the purge", got, err, want)
	}
}

func TestEntriesFromBeforeJoiningAreInvalidated(t *testing.T) {
	t.Parallel()
	server, _ := fleet(t, 1, setup{})
	table := purge.NewTable(purge.Options{})
	m := &member{t: t, store: attach(t, table, ""), Node: &Node{table: table}}
	m.fill("a")
	m.join(table, server.URL(), setup{})
	m.awaitConnected()
	m.expect("!a")
}

func TestRejoiningKeepsThePositionAndTheOutbox(t *testing.T) {
	t.Parallel()
	server, near, far, proxy := pair(t, setup{limits: brief})
	near.fill("c")
	proxy.Cut()
	far.awaitDown()
	far.try(tag("c"), patience)
	near.confirmed(tag("a"))

	old := far.Node
	far.join(far.table, server.URL(), setup{limits: brief})
	far.awaitConnected()
	far.expect("!a", "b")
	eventually(t, "the outbox is delivered", func() bool { return !near.serves("c") })
	if old.Trusts(far.table.Generation()) {
		t.Error("the replaced node is still open")
	}
}
