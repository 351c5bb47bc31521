package cluster

import (
	"strings"
	"testing"

	"github.com/respcache/respcache/internal/redistest"
)

// lone starts a sentinel that only ever changes its mind when told to.
func lone(t *testing.T, primary *redistest.Server, config ...string) *redistest.Server {
	t.Helper()
	return redistest.Start(t, append([]string{"sentinel monitor main 127.0.0.1 " + primary.Port + " 9"}, config...)...)
}

func TestANodeNeedsAMajorityOfTheSentinels(t *testing.T) {
	t.Parallel()
	group := redistest.StartGroup(t, 0)
	// Two names for one sentinel are one vote.
	first := group.Sentinels[0]
	m := start(t, "redis+sentinel://"+first.Addr+",localhost:"+first.Port+"/main", bypass)
	m.fill("a")

	group.Sentinels[1].Kill()
	m.confirmed(tag("x"))
	m.awaitServing("a")

	group.Sentinels[2].Kill()
	if res := m.try(tag("x"), patience); !strings.Contains(res.Pending, "sentinels") {
		t.Errorf("got %+v", res)
	}
	eventually(t, "the lease ends", func() bool { return !m.serves("a") })

	group.Sentinels[2].Restart(t)
	m.confirmed(tag("x"))
	m.awaitServing("a")
}

func TestASilentSentinelHoldsNothingUp(t *testing.T) {
	t.Parallel()
	group := redistest.StartGroup(t, 0)
	silent := redistest.NewProxy(t, group.Sentinels[0])
	silent.Cut()
	// A poll that waited for it would outlast the lease.
	s := setup{limits: limits{lease: defaultLimits.lease, timeout: patience, logBytes: 1 << 20}}
	start(t, "redis+sentinel://"+silent.Addr+","+group.Sentinels[1].Addr+"/main", s).confirmed(tag("x"))
}

func TestAReplacedPrimaryConfirmsNothing(t *testing.T) {
	t.Parallel()
	old, next := redistest.Start(t), redistest.Start(t)
	watcher := lone(t, old, "user cache on >pw "+documentedSentinelACL(t))
	m := start(t, "redis+sentinel://"+watcher.Addr+"/main?sentinel_username=cache&sentinel_password=pw", bypass)
	settle(t, old)
	m.confirmed(tag("x"))

	// No event announces this, and the old primary goes on taking writes.
	watcher.Do(t, "SENTINEL", "REMOVE", "main")
	watcher.Do(t, "SENTINEL", "MONITOR", "main", "127.0.0.1", next.Port, 9)
	m.try(tag("late"), patience)
	if log := next.Do(t, "XRANGE", "{respcache}:log", "-", "+"); m.Stats().Outbox == 0 && !strings.Contains(log, "tag=late") {
		t.Error("the purge went to the old primary alone")
	}
	next.Await(t, "tag=late", "XRANGE", "{respcache}:log", "-", "+")
}

func TestAReturnToAPrimaryThatWasNeverDemotedStartsATerm(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	before := start(t, "redis+sentinel://"+lone(t, server).Addr+"/main", setup{})
	before.shutDown()
	after := start(t, "redis+sentinel://"+lone(t, server, "sentinel config-epoch main 2").Addr+"/main", setup{})
	if was, is := before.position(), after.position(); is.term == was.term || is.epoch != was.epoch {
		t.Errorf("went from %+v to %+v", was, is)
	}
}

func TestWhichNewReplicationIDsCostAnAbsentNodeItsCache(t *testing.T) {
	t.Parallel()
	dropBacklog := func(t *testing.T, s *redistest.Server) {
		t.Helper()
		s.Do(t, "CONFIG", "SET", "repl-backlog-ttl", 1)
		s.Await(t, "repl_backlog_active:0", "INFO", "replication")
	}
	// The server ends up as a primary again, without a purge that was confirmed.
	rollBack := func(t *testing.T, s, replica *redistest.Server) {
		t.Helper()
		replica.Do(t, "REPLICAOF", "NO", "ONE")
		writer := start(t, s.URL(), setup{})
		settle(t, s)
		writer.confirmed(tag("a"))
		writer.shutDown()
		s.Do(t, "REPLICAOF", "127.0.0.1", replica.Port)
		replicate(t, s)
		s.Do(t, "REPLICAOF", "NO", "ONE")
	}
	for name, c := range map[string]struct {
		then func(t *testing.T, s, replica *redistest.Server)
		want string
	}{
		"first replica": {func(*testing.T, *redistest.Server, *redistest.Server) {}, "a"},
		"last replica gone": {func(t *testing.T, s, replica *redistest.Server) {
			replica.Kill()
			dropBacklog(t, s)
		}, "a"},
		"demoted and promoted": {rollBack, "!a"},
		"and the second ID forgotten": {func(t *testing.T, s, replica *redistest.Server) {
			rollBack(t, s, replica)
			dropBacklog(t, s)
		}, "!a"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, s := redistest.Start(t), setup{dir: t.TempDir()}
			m := start(t, server.URL(), s)
			m.fill("a")
			m.shutDown()
			replica := redistest.Start(t, "replicaof 127.0.0.1 "+server.Port)
			replicate(t, replica)
			start(t, server.URL(), setup{}).shutDown()
			replica.Await(t, server.Do(t, "HGET", "{respcache}:head", "server"), "HGET", "{respcache}:head", "server")
			c.then(t, server, replica)
			start(t, server.URL(), s).expect(c.want)
		})
	}
}

func TestAHeadOfTheFirstReleaseKeepsItsTerm(t *testing.T) {
	t.Parallel()
	server, s := redistest.Start(t), setup{dir: t.TempDir()}
	address := "redis+sentinel://" + lone(t, server).Addr + "/main"
	m := start(t, address, s)
	m.fill("a")
	m.shutDown()
	server.Do(t, "HDEL", "{respcache}:head", "process", "config")
	start(t, address, s).expect("a")
}
