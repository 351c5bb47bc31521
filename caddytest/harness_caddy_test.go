package caddytest

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// config describes a Caddyfile. Its zero value is a cache in front of the
// origin. In every field these are replaced:
//
//	$ORIGIN  the origin's host:port
//	$PORT    the site's port; $PORT2 is a spare one
//	$ADMIN   the admin endpoint's host:port
//	$DIR     a temporary directory, and Caddy's working directory
//	$SAFE    the global options that keep a test on loopback
type config struct {
	site      string   // directives of the site, which answers for every host name
	cache     string   // lines of the global respcache option: defaults for every directive
	store     string   // "memory", "disk" (in $DIR/store), or empty to leave it unsaid
	storeWith string   // lines of that storage block
	global    string   // further global options
	sites     string   // further site blocks
	whole     string   // a whole Caddyfile, used instead of all the above
	env       []string // KEY=value
}

const safeOptions = `admin $ADMIN
	default_bind 127.0.0.1
	skip_install_trust
	local_certs
	auto_https disable_redirects
	persist_config off`

const listenerWrapper = "servers {\nlistener_wrappers {\nrespcache\ntls\n}\n}"

// caddyfile returns the config's text. With RESPCACHE_TEST_LISTENER set, it has
// the listener wrapper, unless the test has server options of its own.
func (cfg config) caddyfile() string {
	text := cfg.asWritten()
	if os.Getenv("RESPCACHE_TEST_LISTENER") == "" || strings.Contains(text, "servers ") {
		return text
	}
	return strings.Replace(text, "$SAFE", "$SAFE\n"+listenerWrapper, 1)
}

func (cfg config) asWritten() string {
	if cfg.whole != "" {
		return cfg.whole
	}
	defaults := cfg.cache
	if cfg.store != "" {
		storage := map[string]string{"memory": "storage memory", "disk": `storage disk "$DIR/store"`}[cfg.store]
		if cfg.storeWith != "" {
			storage += " {\n" + cfg.storeWith + "\n}"
		}
		defaults = storage + "\n" + defaults
	}
	if defaults != "" {
		defaults = "respcache {\n" + defaults + "\n}"
	}
	site := cmp.Or(cfg.site, "respcache\nreverse_proxy $ORIGIN")
	return "{\n$SAFE\n" + cfg.global + "\n" + defaults + "\n}\nhttp://:$PORT {\n" + site + "\n}\n" + cfg.sites + "\n"
}

// caddy is a Caddy server, with a client for its site.
type caddy struct {
	client
	cfg                    config
	origin                 *origin
	dir                    string
	port, port2, adminAddr string
	runs                   []*child // one for each start, the current one last
}

// onBothStores tells a story twice, in parallel: on the memory store and on the disk store.
func onBothStores(t *testing.T, cfg config, story func(t *testing.T, c *caddy, o *origin)) {
	t.Helper()
	t.Parallel()
	for _, store := range []string{"memory", "disk"} {
		t.Run(store, func(t *testing.T) {
			t.Parallel()
			cfg, o := cfg, newOrigin(t)
			cfg.store = store
			story(t, startCaddy(t, o, cfg), o)
		})
	}
}

// newCaddy prepares a server without starting it. The origin may be nil.
func newCaddy(t *testing.T, o *origin, cfg config) *caddy {
	t.Helper()
	must(t, dependOnSources())
	c := &caddy{cfg: cfg, origin: o, dir: t.TempDir()}
	c.client = client{t: t, transport: &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 32, ExpectContinueTimeout: patience}}
	c.pickPorts()
	t.Cleanup(func() {
		log := c.log()
		checkLog(t, log)
		if t.Failed() {
			t.Logf("the end of Caddy's log:\n%s", log[max(0, len(log)-3000):])
		}
	})
	return c
}

// startCaddy runs a server until the test ends.
func startCaddy(t *testing.T, o *origin, cfg config) *caddy {
	t.Helper()
	c := newCaddy(t, o, cfg)
	c.start()
	return c
}

func (c *caddy) pickPorts() {
	c.port, c.port2, c.adminAddr = freePort(c.t), freePort(c.t), "127.0.0.1:"+freePort(c.t)
	c.base = "http://127.0.0.1:" + c.port
}

// expand replaces the variables that config lists.
func (c *caddy) expand(text string) string {
	text = strings.ReplaceAll(text, "$SAFE", safeOptions)
	if c.origin != nil {
		text = strings.ReplaceAll(text, "$ORIGIN", c.origin.addr)
	}
	return strings.NewReplacer("$PORT2", c.port2, "$PORT", c.port, "$ADMIN", c.adminAddr, "$DIR", filepath.ToSlash(c.dir)).Replace(text)
}

// path names a file in the server's directory, such as "Caddyfile" or "store".
func (c *caddy) path(name string) string { return filepath.Join(c.dir, name) }

// start runs the server on c.cfg, or runs it again after stop or kill.
func (c *caddy) start() {
	c.t.Helper()
	first := len(c.runs) == 0
	for attempt := 0; !c.tryStart(); attempt++ {
		if attempt == 3 || !strings.Contains(c.current().log.String(), "address already in use") {
			c.t.Fatalf("Caddy did not start on\n%s", c.expand(c.cfg.caddyfile()))
		}
		if first {
			c.pickPorts()
		}
	}
}

// tryStart reports whether the server came up; if not, it has exited.
func (c *caddy) tryStart() bool {
	c.t.Helper()
	writeFile(c.t, c.path("Caddyfile"), c.expand(c.cfg.caddyfile()))
	cmd := caddyCommand(context.Background(), c.dir, "run", "--config", "Caddyfile")
	for _, v := range c.cfg.env {
		cmd.Env = append(cmd.Env, c.expand(v))
	}
	p := spawn(c.t, cmd)
	c.t.Cleanup(c.hangUp) // a connection that has sent nothing delays a graceful stop
	c.runs = append(c.runs, p)
	eventually(c.t, "Caddy to start", func() bool {
		return !p.running() || strings.Contains(p.log.String(), "serving initial configuration")
	})
	return p.running()
}

func (c *caddy) current() *child { return c.runs[len(c.runs)-1] }

// stop ends the server gracefully.
func (c *caddy) stop() {
	c.t.Helper()
	c.hangUp()
	c.current().stop(c.t)
}

// kill ends the server as kill -9 does.
func (c *caddy) kill() {
	c.current().kill()
	c.hangUp()
}

func (c *caddy) restart() {
	c.t.Helper()
	c.stop()
	c.start()
}

// reload loads c.cfg, changed or not, as caddy reload --force does.
func (c *caddy) reload() {
	c.t.Helper()
	c.load(c.cfg).status(http.StatusOK)
}

// load offers the server a config and returns its answer.
func (c *caddy) load(cfg config) *response {
	c.t.Helper()
	r := c.admin("POST", "/load", c.expand(cfg.caddyfile()), "Content-Type: text/caddyfile", "Cache-Control: must-revalidate")
	c.awaitHandover()
	return r
}

// awaitHandover waits until the servers of the last config have stopped
// listening. Caddy answers a reload a moment before that, and drops the
// connections that they accept meanwhile.
func (c *caddy) awaitHandover() {
	c.t.Helper()
	adminPort := strings.TrimPrefix(c.adminAddr, "127.0.0.1:")
	eventually(c.t, "the old servers to stop listening", func() bool { return !listenedTwice(c.port, c.port2, adminPort) })
	c.hangUp()
}

// run runs a subcommand of the binary in the server's directory.
func (c *caddy) run(args ...string) outcome {
	c.t.Helper()
	return runCaddy(c.t, c.dir, "", args...)
}

// log returns what the server has printed, over all its runs.
func (c *caddy) log() string {
	var all strings.Builder
	for _, p := range c.runs {
		all.WriteString(p.log.String())
	}
	return all.String()
}

// logLines returns the lines of the log that hold all the parts.
func (c *caddy) logLines(parts ...string) []string {
	var found []string
lines:
	for line := range strings.Lines(c.log()) {
		for _, part := range parts {
			if !strings.Contains(line, part) {
				continue lines
			}
		}
		found = append(found, line)
	}
	return found
}

// awaitLog waits for a line that holds all the parts, and returns it.
func (c *caddy) awaitLog(parts ...string) string {
	c.t.Helper()
	eventually(c.t, "a log line with "+strings.Join(parts, " and "), func() bool { return len(c.logLines(parts...)) > 0 })
	return c.logLines(parts...)[0]
}

// admin sends a request to the admin endpoint.
func (c *caddy) admin(method, path, body string, headers ...string) *response {
	c.t.Helper()
	// A reload replaces the admin server, so its connections are not reused.
	return c.send(method, "http://"+c.adminAddr+path, body, append([]string{"Connection: close"}, headers...)...)
}

// purge posts a purge request, in which $SITE is the site's URL, and expects 200.
func (c *caddy) purge(body string) *response {
	c.t.Helper()
	return c.admin("POST", "/respcache/purge", strings.ReplaceAll(body, "$SITE", c.base)).status(http.StatusOK)
}

// listedEntry is an element of /respcache/entries.
type listedEntry struct {
	URL      string `json:"url"`
	State    string `json:"state"`
	Encoding string `json:"encoding"`
	Size     int64  `json:"size"`
	Held     int64  `json:"held"`
}

// listEntries returns every entry in the stores.
func (c *caddy) listEntries() []listedEntry {
	c.t.Helper()
	var all []listedEntry
	for query := ""; ; {
		var page struct {
			Entries []listedEntry `json:"entries"`
			Next    string        `json:"next_cursor"`
		}
		must(c.t, json.Unmarshal([]byte(c.admin("GET", "/respcache/entries"+query, "").status(http.StatusOK).text), &page))
		all = append(all, page.Entries...)
		if page.Next == "" {
			return all
		}
		query = "?cursor=" + page.Next
	}
}

// awaitEntries waits until at least n entries are committed, which happens
// after the client has its response.
func (c *caddy) awaitEntries(n int) {
	c.t.Helper()
	eventually(c.t, "entries to be committed", func() bool { return len(c.listEntries()) >= n })
}
