package caddytest

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/respcache/respcache/internal/redistest"
)

// clusterHost is the site's name on every node, whatever its port.
const clusterHost = "Host: fleet.test"

// clusterNode starts a member of a fleet. options are lines of its cluster block.
func clusterNode(t *testing.T, o *origin, store, url, options string) *caddy {
	t.Helper()
	return startCaddy(t, o, config{
		store: store,
		cache: "cluster redis {env.REDIS_URL} {\n" + options + "\n}",
		site:  "respcache {\npurge_method {\nallow 127.0.0.1\n}\n}\nreverse_proxy $ORIGIN",
		env:   []string{"REDIS_URL=" + url},
	})
}

type clusterState struct {
	Connected, Settling bool
	Live, Outbox        int
}

func (c *caddy) clusterState() clusterState {
	c.t.Helper()
	var stats struct{ Cluster clusterState }
	must(c.t, json.Unmarshal([]byte(c.admin("GET", "/respcache/stats", "").status(http.StatusOK).text), &stats))
	return stats.Cluster
}

// clusterAwait waits until the nodes are the whole fleet and have nothing left to send.
func clusterAwait(t *testing.T, nodes ...*caddy) {
	t.Helper()
	for _, c := range nodes {
		eventually(t, "the fleet to form", func() bool { return c.clusterState() == clusterState{Connected: true, Live: len(nodes)} })
	}
}

func TestClusterSpreadsEveryKindOfPurge(t *testing.T) {
	t.Parallel()
	redis, o := redistest.Start(t), newOrigin(t)
	o.on("*", fresh("{path} #{n}", "Cache-Tag: tag{path}", `Cache-Groups: "group{path}"`))
	o.on("/edit", answer(http.StatusOK, "done", `Cache-Group-Invalidation: "group/group/page"`))
	a := clusterNode(t, o, "memory", redis.URL(), "wait 20s")
	b := clusterNode(t, o, "disk", redis.URL(), "wait 20s")
	clusterAwait(t, a, b)

	admin := func(body string) func() {
		return func() { a.purge(body).bodyHas(`"nodes":{"live":2,"applied":2}`) }
	}
	site := func(method, path string, headers ...string) func() {
		return func() { a.do(method, path, append(headers, clusterHost)...).status(http.StatusOK) }
	}
	for name, purge := range map[string]func(){
		"url":    admin(`{"url": "fleet.test/url/page"}`),
		"prefix": admin(`{"prefix": "fleet.test/prefix"}`),
		"host":   admin(`{"host": "fleet.test"}`),
		"tag":    admin(`{"tag": "tag/tag/page"}`),
		"all":    admin(`{"all": true}`),
		"soft":   admin(`{"tag": "tag/soft/page", "soft": true}`),
		// The node that gets these holds nothing, and must not say 404.
		"method": site("PURGE", "/method/page"),
		"key":    site("PURGE", "/", "Surrogate-Key: tag/key/page"),
		"group":  site("POST", "/edit"),
	} {
		path := "/" + name + "/page"
		b.warm(path, clusterHost)
		b.awaitHit("/other", clusterHost)
		purge()
		b.get(path, clusterHost).body(path + " #2")
		if name != "host" && name != "all" {
			b.get("/other", clusterHost).hit()
		}
	}

	// A reload keeps the cache, also when it changes the cluster's options.
	b.warm("/kept", clusterHost)
	b.awaitEntries(1)
	b.reload()
	b.get("/kept", clusterHost).hit()
	b.cfg.cache = strings.Replace(b.cfg.cache, "20s", "21s", 1)
	b.reload()
	clusterAwait(t, a, b)
	b.get("/kept", clusterHost).hit()
}

func TestClusterWithoutRedis(t *testing.T) {
	t.Parallel()
	const password = "hunter2hunter2"
	redis, o := redistest.Start(t, "requirepass "+password), newOrigin(t)
	proxy := redistest.NewProxy(t, redis)
	a := clusterNode(t, o, "disk", "redis://:"+password+"@"+proxy.Addr, "wait 20s")
	b := clusterNode(t, o, "memory", "redis://:"+password+"@"+redis.Addr, "wait 20s")
	clusterAwait(t, a, b)
	for _, c := range []*caddy{a, b} {
		c.warm("/purged", clusterHost)
		c.warm("/kept", clusterHost)
		c.awaitEntries(2)
	}
	a.restart() // saves its position
	clusterAwait(t, a, b)

	proxy.Cut()
	accepted := a.admin("POST", "/respcache/purge", `{"url": "fleet.test/purged"}`).status(http.StatusAccepted).bodyHas("Redis is unavailable")
	a.get("/purged", clusterHost).miss()
	a.get("/kept", clusterHost).hit()
	b.get("/purged", clusterHost).hit()

	// It starts without Redis, and caches what it fetches itself.
	a.kill()
	a.start()
	a.awaitHit("/new", clusterHost)
	a.get("/kept", clusterHost).miss()
	stats := a.admin("GET", "/respcache/stats", "").bodyHas(`"outbox":1`)

	proxy.Restore()
	clusterAwait(t, a, b)
	eventually(t, "the purge from before the kill", func() bool { return b.get("/purged", clusterHost).field("X-Cache") == "MISS" })
	b.get("/kept", clusterHost).hit()

	if shown := a.log() + b.log() + accepted.text + stats.text + a.admin("GET", "/metrics", "").text; strings.Contains(shown, password) {
		t.Error("the password is in a log or an answer")
	}
}
