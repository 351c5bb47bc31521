package caddytest

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
)

func TestReload(t *testing.T) {
	site := "handle /app/* {\nrespcache\nreverse_proxy $ORIGIN\n}\nhandle /named/* {\nrespcache {\nname mine\n}\nreverse_proxy $ORIGIN\n}\n"
	onBothStores(t, config{site: site}, func(t *testing.T, c *caddy, o *origin) {
		c.warm("/app/a")
		c.warm("/named/a")
		if out := c.run("reload", "--force", "--config", "Caddyfile"); out.code != 0 {
			t.Fatalf("caddy reload: %+v", out)
		}
		c.awaitHandover()
		c.get("/app/a").hit()

		c.cfg.site = "handle /added/longer/* {\nrespcache\nreverse_proxy $ORIGIN\n}\n" + strings.Replace(site, "/named/*", "/name*", 1)
		c.cfg.sites = hostsWith(map[string]string{"another": "keep 1m"})
		c.reload()
		c.get("/app/a").hit()
		c.get("/named/a").hit()

		g := newGate(t)
		o.on("/app/slow", inParts("first ", g, "second"))
		slow := c.open("/app/slow", "Connection: close").Body
		c.reload()
		g.open()
		readRest(t, slow, "first second")
		c.get("/app/slow").body("first second")
	})
}

func TestReloadsUnderLoad(t *testing.T) {
	onBothStores(t, config{}, func(t *testing.T, c *caddy, o *origin) {
		o.on("*", fresh("{path}"))
		o.on("/3", expired("{path}", whileRevalidate))
		var readers sync.WaitGroup
		for _, path := range numbered("/%d", 4) {
			readers.Go(func() {
				for range 40 {
					// Caddy itself drops a connection that it accepts just as it reloads.
					r := c.try(t.Context(), "GET", path, "", "Connection: close")
					if r.code != 0 && (r.err != nil || r.text != path) {
						t.Errorf("GET %s: %d %q, %v", path, r.code, r.text, r.err)
					}
				}
			})
		}
		for range 5 {
			c.reload()
		}
		readers.Wait()
		c.get("/0").hit()
		o.fetched("/0", 1)
	})
}

// fill stores n pages of 100 KiB.
func (c *caddy) fill(n int) {
	c.t.Helper()
	c.origin.on("*", fresh(noise(1, 100<<10)))
	for _, path := range numbered("/page/%d", n) {
		c.get(path).status(200)
	}
	c.awaitEntries(n)
}

func TestReloadResizesTheStore(t *testing.T) {
	onBothStores(t, config{storeWith: "max_size 16MiB"}, func(t *testing.T, c *caddy, _ *origin) {
		c.fill(30)
		c.cfg.storeWith = "max_size 1MiB"
		c.reload()
		eventually(t, "the store to shrink", func() bool { return c.metric("store_bytes") <= 1<<20 })
		c.get("/page/29").hit()
		c.get("/page/0").miss()

		c.cfg.storeWith = "max_size 16MiB\neviction tinylfu"
		c.reload()
		c.fill(30)
		c.get("/page/1").hit()
	})
}

func TestFailedReloadChangesNothing(t *testing.T) {
	onBothStores(t, config{storeWith: "max_size 16MiB"}, func(t *testing.T, c *caddy, _ *origin) {
		c.fill(30)
		for stage, fault := range map[string]string{
			"adapting":     "http://bad.test:$PORT {\nrespcache {\nno_such_option\n}\n}",
			"provisioning": "http://bad.test:$PORT {\nrespcache\n@bad path_regexp (\nrespond @bad 200\n}",
			"starting":     "http://$ORIGIN {\nrespcache\n}", // that port is taken
		} {
			bad := c.cfg
			bad.storeWith, bad.sites = "max_size 1MiB", fault
			if r := c.load(bad); r.code == 200 && !strings.Contains(r.text, `"error"`) {
				t.Fatalf("a config that fails in %s was accepted: %s", stage, r.text)
			}
			for _, path := range numbered("/page/%d", 30) {
				c.get(path).hit()
			}
		}
		c.purge(`{"url": "$SITE/page/0"}`)
		c.warm("/page/0")
	})
}

func TestRestart(t *testing.T) {
	onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
		o.on("/varies", echo("X-Lang", isFresh, "Vary: X-Lang", "Cache-Tag: t"))
		o.on("/freshened", expired("page", `ETag: "1"`), notModified(`ETag: "1"`, "X-Version: 2"), fresh("page"))
		c.warm("/varies", "X-Lang: en")
		c.warm("/varies", "X-Lang: fr")
		c.get("/freshened").miss()
		c.awaitEntries(3)
		c.awaitHit("/freshened")
		c.restart()

		if c.cfg.store == "memory" {
			c.get("/varies", "X-Lang: en").miss()
			return
		}
		c.get("/varies", "X-Lang: fr").hit().body("fr")
		c.get("/freshened").hit().body("page").header("X-Version", "2")
		c.purge(`{"tag": "t"}`)
		c.get("/varies", "X-Lang: en").miss().body("en")
	})
}

func TestPurgeReachesADiskStoreThatIsOutOfTheConfig(t *testing.T) {
	t.Parallel()
	c := startCaddy(t, newOrigin(t), config{store: "disk"})
	c.warm("/a")
	c.awaitEntries(1)
	c.cfg.store = "memory"
	c.reload()
	c.purge(`{"url": "$SITE/a"}`)
	c.cfg.store = "disk"
	c.reload()
	c.get("/a").miss()
}

func TestOneProcessOwnsADirectory(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	owner := startCaddy(t, o, config{store: "disk"})
	owner.warm("/a")

	second := newCaddy(t, o, config{cache: fmt.Sprintf("storage disk %q", owner.path("store"))})
	if second.tryStart() {
		t.Fatal("a second process started on the same directory")
	}
	second.awaitLog(owner.path("store"), "another process")
	owner.get("/a").hit()

	owner.kill()
	second.start()
	second.warm("/b")
}

func TestValidateTouchesNothing(t *testing.T) {
	t.Parallel()
	c := newCaddy(t, newOrigin(t), config{store: "disk"})
	validate := func(cfg config) {
		t.Helper()
		writeFile(t, c.path("next.caddyfile"), c.expand(cfg.caddyfile()))
		if out := c.run("validate", "--config", "next.caddyfile"); out.code != 0 {
			t.Fatalf("caddy validate: %+v", out)
		}
	}
	validate(c.cfg)
	if _, err := os.Stat(c.path("store")); err == nil {
		t.Fatal("caddy validate made the store's directory")
	}

	c.start()
	c.fill(20)
	before := c.storeFiles()
	validate(config{store: "disk", storeWith: "max_size 1MiB"})
	unchanged := func(a, b fs.FileInfo) bool { return a.Size() == b.Size() && a.ModTime().Equal(b.ModTime()) }
	if !maps.EqualFunc(before, c.storeFiles(), unchanged) {
		t.Error("caddy validate changed the files of a live store")
	}
	c.get("/page/0").hit()
}

func TestDiskStoreKeepsToItsOwnFiles(t *testing.T) {
	t.Parallel()
	c := newCaddy(t, newOrigin(t), config{store: "disk"})
	others := map[string]bool{}
	for _, name := range []string{"notes.txt", "tmp/upload.tmp", "00/photo.jpg", "ab/cd/thesis"} {
		others[c.path("store/"+name)] = true
		writeFile(t, c.path("store/"+name), "precious")
	}
	c.start()
	c.fill(3)
	for path, info := range c.storeFiles() {
		if !others[path] && info.Mode().Perm()&0o077 != 0 && runtime.GOOS != "windows" {
			t.Errorf("%s has mode %v, want it private", path, info.Mode())
		}
	}
	c.purge(`{"all": true}`)
	c.restart()
	c.warm("/page/0")
	c.stop()
	for path := range others {
		if content, err := os.ReadFile(path); err != nil || string(content) != "precious" {
			t.Errorf("%s now holds %q, %v", path, content, err)
		}
	}
}

func TestDirectoryDeletedWhileRunning(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	o.on("*", fresh(prose+"{path}"))
	c := startCaddy(t, o, config{store: "disk", storeWith: "memory 0"})
	c.warm("/before")
	c.awaitEntries(1)
	eventually(t, "the directory to go", func() bool { return os.RemoveAll(c.path("store")) == nil })

	c.get("/before").status(200).body(prose + "/before")
	for _, path := range []string{"/kept", "/purged"} {
		eventually(t, "the store to recover", func() bool {
			c.get(path).status(200).body(prose + path)
			return strings.Contains(fmt.Sprint(c.listEntries()), path)
		})
	}
	c.purge(`{"url": "$SITE/purged"}`)
	c.kill()
	c.start()
	c.get("/purged").miss()
	c.get("/kept").status(200).body(prose + "/kept")
}

func TestStartWithAJournalThatCannotBeWritten(t *testing.T) {
	t.Parallel()
	c := startCaddy(t, newOrigin(t), config{store: "disk"})
	c.warm("/kept")
	c.warm("/purged")
	c.awaitEntries(2)
	c.purge(`{"url": "$SITE/purged"}`)
	c.kill()

	// This stops even root from writing a new journal.
	obstacle := filepath.Join(c.path("store"), "purge.journal.new")
	if err := os.MkdirAll(filepath.Join(obstacle, "child"), 0o700); err != nil {
		t.Fatal(err)
	}
	c.start()
	c.restart()
	c.get("/kept").hit()
	c.get("/purged").miss()

	if err := os.RemoveAll(obstacle); err != nil {
		t.Fatal(err)
	}
	c.purge(`{"url": "$SITE/kept"}`)
	c.kill()
	c.start()
	c.get("/kept").miss()
}
