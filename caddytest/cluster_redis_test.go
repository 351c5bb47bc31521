package caddytest

import (
	"net/http"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/respcache/respcache/internal/redistest"
)

func TestPromise1PurgeIsFinalAcrossSentinelFailovers(t *testing.T) {
	t.Parallel()
	group, o := redistest.StartGroup(t, 2), newOrigin(t)
	h := &clusterHistory{t: t}
	o.on("*", h.ServeHTTP)
	for i, store := range []string{"memory", "disk", "disk"} {
		h.nodes = append(h.nodes, clusterNode(t, o, store, group.URL(i), "on_disconnect bypass"))
	}
	defer h.load()()
	h.awaitWork("at the start", 0, 1, 2)

	promoted := group.Failover(t)
	h.awaitWork("after a planned failover", 0, 1, 2)
	for _, s := range group.Servers[1:] {
		if s != promoted {
			s.Await(t, "master_link_status:up", "INFO", "replication")
		}
	}

	promoted.Kill()
	eventually(t, "the sentinels to replace the primary", func() bool { return group.Primary(t) != promoted })
	h.awaitWork("after an unplanned failover", 0, 1, 2)
	group.Sentinels[2].Kill() // The last node has only this one in its URL.
	h.awaitWork("without one sentinel", 0, 1, 2)
	clusterAwait(t, h.nodes...)

	if h.unconfirmed.Load() == 0 {
		t.Error("no purge was answered 202, so no failover was felt")
	}
}

func TestClusterConfirmsAfterRedisClockIsSetBack(t *testing.T) {
	t.Parallel()
	redis, o := redistest.Start(t), newOrigin(t)
	a := clusterNode(t, o, "memory", redis.URL(), "wait 10s")
	dead := clusterNode(t, o, "memory", redis.URL(), "")
	eventually(t, "both leases", func() bool { return a.clusterState().Live == 2 })
	dead.kill()

	// To the scripts, a clock that goes back is every stored time going forward.
	redis.Do(t, "EVAL", `
		redis.call('HINCRBY', KEYS[1], 'hold', ARGV[1])
		for _, node in ipairs(redis.call('ZRANGE', KEYS[2], 0, -1)) do redis.call('ZINCRBY', KEYS[2], ARGV[1], node) end`,
		2, "{respcache}:head", "{respcache}:leases", (10 * time.Minute).Milliseconds())
	a.admin("POST", "/respcache/purge", `{"tag": "a"}`).status(http.StatusOK).bodyHas(`"nodes":{"live":1,"applied":1}`)
}

func TestClusterNodeKeepsItsCacheThroughARedisBackup(t *testing.T) {
	t.Parallel()
	redis, o := redistest.Start(t), newOrigin(t)
	a := clusterNode(t, o, "memory", redis.URL(), "wait 20s")
	b := clusterNode(t, o, "disk", redis.URL(), "wait 20s")
	clusterAwait(t, a, b)
	b.warm("/purged", clusterHost)
	b.warm("/kept", clusterHost)
	b.awaitEntries(2)
	b.stop()

	backup := exec.CommandContext(t.Context(), "redis-cli", "-h", "127.0.0.1", "-p", redis.Port, "--rdb", filepath.Join(t.TempDir(), "dump.rdb"))
	if out, err := backup.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	a.purge(`{"url": "fleet.test/purged"}`)

	b.start()
	clusterAwait(t, a, b)
	b.get("/kept", clusterHost).hit()
	b.get("/purged", clusterHost).miss()
}
