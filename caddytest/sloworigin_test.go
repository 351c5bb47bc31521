package caddytest

import (
	"net/http"
	"runtime"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

func TestSlowPageLetsOneMoreFetchThrough(t *testing.T) {
	bareAndDressed(t, "", func(t *testing.T, c *caddy, o *origin) {
		first, later := newGate(t), newGate(t)
		o.on("/a", first.then(fresh("first")), later.then(fresh("later")))
		all := c.beginMany(50, "/a")
		c.awaitInside(50)
		later.await(1) // once the first is overdue
		first.open()
		for _, p := range all {
			p.wait().status(200).body("first")
		}
		o.fetched("/a", 2)
		c.get("/a").hit()
	})
}

func TestStalePageStandsInForAHungOrigin(t *testing.T) {
	story := func(t *testing.T, c *caddy, o *origin) {
		g := newGate(t)
		o.on("/a", expired("old", "Cache-Control: stale-if-error=3600"), g.then(fresh("new")))
		c.get("/a").miss()
		c.awaitEntries(1)
		for _, p := range c.beginMany(8, "/a") {
			p.wait().stale().status(200).body("old").headerHas("Cache-Status", "detail=origin-")
		}
		c.get("/a").stale().headerHas("Cache-Status", "detail=origin-resting")
		c.explanation("/a").bodyHas("The origin is slow")
		if n := c.metric("stale_total", `reason="origin-`); n != 9 {
			t.Errorf("stale_total counts %v responses, want 9", n)
		}
		g.open()
		c.awaitHit("/a").body("new")
		o.fetched("/a", 2)
	}
	t.Parallel()
	t.Run("lock_timeout", func(t *testing.T) { bareAndDressed(t, "lock_timeout 500ms", story) })
	t.Run("by default", func(t *testing.T) {
		t.Parallel()
		o := newOrigin(t)
		story(t, startCaddy(t, o, config{}), o)
	})
}

func TestStalePageStandsInForHungPHP(t *testing.T) {
	t.Parallel()
	c := startCaddy(t, nil, config{cache: "lock_timeout 500ms", site: accessLog + "root * \"$DIR/www\"\nencode gzip\nrespcache\nphp_fastcgi " + startPHP(t)})
	writeFile(t, c.path("www/index.php"), countRuns+`
		header('Cache-Control: max-age=600, stale-if-error=3600');
		if ($n == 1) header('Age: 700');
		for ($i = 0; $n > 1 && $i < 3000 && !file_exists(__DIR__ . '/go'); $i++) usleep(10000);
		echo "$uri #$n";`)
	c.get("/post/").miss()
	c.awaitEntries(1)
	for _, p := range c.beginMany(8, "/post/") {
		p.wait().stale().status(200).body("/post/ #1")
	}
	writeFile(t, c.path("www/go"), "")
	c.awaitHit("/post/").body("/post/ #2")
}

func TestWaitersGetAPageThatExpiredWhileItWasMade(t *testing.T) {
	bareAndDressed(t, "", func(t *testing.T, c *caddy, o *origin) {
		g := newGate(t)
		o.on("/a", rendering(1300*time.Millisecond, g.then(answer(200, "#{n}", "Cache-Control: max-age=1"))))
		all := c.beginMany(12, "/a")
		c.awaitInside(12)
		g.open()
		for _, p := range all {
			p.wait().status(200).body("#1")
		}
		o.fetched("/a", 1)
	})
}

func TestNotModifiedFreesItsConnectionBeforeTheBodyHasCome(t *testing.T) {
	bareAndDressed(t, "", func(t *testing.T, c *caddy, o *origin) {
		g := newGate(t)
		o.on("/big", inParts("first ", g, "rest", `ETag: "1"`))
		c.warm("/other")
		one := client{t: t, base: c.base, transport: &http.Transport{DisableCompression: true, MaxConnsPerHost: 1}}
		defer one.hangUp()
		one.get("/big", `If-None-Match: "1"`).status(304)
		one.get("/other").hit()
		g.open()
		c.get("/big").hit().body("first rest")
		o.fetched("/big", 1)
	})
}

func TestWaiterLeavesAFetchThatHangsAfterItsHeader(t *testing.T) {
	bareAndDressed(t, "lock_timeout 1s", func(t *testing.T, c *caddy, o *origin) {
		g := newGate(t)
		o.on("/a", inParts("", g, "late"), fresh("second"))
		first := c.begin("/a")
		g.await(1)
		c.get("/a").miss().status(200).body("second")
		g.open()
		first.wait().status(200).body("late")
		o.fetched("/a", 2)
	})
}

// hungOrigin never answers, and counts the requests that it still holds.
func hungOrigin(t *testing.T) (*origin, *atomic.Int64) {
	t.Helper()
	o, held := newOrigin(t), new(atomic.Int64)
	o.on("*", func(_ http.ResponseWriter, r *http.Request) {
		held.Add(1)
		defer held.Add(-1)
		<-r.Context().Done()
	})
	return o, held
}

func TestAbandonedFetchDoesNotDelayTheExit(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no SIGTERM")
	}
	t.Parallel()
	o, held := hungOrigin(t)
	c := startCaddy(t, o, config{site: dressedSite})
	p := c.begin("/a")
	eventually(t, "the fetch", func() bool { return held.Load() == 1 })
	p.hangUp()
	p.wait()
	must(t, c.current().cmd.Process.Signal(syscall.SIGTERM))
	// Left alone, the fetch would go on for twice as long as this waits.
	eventually(t, "Caddy to exit", func() bool { return !c.current().running() })
	if code := c.current().cmd.ProcessState.ExitCode(); code != 0 {
		t.Errorf("Caddy exited with %d, want 0", code)
	}
}

func TestAbandonedFetchesAreCapped(t *testing.T) {
	t.Parallel()
	const limit, slots = 64, 80
	o, held := hungOrigin(t)
	o.on("/well", fresh("well"))
	c := startCaddy(t, o, config{site: "respcache\nreverse_proxy $ORIGIN {\nunhealthy_request_count " + strconv.Itoa(slots) + "\n}"})
	var all []pending
	for i := range slots {
		all = append(all, c.begin("/"+strconv.Itoa(i)))
	}
	eventually(t, "every slot to be taken", func() bool { return held.Load() == slots })
	c.get("/well").status(503)
	for _, p := range all {
		p.hangUp()
	}
	eventually(t, "the fetches past the cap to end", func() bool { return held.Load() <= limit })
	c.get("/well").status(200).body("well")
}
