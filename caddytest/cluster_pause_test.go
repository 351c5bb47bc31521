//go:build unix

package caddytest

import (
	"syscall"
	"testing"

	"github.com/respcache/respcache/internal/redistest"
)

func TestClusterNodeThatWasPausedServesNoPurgedPage(t *testing.T) {
	t.Parallel()
	redis, o := redistest.Start(t), newOrigin(t)
	proxy := redistest.NewProxy(t, redis)
	a := clusterNode(t, o, "memory", redis.URL(), "wait 20s")
	b := clusterNode(t, o, "memory", proxy.URL(), "on_disconnect bypass")
	clusterAwait(t, a, b)
	b.awaitHit("/page", clusterHost)
	b.awaitHit("/kept", clusterHost)

	process := b.current().cmd.Process
	must(t, process.Signal(syscall.SIGSTOP))
	defer process.Signal(syscall.SIGCONT) //nolint:errcheck // only matters if the test has failed
	proxy.Cut()
	a.purge(`{"url": "fleet.test/page"}`).bodyHas(`"nodes":{"live":1,"applied":1}`)
	must(t, process.Signal(syscall.SIGCONT))
	b.get("/page", clusterHost).bypass()

	proxy.Restore()
	clusterAwait(t, a, b)
	b.get("/kept", clusterHost).hit()
	b.get("/page", clusterHost).miss()
}
