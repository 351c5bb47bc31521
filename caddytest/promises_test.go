package caddytest

import (
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func TestPromise1PurgeIsFinal(t *testing.T) {
	const etag = `ETag: "1"`
	onBothStores(t, config{cache: "lock_timeout 1m"}, func(_ *testing.T, c *caddy, o *origin) {
		c.inEachScope("not from a slow fetch", func(t *testing.T, c *caddy, path string, purge, _ func()) {
			g := newGate(t)
			o.on(path, g.then(fresh("old", taggedByPath)), fresh("new"))
			slow := c.begin(path)
			g.await(1)
			purge()
			g.open()
			slow.wait().status(200)
			c.warm(path).body("new")
		})
		c.inEachScope("not by waiting for its headers", func(t *testing.T, c *caddy, path string, purge, _ func()) {
			g := newGate(t)
			o.on(path, g.then(fresh("old", taggedByPath)), fresh("new"))
			slow := c.begin(path)
			g.await(1)
			purge()
			late := c.begin(path)
			eventually(t, "the late request to arrive", func() bool { return o.count(path) == 2 || c.inside() == 2 })
			g.open()
			late.wait().body("new")
			slow.wait().status(200)
			c.get(path).body("new")
		})
		c.inEachScope("not by joining its body", func(t *testing.T, c *caddy, path string, purge, _ func()) {
			g := newGate(t)
			o.on(path, inParts("old ", g, "page", "Cache-Tag: "+path), fresh("new"))
			slow := c.open(path).Body
			purge()
			c.get(path).body("new")
			g.open()
			readRest(t, slow, "old page")
			c.get(path).body("new")
		})
		c.inEachScope("not from a slow 304", func(t *testing.T, c *caddy, path string, purge, _ func()) {
			g := newGate(t)
			o.on(path, expired("old", etag, taggedByPath), g.then(notModified(etag)), fresh("new"))
			c.get(path).miss()
			slow := c.begin(path)
			g.await(1)
			purge()
			g.open()
			slow.wait().status(200)
			c.get(path).body("new")
		})
		c.inEachScope("not from a slow refresh", func(t *testing.T, c *caddy, path string, purge, _ func()) {
			g := newGate(t)
			o.on(path, expired("old", whileRevalidate, taggedByPath), g.then(fresh("refreshed", taggedByPath)), fresh("new"))
			c.get(path).miss()
			c.get(path).stale()
			g.await(1)
			purge()
			g.open()
			c.get(path).body("new")
			eventually(t, "the refresh to end", func() bool { return c.metric("fetches_in_flight") == 0 })
			c.get(path).body("new")
		})
		c.inEachScope("not as stale-if-error", func(t *testing.T, c *caddy, path string, purge, _ func()) {
			g := newGate(t)
			o.on(path, expired("old", ifError, taggedByPath), g.then(answer(503, "down")))
			c.get(path).miss()
			slow := c.begin(path)
			g.await(1)
			purge()
			late := c.begin(path)
			c.awaitInside(2)
			g.open()
			late.wait().status(503)
			slow.wait().whole()
			c.get(path).status(503)
		})
		c.inEachScope("not from a fetch of the config before a reload", func(t *testing.T, c *caddy, path string, purge, _ func()) {
			g := newGate(t)
			o.on(path, g.then(fresh("old", taggedByPath)), fresh("new"))
			slow := c.begin(path, "Connection: close")
			g.await(1)
			c.reload()
			purge()
			g.open()
			slow.wait().status(200)
			c.get(path).body("new")
		})
	})
}

func TestPromise1PurgeIsFinalAfterKill(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	o.on("*", fresh("v{n}", taggedByPath))
	c := startCaddy(t, o, config{store: "disk"})
	for _, path := range []string{"/kept", "/url", "/prefix/a", "/tag", "/soft", "/posted"} {
		c.warm(path)
	}
	c.warm("/host", "Host: other.test")
	c.awaitEntries(7)
	c.do("POST", "/posted")
	c.purge(`{"url": "$SITE/soft", "soft": true}`)
	c.purge(`{"urls": ["$SITE/url"], "prefixes": ["$SITE/prefix"], "tags": ["/tag"], "hosts": ["other.test"]}`)
	c.kill()

	c.start()
	c.get("/kept").hit().body("v1")
	for _, path := range []string{"/url", "/prefix/a", "/tag", "/soft"} {
		c.warm(path).body("v2")
	}
	c.get("/posted").miss().body("v3")
	c.get("/host", "Host: other.test").miss().body("v2")
	c.purge(`{"all": true}`)
	c.kill()

	c.start()
	c.get("/kept").miss().body("v2")
}

func TestPromise2NobodyGetsSomebodyElsesResponse(t *testing.T) {
	onBothStores(t, routes, func(_ *testing.T, c *caddy, o *origin) {
		for name, headers := range map[string][]string{
			"private":       {isFresh, "Cache-Control: private"},
			"no-store":      {isFresh, "Cache-Control: no-store"},
			"no-cache":      {isFresh, "Cache-Control: no-cache"},
			"no freshness":  nil,
			"Set-Cookie":    {isFresh, "Set-Cookie: a=b"},
			"Authorization": {"Cache-Control: max-age=600"},
			"Vary star":     {isFresh, "Vary: *"},
			"Vary":          {isFresh, "Vary: X-User"},
		} {
			c.row("collapsed requests with "+name, func(t *testing.T, c *caddy, path string) {
				g := newGate(t)
				o.on(path, g.then(echo("X-User", headers...)))
				users := numbered("user-%d", 5)
				var all []pending
				for _, user := range users {
					all = append(all, c.begin(path, "X-User: "+user, "Authorization: Bearer "+user))
				}
				c.awaitInside(len(users))
				g.open()
				for i, p := range all {
					p.wait().body(users[i])
				}
				c.get(path, "X-User: stranger").body("stranger")
			})
		}
		c.row("a waiter does not slip past auth behind the cache", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, g.then(fresh("secret")))
			member := c.begin(path, "Host: auth-after.test", credentials)
			g.await(1)
			stranger := c.begin(path, "Host: auth-after.test")
			eventually(t, "the stranger to arrive", func() bool { return len(stranger.done) > 0 || c.inside() == 2 })
			g.open()
			member.wait().body("secret")
			stranger.wait().status(401).body("")
		})
		c.row("a refresh made for one user is not stored for all", func(t *testing.T, c *caddy, path string) {
			o.on(path, expired("public", whileRevalidate), echo("Authorization", "Cache-Control: max-age=600"))
			c.get(path).miss()
			c.get(path, "Authorization: Bearer ann").status(200)
			eventually(t, "the refresh to end", func() bool { return o.count(path) == 2 && c.metric("fetches_in_flight") == 0 })
			r := c.get(path)
			r.expect(!strings.Contains(r.text, "ann"), "nothing of Ann's")
		})
		c.row("auth runs on a hit", func(_ *testing.T, c *caddy, path string) {
			c.warm(path, "Host: auth.test", credentials)
			c.get(path, "Host: auth.test").status(401)
		})
		c.row("directives share no entry", func(_ *testing.T, c *caddy, path string) {
			c.warm(path, "Host: handles.test", "X-Beta: 1")
			c.get(path, "Host: handles.test").miss()
		})
	})
}

func TestPromise3BodyIsWholeOrTheClientCanTell(t *testing.T) {
	onBothStores(t, config{cache: "max_object_size 64KiB"}, func(t *testing.T, c *caddy, o *origin) {
		for name, cut := range map[string]struct {
			more    int
			headers []string
		}{
			"with a length":  {10, []string{"Content-Length: 1000"}},
			"chunked":        {10, nil},
			"past the limit": {100 << 10, nil},
		} {
			c.row("the origin closes mid-body "+name, func(t *testing.T, c *caddy, path string) {
				g := newGate(t)
				o.on(path, thenCut(inParts(noise(1, 600), g, noise(2, cut.more), cut.headers...)), fresh("whole"))
				first := c.begin(path)
				g.await(1)
				waiter := c.begin(path)
				c.awaitInside(2)
				g.open()
				r := first.wait()
				r.expect(r.err != nil, "a broken response")
				r = waiter.wait()
				r.expect(r.err != nil || r.text == "whole", "a broken response, or a fetch of its own")
				c.get(path).body("whole")
			})
		}
		if c.cfg.store != "disk" {
			return
		}
		pages := map[string]string{"/flipped": noise(5, 50_000), "/truncated": noise(6, 50_000), "/missing": noise(7, 50_000), "/sound": noise(8, 50_000)}
		before := len(c.listEntries())
		for path, page := range pages {
			o.on(path, fresh(page))
			c.warm(path)
		}
		c.awaitEntries(before + len(pages))
		c.stop()
		file, content := c.fileHolding(pages["/flipped"])
		writeFile(t, file, strings.Replace(content, pages["/flipped"][25_000:25_020], "!"+pages["/flipped"][25_001:25_020], 1))
		file, _ = c.fileHolding(pages["/truncated"])
		must(t, os.Truncate(file, 25_000))
		file, _ = c.fileHolding(pages["/missing"])
		must(t, os.Remove(file))

		c.start()
		c.get("/sound").hit().body(pages["/sound"])
		for _, path := range []string{"/flipped", "/truncated", "/missing"} {
			c.get(path).miss().body(pages[path])
		}
	})
}

// storeFiles returns the regular files of the disk store.
func (c *caddy) storeFiles() map[string]fs.FileInfo {
	files := map[string]fs.FileInfo{}
	_ = filepath.WalkDir(c.path("store"), func(path string, _ fs.DirEntry, _ error) error {
		if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() {
			files[path] = info
		}
		return nil
	})
	return files
}

// fileHolding finds the file of the disk store that holds a body.
func (c *caddy) fileHolding(body string) (path, content string) {
	c.t.Helper()
	for path := range c.storeFiles() {
		if content, err := os.ReadFile(path); err == nil && strings.Contains(string(content), body) {
			return path, string(content)
		}
	}
	c.t.Fatal("no file of the store holds the body")
	return "", ""
}

func TestPromise4TheCacheNeverFailsARequest(t *testing.T) {
	t.Parallel()
	page := noise(9, 200_000)
	t.Run("the disk is unusable for a while", func(t *testing.T) {
		t.Parallel()
		o := newOrigin(t)
		o.on("*", fresh(page))
		c := startCaddy(t, o, config{store: "disk", storeWith: "memory 0"})
		c.warm("/before")
		c.awaitEntries(1)

		// A file in the directory's place defeats even root.
		must(t, os.Rename(c.path("store"), c.path("elsewhere")))
		writeFile(t, c.path("store"), "in the way")
		must(t, os.RemoveAll(c.path("elsewhere")))
		for _, path := range append(numbered("/during/%d", 40), "/before") {
			c.get(path).status(200).body(page)
		}
		eventually(t, "the errors to be counted", func() bool { return c.metric("storage_errors_total") > 0 })
		if lines := len(c.logLines("respcache", `"error":`)); lines == 0 || lines > 10 {
			t.Errorf("%d log lines about 41 failures, want a few", lines)
		}

		must(t, os.Remove(c.path("store")))
		c.awaitHit("/after").body(page)
	})
	t.Run("Redis is down", func(t *testing.T) {
		cfg := config{cache: "cluster redis redis://127.0.0.1:$PORT2"}
		onBothStores(t, cfg, func(_ *testing.T, c *caddy, o *origin) {
			o.on("/a", fresh("v{n}"))
			c.get("/a").status(200).body("v1")
			c.admin("POST", "/respcache/purge", `{"all": true}`).status(http.StatusAccepted)
			c.get("/a").status(200).body("v2")
		})
	})
	t.Run("the store is smaller than the body", func(t *testing.T) {
		onBothStores(t, config{storeWith: "max_size 1MiB"}, func(_ *testing.T, c *caddy, o *origin) {
			large := noise(10, 3<<20)
			o.on("/length", fresh(large))
			o.on("/chunked", fresh(large, "Transfer-Encoding: chunked"))
			for range 2 {
				c.get("/length").miss().body(large)
				c.get("/chunked").miss().body(large)
			}
			c.warm("/small")
		})
	})
}

func TestPromise5EverythingIsBounded(t *testing.T) {
	const maxSize = 1 << 20
	cfg := config{storeWith: "max_size 1MiB", cache: "max_purge_records 32"}
	onBothStores(t, cfg, func(t *testing.T, c *caddy, o *origin) {
		// The weight is in the headers, so counting bodies alone would evict nothing.
		o.on("*", fresh("x", "X-Padding: "+strings.Repeat("p", 20<<10), taggedByPath))
		for _, path := range numbered("/page/%d", 150) {
			c.get(path).miss()
			c.get("/popular").status(200)
		}
		eventually(t, "the store to fit in max_size", func() bool {
			var onDisk int64
			for _, info := range c.storeFiles() {
				onDisk += info.Size()
			}
			return c.metric("store_bytes") <= maxSize && onDisk <= maxSize
		})
		if entries, evictions := c.metric("store_entries"), c.metric("store_evictions_total"); entries > maxSize/(20<<10) || evictions < 99 {
			t.Errorf("%v entries after %v evictions, want at most 51 after 99 or more", entries, evictions)
		}
		o.fetched("/popular", 1)
		c.get("/page/149").hit()
		c.get("/page/0").miss()

		// A fetch in flight keeps records from retiring, so only a fold can bound them.
		g := newGate(t)
		o.on("/slow", g.then(fresh("old", taggedByPath)), fresh("new"))
		slow := c.begin("/slow")
		g.await(1)
		c.purge(`{"tag": "/slow"}`)
		for batch := range 5 {
			c.purge(purgeOfTags(t, numbered(fmt.Sprint(batch, "-%d"), 20)...))
			if records := c.metric("purge_records", `"tag"`); records > 32 {
				t.Errorf("%v tag records, want at most 32", records)
			}
		}
		g.open()
		slow.wait().status(200)
		c.get("/slow").body("new")
	})
}

func TestPromise6AHitLooksLikeTheMiss(t *testing.T) {
	untyped := func(w http.ResponseWriter, _ *http.Request) {
		addHeaders(w.Header(), []string{isFresh})
		w.Header()["Content-Type"] = nil
		_, _ = io.WriteString(w, "<html>not to be sniffed</html>")
	}
	steps := map[string]http.HandlerFunc{
		"a page":          document(prose, `ETag: "1"`, "Vary: X-Lang", "Cache-Tag: a, b", "Server: origin"),
		"repeated fields": fresh("x", "Link: </b>", "Link: </a>", "X-Empty:", "X-Twice: 1", "X-Twice: 1", "X-Latin: caf\xe9"),
		"an old Date":     fresh("x", "Date: "+httpDate(-100e9)),
		"hop-by-hop":      fresh("x", "Connection: X-Hop", "X-Hop: 1", "Keep-Alive: timeout=5"),
		"chunked":         fresh(noise(1, 300<<10), "Transfer-Encoding: chunked"),
		"no type":         untyped,
		"no content":      answer(204, "", isFresh),
		"a redirect":      answer(308, "", isFresh, "Location: /b"),
		"gone":            answer(410, "gone", isFresh),
	}
	site := "header X-Above 1\nheader +Link </above>\nheader -X-Secret\nrespcache\nreverse_proxy $ORIGIN"
	onBothStores(t, config{site: site}, func(_ *testing.T, c *caddy, o *origin) {
		misses := map[string]*response{}
		same := func(hit, miss *response) {
			hit.hit().status(miss.code).body(miss.text).expect(hit.field("Age") != "", "an Age")
			got, want := maps.Clone(hit.headers), maps.Clone(miss.headers)
			for _, field := range []string{"Age", "X-Cache", "Cache-Status", "Content-Length"} {
				delete(got, field)
				delete(want, field)
			}
			hit.expect(reflect.DeepEqual(got, want), "the headers of the miss, %v", want)
		}
		for name, step := range steps {
			c.row(name, func(_ *testing.T, c *caddy, path string) {
				o.on(path, step)
				misses[path] = c.get(path).miss()
				same(c.get(path), misses[path])
				same(c.get(path), misses[path])
			})
		}
		c.awaitEntries(len(misses))
		if c.cfg.store == "disk" {
			c.restart()
		}
		for path, miss := range misses {
			same(c.get(path), miss)
		}
	})
}
