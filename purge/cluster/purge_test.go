package cluster

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/respcache/respcache/internal/redistest"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

func TestEveryScopeAndModeSpreads(t *testing.T) {
	t.Parallel()
	_, nodes := fleet(t, 3, setup{limits: lasting})
	for name, req := range map[string]purge.Request{
		"url":    {URLs: []purge.URL{{Host: "example.com", Path: "/blog/%C3%A9", Query: "a=1,2"}}},
		"prefix": {Prefixes: []purge.URL{{Host: "example.com", Path: "/blog"}}},
		"host":   {Hosts: []string{"example.com"}},
		"tag":    {Tags: []string{"CAFÉ, 100%"}},
		"group":  {Groups: []string{"https://example.com a \xe9"}},
		"all":    {All: true},
	} {
		for _, req.Soft = range []bool{false, true} {
			var covered, other []*storage.Meta
			for _, m := range nodes {
				generation := m.table.Generation()
				other = append(other, &storage.Meta{Host: "example.org", Path: "/", Generation: generation})
				covered = append(covered, &storage.Meta{
					Host: "example.com", Path: "/blog/%C3%A9", Query: "a=1,2", Generation: generation,
					Tags: []string{"café, 100%"}, Groups: []string{"https://example.com a \xe9"},
				})
			}
			if res := nodes[0].try(req, patience); res.Pending != "" || *res.Nodes != (purge.Nodes{Live: 3, Applied: 3}) {
				t.Fatalf("%s: pending %q, nodes %+v", name, res.Pending, res.Nodes)
			}
			for i, m := range nodes {
				if v := m.table.Check(covered[i]); v.Purged == req.Soft || req.Soft && v.StaleSince == 0 {
					t.Errorf("%s, soft %t, node %d: %+v", name, req.Soft, i, v)
				}
				if v := m.table.Check(other[i]); (v != purge.Verdict{}) != req.All {
					t.Errorf("%s, soft %t, node %d, another page: %+v", name, req.Soft, i, v)
				}
			}
		}
	}
	if from, to := nodes[0].Stats(), nodes[1].Stats(); from.Sent != 12 || from.Received != 0 || to.Received != 12 || to.Resets != 0 {
		t.Errorf("each purge should be applied once on each node: %+v, %+v", from, to)
	}
}

func TestConcurrentPurgesAreEachConfirmedEverywhere(t *testing.T) {
	t.Parallel()
	_, nodes := fleet(t, 3, setup{limits: lasting})
	var clients sync.WaitGroup
	for c := range 30 {
		clients.Go(func() {
			for i := range 20 {
				name := fmt.Sprint(c, "-", i)
				var pages []*storage.Meta
				for _, m := range nodes {
					pages = append(pages, &storage.Meta{Tags: []string{name}, Generation: m.table.Generation()})
				}
				if res, err := nodes[c%3].Purge(t.Context(), tag(name)); err != nil || res.Pending != "" {
					t.Errorf("purge %s: %+v, %v", name, res, err)
				}
				for j, m := range nodes {
					if !m.table.Check(pages[j]).Purged {
						t.Errorf("node %d lacks the confirmed purge %s", j, name)
					}
				}
			}
		})
	}
	clients.Wait()
}

func TestNamespacesAreSeparateFleets(t *testing.T) {
	t.Parallel()
	server, nodes := fleet(t, 1, setup{})
	stranger := start(t, server.URL(), setup{Options: Options{Namespace: "shop:eu"}})
	stranger.fill("a")
	if got := nodes[0].confirmed(tag("a")); got.Live != 1 {
		t.Errorf("got %+v, want one node", got)
	}
	stranger.expect("a")
	if server.Do(t, "EXISTS", "{shop:eu}:head") != "1" {
		t.Error("the namespace is not in the keys")
	}
}

func TestPurgeWaitsForALiveNode(t *testing.T) {
	t.Parallel()
	server, nodes := fleet(t, 2, setup{limits: lasting, Options: Options{Wait: 300 * time.Millisecond}})
	proxy := redistest.NewProxy(t, server)
	slow := start(t, proxy.URL(), setup{limits: lasting})
	slow.fill("a")
	proxy.Cut()

	eventually(t, "two of three nodes confirm", func() bool {
		res := nodes[0].try(tag("a"), patience)
		if res.Pending == "" || res.Nodes.Applied > 2 {
			t.Fatalf("confirmed without a live node: %+v", res.Nodes)
		}
		return *res.Nodes == purge.Nodes{Live: 3, Applied: 2} && strings.Contains(res.Pending, "2 of 3")
	})
	proxy.Hold(nil)
	if got := nodes[0].confirmed(tag("b")); got.Applied != 3 {
		t.Errorf("got %+v, want all three", got)
	}
	slow.expect("!a")
}

func TestACancelledPurgeStillSpreads(t *testing.T) {
	t.Parallel()
	_, nodes := fleet(t, 2, setup{})
	nodes[0].fill("a")
	nodes[1].fill("a")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := nodes[0].Purge(ctx, tag("a"))
	must(t, err)
	nodes[0].expect("!a")
	eventually(t, "the purge arrives", func() bool { return !nodes[1].serves("a") })
}

func TestAClosedNodeServesNothingAndIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	_, nodes := fleet(t, 2, setup{limits: lasting})
	nodes[1].fill("a")
	must(t, nodes[1].Close())
	nodes[1].expect("!a")
	if got := nodes[0].confirmed(tag("b")); got.Live != 1 {
		t.Errorf("got %+v, want one node", got)
	}
	if res := nodes[1].try(tag("c"), patience); res.Pending != pendingClosed {
		t.Errorf("a closed node says %q", res.Pending)
	}
}

func TestManyRemotePurgesDoNotFoldTheTable(t *testing.T) {
	t.Parallel()
	_, nodes := fleet(t, 2, setup{limits: lasting})
	for _, m := range nodes {
		m.table.Configure(purge.Options{MaxRecords: 16})
		m.fill("kept")
	}
	for i := range 30 {
		var req purge.Request
		for j := range 12 {
			req.Tags = append(req.Tags, fmt.Sprint(i, "-", j))
		}
		nodes[0].confirmed(req)
	}
	nodes[0].expect("kept")
	nodes[1].expect("kept")
}

func BenchmarkTrusts(b *testing.B) {
	for _, bypass := range []bool{false, true} {
		b.Run(fmt.Sprint("bypass=", bypass), func(b *testing.B) {
			var n Node
			n.trust.start(bypass, 1)
			n.trust.caughtUp(time.Now().Add(time.Hour))
			b.ReportAllocs()
			for b.Loop() {
				n.Trusts(1)
			}
		})
	}
}
