package caddytest

import (
	"strings"
	"testing"
)

// pastSMaxage is the header of a response that is stale as it arrives.
func pastSMaxage(more string) []string {
	return []string{"Cache-Control: s-maxage=1" + more, "Age: 100", `ETag: "1"`}
}

func TestEditShowsAfterARefreshThatCannotBeStored(t *testing.T) {
	bareAndDressed(t, "default_ttl 1s\nstale_while_revalidate 1h", func(t *testing.T, c *caddy, o *origin) {
		o.on("/a", answer(200, "old"), answer(200, "edited"))
		c.get("/a").miss()
		eventually(t, "the page to expire", func() bool {
			return c.get("/a", "Cookie: _ga=1").body("old").field("X-Cache") == "STALE"
		})
		eventually(t, "the refresh", func() bool { return strings.Contains(c.explanation("/a").text, "could not be stored") })
		c.get("/a", "Cookie: _ga=2").body("edited")
		c.get("/a", "Cookie: _ga=1").body("edited")
	})
}

func TestOptionSuppliesTheNumberOfStaleWhileRevalidate(t *testing.T) {
	bareAndDressed(t, "stale_while_revalidate 1h", func(_ *testing.T, c *caddy, o *origin) {
		o.on("/a", answer(200, "old", pastSMaxage(", stale-while-revalidate")...), fresh("new"))
		c.get("/a").miss()
		c.get("/a").stale().body("old")
		c.awaitHit("/a").body("new")
		o.fetched("/a", 2)
	})
}

func TestLimitsOfForceTTLCoverOnlyItsStatuses(t *testing.T) {
	bareAndDressed(t, "force_ttl 1m 404", func(_ *testing.T, c *caddy, o *origin) {
		o.on("/page", answer(200, "page", "Cache-Control: max-age=600"))
		c.warm("/page", "Cookie: _ga=1").body("page")
		o.on("/gone", answer(404, "#{n}"))
		c.get("/gone", "Cookie: _ga=1").body("#1")
		c.warm("/gone").body("#2")
	})
}

func TestForceUsesTheStaleOptionsBesideSMaxage(t *testing.T) {
	t.Parallel()
	for option, detail := range map[string]string{"stale_while_revalidate": "stale-while-revalidate", "stale_if_error": "stale-if-error"} {
		forced := option + " 1h force"
		for place, cfg := range map[string]config{
			"directive": {site: "respcache {\n" + forced + "\n}\nreverse_proxy $ORIGIN"},
			"global":    {cache: forced, site: dressedSite, store: "disk"},
		} {
			t.Run(option+" "+place, func(t *testing.T) {
				t.Parallel()
				cfg.sites = hostsWith(map[string]string{"unforced": option + " 1h"})
				o := newOrigin(t)
				forcedWindowRows(startCaddy(t, o, cfg), o, detail)
			})
		}
	}
}

func forcedWindowRows(c *caddy, o *origin, detail string) {
	store := func(c *caddy, path, more string, headers ...string) {
		o.on(path, answer(200, "old", pastSMaxage(more)...), answer(503, "down"))
		c.get(path, headers...).miss()
	}
	c.row("served until a hard purge", func(_ *testing.T, c *caddy, path string) {
		store(c, path, "")
		c.get(path).stale().status(200).body("old").headerHas("Cache-Status", "detail="+detail)
		c.purge(`{"url": "$SITE` + path + `"}`)
		c.get(path).status(503).body("down")
	})
	for _, directive := range []string{"must-revalidate", "proxy-revalidate", "no-cache"} {
		c.row("never against "+directive, func(_ *testing.T, c *caddy, path string) {
			store(c, path, ", "+directive)
			c.get(path).status(503).body("down")
		})
	}
	c.row("not past the window", func(_ *testing.T, c *caddy, path string) {
		o.on(path, answer(200, "old", "Cache-Control: s-maxage=1", "Age: 4000", `ETag: "1"`), answer(503, "down"))
		c.get(path).miss()
		c.get(path).status(503)
	})
	c.row("not where a site leaves force out", func(t *testing.T, c *caddy, path string) {
		store(c, path, "", "Host: unforced.test")
		eventually(t, "explain to advise force", func() bool {
			return strings.Contains(c.explanation("http://unforced.test"+path).text, "add force")
		})
		c.get(path, "Host: unforced.test").status(503).body("down")
	})
}

func TestHardPurgeWinsWhileTheOriginHangs(t *testing.T) {
	bareAndDressed(t, "stale_if_error 1h force\nlock_timeout 300ms", func(t *testing.T, c *caddy, o *origin) {
		o.on("/a", answer(200, "old", pastSMaxage("")...), newGate(t).then(fresh("never")), answer(503, "down"))
		c.get("/a").miss()
		c.get("/a").stale().body("old")
		c.purge(`{"url": "$SITE/a"}`)
		c.get("/a").status(503).body("down")
	})
}
