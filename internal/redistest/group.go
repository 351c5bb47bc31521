package redistest

import (
	"strings"
	"testing"
)

// GroupName is what the sentinels of a Group call its primary.
const GroupName = "main"

// Group is a primary and its replicas, watched by three sentinels.
type Group struct {
	Servers   []*Server // The first one starts as the primary.
	Sentinels []*Server
}

// StartGroup returns once every sentinel knows every other member. The servers
// replicate by Redis's defaults; the sentinels give up on one after 2 seconds.
func StartGroup(t testing.TB, replicas int) *Group {
	t.Helper()
	primary := Start(t)
	g := &Group{Servers: []*Server{primary}}
	for range replicas {
		g.Servers = append(g.Servers, Start(t, "replicaof 127.0.0.1 "+primary.Port))
	}
	for _, replica := range g.Servers[1:] {
		replica.Await(t, "master_link_status:up", "INFO", "replication")
	}
	for _, s := range g.Servers {
		s.Do(t, "CONFIG", "SET", "repl-diskless-sync-delay", 5)
	}
	for range 3 {
		g.Sentinels = append(g.Sentinels, Start(t, "sentinel monitor "+GroupName+" 127.0.0.1 "+primary.Port+" 2",
			"sentinel down-after-milliseconds "+GroupName+" 2000", "sentinel failover-timeout "+GroupName+" 8000"))
	}
	for _, s := range g.Sentinels {
		s.Await(t, "num-other-sentinels 2", "SENTINEL", "MASTER", GroupName)
		for _, replica := range g.Servers[1:] {
			s.Await(t, replica.Addr, "SENTINEL", "REPLICAS", GroupName)
		}
	}
	return g
}

// URL returns a cluster option that names only that sentinel.
func (g *Group) URL(sentinel int) string {
	return "redis+sentinel://" + g.Sentinels[sentinel].Addr + "/" + GroupName
}

// Primary returns the server that the first sentinel names.
func (g *Group) Primary(t testing.TB) *Server {
	t.Helper()
	named := g.Sentinels[0].Do(t, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", GroupName)
	for _, s := range g.Servers {
		if strings.HasSuffix(named, " "+s.Port+"]") {
			return s
		}
	}
	t.Fatalf("the primary is %s, which is not in the group", named)
	return nil
}

// Failover has the first sentinel promote a replica, and returns that once the
// sentinel has finished. The old primary takes writes for some seconds more.
func (g *Group) Failover(t testing.TB) *Server {
	t.Helper()
	old := g.Primary(t)
	g.Sentinels[0].Await(t, "OK", "SENTINEL", "FAILOVER", GroupName)
	g.Sentinels[0].Await(t, "flags master link", "SENTINEL", "MASTER", GroupName)
	promoted := g.Primary(t)
	if promoted == old {
		t.Fatal("the sentinel gave up the failover")
	}
	return promoted
}
