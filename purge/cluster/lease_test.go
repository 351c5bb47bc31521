package cluster

import (
	"bytes"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/respcache/respcache/internal/redistest"
)

var bypass = setup{limits: brief, Options: Options{Bypass: true}}

// pair starts a member that reaches Redis directly, and one behind a proxy that holds pages a and b.
func pair(t *testing.T, s setup) (server *redistest.Server, near, far *member, proxy *redistest.Proxy) {
	t.Helper()
	server = redistest.Start(t)
	proxy = redistest.NewProxy(t, server)
	near, far = start(t, server.URL(), s), start(t, proxy.URL(), s)
	settle(t, server)
	far.fill("a")
	far.fill("b")
	return server, near, far, proxy
}

func (m *member) awaitServing(name string) {
	m.t.Helper()
	eventually(m.t, "the node serves "+name, func() bool { return m.serves(name) })
}

func TestBypassServesNothingOnceTheFleetGoesOnWithoutIt(t *testing.T) {
	t.Parallel()
	_, near, far, proxy := pair(t, bypass)
	proxy.Cut()
	if got := near.confirmed(tag("a")); got.Live != 1 {
		t.Errorf("got %+v, want one node", got)
	}
	far.fill("new")
	far.expect("!a", "!b", "!new")

	// A new lease is not enough: the node has to catch up first.
	proxy.Restore()
	proxy.Hold(reads)
	eventually(t, "the node holds a lease again", func() bool { return near.Stats().Live == 2 })
	far.expect("!a")

	proxy.Hold(nil)
	far.awaitServing("b")
	far.expect("!a")
}

func TestServeKeepsServingInAPartitionAndCatchesUp(t *testing.T) {
	t.Parallel()
	_, near, far, proxy := pair(t, setup{limits: brief})
	near.fill("c")
	proxy.Cut()
	near.confirmed(tag("a"))
	far.awaitDown()
	far.expect("a", "b")
	if res := far.try(tag("c"), patience); !strings.HasPrefix(res.Pending, pendingDown) || res.Nodes.Applied != 1 {
		t.Errorf("got %q, %+v", res.Pending, res.Nodes)
	}
	if s := far.Stats(); s.Connected || s.Outbox != 1 || s.Errors == 0 || s.Lag <= 0 {
		t.Errorf("got %+v", s)
	}

	proxy.Restore()
	far.awaitConnected()
	far.expect("!a", "b")
	eventually(t, "the outbox is delivered", func() bool { return !near.serves("c") && far.Stats().Outbox == 0 })
}

// A reply that comes late, as it does to a paused process, grants no lease
// that Redis has already ended.
func TestALateRenewalGrantsNothing(t *testing.T) {
	t.Parallel()
	s := bypass
	s.limits.timeout = patience
	_, near, far, proxy := pair(t, s)
	renewals := func(toServer bool, data []byte) bool { return !toServer && bytes.HasPrefix(data, []byte("*10\r\n")) }
	proxy.Hold(renewals)
	eventually(t, "a renewal is held", func() bool { return proxy.Holding() == 1 })
	near.confirmed(tag("a"))

	var reading atomic.Bool
	proxy.Hold(func(toServer bool, data []byte) bool {
		if reads(toServer, data) {
			reading.Store(true)
		}
		return reading.Load()
	})
	eventually(t, "the node has handled the reply", reading.Load)
	far.expect("!a")
	proxy.Hold(nil)
}

func TestAStartingNodeServesNothingUntilRedisAnswersOrFails(t *testing.T) {
	t.Parallel()
	proxy := redistest.NewProxy(t, redistest.Start(t))
	proxy.Cut()
	m := begin(t, proxy.URL(), setup{limits: lasting})
	m.fill("a")
	m.expect("!a")
	proxy.Hold(nil)
	m.awaitConnected()
	m.fill("b")
	m.expect("!a", "b")
}

func TestWithoutRedisOnlyThisRunsEntriesAreServed(t *testing.T) {
	t.Parallel()
	s := setup{dir: t.TempDir()}
	_, nodes := fleet(t, 1, s)
	nodes[0].fill("old")
	nodes[0].shutDown()

	for _, s.Bypass = range []bool{false, true} {
		m := begin(t, nowhere(), s)
		m.awaitDown()
		m.fill("new")
		m.expect("!old")
		if m.serves("new") == s.Bypass {
			t.Errorf("bypass %t: serving a new page is %t", s.Bypass, s.Bypass)
		}
		m.shutDown()
	}
}

// Whatever makes Redis forget a lease, the node that holds it may be serving still.
func TestAForgottenLeaseIsWaitedOut(t *testing.T) {
	t.Parallel()
	for name, forget := range map[string]func(*testing.T, *redistest.Server){
		"empty restart":  func(t *testing.T, s *redistest.Server) { s.Restart(t) },
		"FLUSHALL":       func(t *testing.T, s *redistest.Server) { s.Do(t, "FLUSHALL") },
		"leases evicted": func(t *testing.T, s *redistest.Server) { s.Do(t, "DEL", "{respcache}:leases", "{respcache}:applied") },
		"failover": func(t *testing.T, s *redistest.Server) {
			// A replica that never heard of the leases is consistent, under another ID.
			s.Do(t, "EVAL", `redis.call('DEL', KEYS[1], KEYS[2]) redis.call('HSET', KEYS[3], 'live', 0, 'server', 'old')`,
				3, "{respcache}:leases", "{respcache}:applied", "{respcache}:head")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, near, far, proxy := pair(t, bypass)
			proxy.Cut()
			forget(t, server)
			near.confirmed(tag("a"))
			far.expect("!a")
		})
	}
}

func TestANewFleetSaysWhyItDoesNotConfirmYet(t *testing.T) {
	t.Parallel()
	m := start(t, redistest.Start(t).URL(), setup{limits: lasting, Options: Options{Wait: 100 * time.Millisecond}})
	eventually(t, "the purge has reached Redis", func() bool {
		pending := m.try(tag("a"), patience).Pending
		if pending != pendingQueued && pending != pendingSettling {
			t.Fatalf("got %q", pending)
		}
		return pending == pendingSettling
	})
	if !m.Stats().Settling {
		t.Error("the stats don't say so")
	}
}
