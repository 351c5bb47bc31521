package caddytest

import (
	"strings"
	"testing"
)

func TestResultsAreCountedAndLogged(t *testing.T) {
	site := accessLog + "header >X-Result {http.respcache.status}\nrespcache\nreverse_proxy $ORIGIN"
	onBothStores(t, config{site: site}, func(t *testing.T, c *caddy, o *origin) {
		o.on("/old", expired("x", ifError), answer(503, ""))
		c.get("/page?first").miss().header("X-Result", "MISS")
		c.get("/page?first").hit().header("X-Result", "HIT")
		c.do("OPTIONS", "/options").bypass().header("X-Result", "BYPASS")
		c.get("/old").miss()
		c.get("/old").stale().header("X-Result", "STALE")
		for uri, result := range map[string]string{"/page?first": "HIT", "/options": "BYPASS", "/old": "STALE"} {
			c.awaitLog("handled request", `"uri":"`+uri+`"`, `"respcache":"`+result+`"`)
		}

		c.awaitEntries(2)
		c.reload()
		c.get("/page?first").hit()
		for result, want := range map[string]float64{"hit": 2, "miss": 2, "stale": 1, "bypass": 1} {
			if got := c.metric("requests_total", `"`+result+`"`); got != want {
				t.Errorf("%v requests counted as %s after a reload, want %v", got, result, want)
			}
		}
		if entries := c.metric("store_entries"); entries != 2 {
			t.Errorf("%v entries, want 2", entries)
		}
		c.purge(`{"tag": "from-a-request"}`)
		if page := c.admin("GET", "/metrics", "").text; strings.Contains(page, "from-a-request") || strings.Contains(page, "/page") {
			t.Error("a label takes its value from a request")
		}
	})
}
