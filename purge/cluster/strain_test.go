package cluster

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/respcache/respcache/internal/redistest"
	"github.com/respcache/respcache/purge"
)

func TestANodeOnASlowLinkCatchesUpInSmallReads(t *testing.T) {
	t.Parallel()
	_, near, far, proxy := pair(t, setup{limits: brief})
	must(t, far.Close())
	for i := range 20 {
		near.confirmed(tag(fmt.Sprint("filler", i)))
	}
	near.confirmed(tag("a"))

	// A reply with more than four records never arrives.
	proxy.Hold(func(toServer bool, data []byte) bool { return !toServer && strings.Count(string(data), "tag=") > 4 })
	far.join(far.table, proxy.URL(), setup{limits: brief})
	far.awaitConnected()
	far.expect("!a", "b")
}

func TestANodeThatCannotReadStopsHoldingUpTheFleet(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "user deaf on >pw ~* +@all -xread")
	near := start(t, server.URL(), bypass)
	deaf := begin(t, "redis://deaf:pw@"+server.Addr, bypass)
	deaf.awaitDown()
	deaf.fill("a")
	if got := near.confirmed(tag("a")); got.Live != 1 {
		t.Errorf("got %+v, want one node", got)
	}
	deaf.expect("!a")
	if deaf.logs.FilterMessage("reached Redis again").Len() > 0 {
		t.Error("the node claims to have recovered")
	}

	server.Do(t, "ACL", "SETUSER", "deaf", "+xread")
	deaf.awaitConnected()
	deaf.expect("!a")
}

func TestAFullRedisStillCarriesPurgesAndIsTrimmed(t *testing.T) {
	t.Parallel()
	server, nodes := fleet(t, 2, setup{Options: Options{Retention: minRetention}})
	server.Do(t, "CONFIG", "SET", "maxmemory", "1")
	nodes[1].fill("a")
	nodes[0].confirmed(tag("a"))
	nodes[1].expect("!a")
	eventually(t, "the log is trimmed", func() bool { return server.Do(t, "XLEN", "{respcache}:log") == "0" })
}

func TestAFollowerWaitsForRoomAndKeepsItsLease(t *testing.T) {
	t.Parallel()
	server, near, far, _ := pair(t, setup{limits: brief})
	far.table.Configure(purge.Options{MaxRecords: 2})
	fetch := far.table.Pin()
	defer fetch.Release()
	near.confirmed(purge.Request{Tags: []string{"x", "y"}})
	near.try(tag("a"), 0)
	server.Await(t, "tag=a", "XRANGE", "{respcache}:log", "-", "+")

	leaseEnd := func() time.Duration {
		millis, _ := server.Client.ZScore(t.Context(), "{respcache}:leases", far.log.node).Result() // 0 without a lease
		return time.Duration(millis) * time.Millisecond
	}
	var first time.Duration
	eventually(t, "the node holds a lease", func() bool { first = leaseEnd(); return first != 0 })
	eventually(t, "the node has renewed for longer than a lease", func() bool { return leaseEnd() > first+brief.lease })
	fetch.Release()
	near.confirmed(purge.Request{Hosts: []string{"example.org"}})
	far.awaitConnected()
	far.expect("!a", "b")
}
