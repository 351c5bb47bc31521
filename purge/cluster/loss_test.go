package cluster

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/respcache/respcache/internal/redistest"
)

const resetMessage = "invalidated the whole cache"

func TestANodeCatchesUpFromItsPosition(t *testing.T) {
	t.Parallel()
	server, nodes := fleet(t, 1, setup{})
	s := setup{dir: t.TempDir()}
	m := start(t, server.URL(), s)
	nodes[0].confirmed(tag("b")) // Replaying this one would cost the page below.
	m.confirmed(tag("sync"))
	m.fill("a")
	m.fill("b")
	m.shutDown()
	for i := range readCount + 10 {
		nodes[0].confirmed(tag(fmt.Sprint(i)))
	}
	nodes[0].confirmed(tag("a"))

	proxy := redistest.NewProxy(t, server)
	proxy.Hold(reads)
	m = begin(t, proxy.URL(), s)
	eventually(t, "the node has a lease", func() bool { return proxy.Holding() > 0 })
	m.expect("!a", "!b")
	proxy.Hold(nil)
	eventually(t, "the node has caught up", func() bool {
		m.expect("!a")
		return m.serves("b")
	})
}

func TestANodeThatCannotCatchUpInvalidatesEverything(t *testing.T) {
	t.Parallel()
	small := defaultLimits
	small.logBytes = 2000
	for name, c := range map[string]struct {
		writer setup
		then   func(*testing.T, *redistest.Server, *member)
	}{
		"trimmed by age": {setup{Options: Options{Retention: time.Millisecond}}, func(t *testing.T, s *redistest.Server, w *member) {
			eventually(t, "the log is trimmed", func() bool { return s.Do(t, "XLEN", "{respcache}:log") == "0" })
			w.confirmed(tag("x"))
		}},
		"trimmed by size": {setup{limits: small}, func(t *testing.T, s *redistest.Server, w *member) {
			for range 40 {
				w.confirmed(tag("x"))
			}
			if n, _ := strconv.Atoi(s.Do(t, "XLEN", "{respcache}:log")); n != 2000/(256+len("hard tag=x")) {
				t.Errorf("the log has %d records", n)
			}
		}},
		"log evicted":   {setup{}, func(t *testing.T, s *redistest.Server, _ *member) { s.Do(t, "DEL", "{respcache}:log") }},
		"empty restart": {setup{}, func(t *testing.T, s *redistest.Server, _ *member) { s.Restart(t) }},
		// No node is left that saw the lost purge, and the log looks whole.
		"old snapshot": {setup{}, func(t *testing.T, s *redistest.Server, w *member) {
			w.shutDown()
			s.Restart(t)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, nodes := fleet(t, 1, c.writer)
			s := setup{dir: t.TempDir()}
			m := start(t, server.URL(), s)
			m.fill("a")
			m.fill("b")
			m.shutDown()
			if name == "old snapshot" {
				server.Do(t, "SAVE")
			}
			nodes[0].confirmed(tag("a"))
			c.then(t, server, nodes[0])

			m = start(t, server.URL(), s)
			m.fill("new")
			m.expect("!a", "!b", "new")
			m.expectLog(resetMessage)
			if s := m.Stats(); s.Resets != 1 {
				t.Errorf("got %+v", s)
			}
		})
	}
}

func TestAQuickRestartThatLosesNothingKeepsTheCache(t *testing.T) {
	t.Parallel()
	server, near, far, _ := pair(t, setup{limits: limits{lease: 6 * time.Second, timeout: patience, logBytes: 1 << 20}})
	near.confirmed(tag("a"))
	before := server.Do(t, "HGET", "{respcache}:head", "term")
	server.Do(t, "SAVE")
	server.Restart(t)
	eventually(t, "both nodes are in the new term", func() bool {
		return near.position().term != before && far.position().term != before
	})
	far.expect("!a", "b")
}

func (m *member) position() position {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.pos
}

// The log loses a purge that only one node has applied, and its number is used
// again before that node is back.
func TestALostTailIsFoundThoughItsNumbersAreReused(t *testing.T) {
	t.Parallel()
	keys := []string{"{respcache}:head", "{respcache}:log"}
	for name, server := range map[string]string{"failover": "another", "keys restored": ""} {
		for _, reused := range []int{0, 1, 3} {
			t.Run(fmt.Sprint(name, "/", reused), func(t *testing.T) {
				t.Parallel()
				s := redistest.Start(t)
				proxy := redistest.NewProxy(t, s)
				quick := setup{limits: limits{lease: 3 * time.Second, timeout: patience, logBytes: 1 << 20}}
				witness := start(t, proxy.URL(), quick)
				settle(t, s)
				witness.confirmed(tag("first"))
				for _, key := range keys {
					s.Do(t, "COPY", key, key+":old")
				}
				witness.confirmed(tag("a"))
				proxy.Cut()
				for _, key := range keys {
					s.Do(t, "RENAME", key+":old", key)
				}
				if server != "" {
					s.Do(t, "HSET", keys[0], "server", server)
				}

				other := start(t, s.URL(), quick)
				other.fill("a")
				for i := range reused {
					other.try(tag("x"), 0)
					eventually(t, "the purge is in the log", func() bool { return other.position().seq == int64(2+i) })
				}
				proxy.Restore()
				eventually(t, "the node that missed the purge invalidates everything", func() bool { return !other.serves("a") })
			})
		}
	}
}

func TestAPurgeThatRedisAcceptsAndLosesIsSentAgain(t *testing.T) {
	t.Parallel()
	server, _, far, proxy := pair(t, setup{limits: brief})
	proxy.Hold(func(toServer bool, data []byte) bool { return !toServer && bytes.Contains(data, []byte("tag=x")) })
	far.try(tag("x"), 0)
	server.Await(t, "tag=x", "XRANGE", "{respcache}:log", "-", "+")
	server.Restart(t)
	proxy.Restore()
	server.Await(t, "tag=x", "XRANGE", "{respcache}:log", "-", "+")
}

func TestAnUnreadableRecordInvalidatesEverything(t *testing.T) {
	t.Parallel()
	for name, write := range map[string]func(*testing.T, *redistest.Server, *member){
		"not ours": func(t *testing.T, s *redistest.Server, _ *member) {
			s.Do(t, "XADD", "{respcache}:log", "*", "hello", "world")
		},
		"from the future": func(t *testing.T, s *redistest.Server, _ *member) {
			s.Do(t, "XADD", "{respcache}:log", "99999999999999-0", "hello", "world")
		},
		"newer format": func(t *testing.T, s *redistest.Server, _ *member) {
			s.Do(t, "XADD", "{respcache}:log", "*", "v", "2", "purges", "hard tag=x")
		},
		"unknown selector": func(t *testing.T, _ *redistest.Server, m *member) {
			must(t, m.log.append(t.Context(), "hard tag=x\nhard colour=red", 0))
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, near, far, _ := pair(t, setup{limits: brief})
			write(t, server, near)
			eventually(t, "the cache is invalidated", func() bool { return !far.serves("b") })
			far.expectLog("unreadable")

			// The fleet carries on.
			near.confirmed(tag("x"))
			far.confirmed(tag("x"))
			far.fill("c")
			far.fill("d")
			near.confirmed(tag("c"))
			far.awaitServing("d")
			far.expect("!c")
		})
	}
}

func TestANewerNamespaceIsLeftAlone(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	server.Do(t, "HSET", "{respcache}:head", "v", "2")
	m := begin(t, server.URL(), setup{})
	m.awaitDown()
	if s := m.Stats(); !strings.Contains(s.LastError, "newer format") || server.Do(t, "HLEN", "{respcache}:head") != "1" {
		t.Errorf("got %+v", s)
	}
}
