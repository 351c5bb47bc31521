package caddytest

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"
)

func adminDecode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %.500q", err, text)
	}
	return value
}

// adminSilentRedis returns the URL of a server that never answers.
func adminSilentRedis(t *testing.T) string {
	t.Helper()
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { l.Close() })
	return "redis://" + l.Addr().String()
}

func TestAdminPurge(t *testing.T) {
	t.Parallel()
	c := startCaddy(t, newOrigin(t), config{})

	c.row("answer", func(_ *testing.T, c *caddy, path string) {
		c.warm(path)
		c.admin("POST", "/respcache/purge", "\ufeff"+`{"urls": ["`+c.base+path+`", "a.test/"], "prefix": "a.test/x", "tags": ["t"]}`+"\r\n", "Content-Type: text/plain").
			status(200).header("Content-Type", "application/json").bodyHas(`{"generation":`).
			bodyHas(`"accepted":{"urls":2,"prefixes":1,"hosts":0,"tags":1}}`)
		c.get(path).miss()
	})

	c.row("host beside a path is not purged", func(_ *testing.T, c *caddy, _ string) {
		c.warm("/blog/a", "Host: b.test")
		c.warm("/shop", "Host: b.test")
		c.purge(`{"host": "b.test", "prefix": "/blog"}`).bodyHas(`"hosts":0`)
		c.get("/blog/a", "Host: b.test").miss()
		c.get("/shop", "Host: b.test").hit()
	})

	c.row("group with a space", func(_ *testing.T, c *caddy, path string) {
		c.origin.on(path, fresh("x", `Cache-Groups: "Red shoes, large"`))
		c.warm(path)
		c.purge(`{"tag": "\"Red shoes, large\""}`)
		c.get(path).miss()
	})

	c.row("refusals apply nothing", func(_ *testing.T, c *caddy, path string) {
		c.warm(path)
		valid := `{"url": "` + c.base + path + `", `
		for _, tc := range []struct {
			rest   string
			status int
			want   string
		}{
			{`"tagz": ["a"]}`, 400, "tagz"},
			{`"prefixes": ["a.test/a", "/b"]}`, 400, `prefixes\"[1]`},
			{`"tags": []}`, 400, "tags"},
			{`"host": "a.test"}`, 400, "ambiguous"},
			{`"tags": [` + strings.Repeat(`"t",`, 9999) + `"t"]}`, 413, "10,000"},
		} {
			c.admin("POST", "/respcache/purge", valid+tc.rest).status(tc.status).bodyHas(tc.want)
		}
		c.admin("DELETE", "/respcache/purge", `{"all": true}`).status(405).header("Allow", "POST")
		c.admin("POST", "/respcache/purge?soft=true", `{"all": true}`).status(400).bodyHas("soft=true")
		c.admin("POST", "/respcache/flush", `{"all": true}`).status(404).bodyHas("/respcache/purge")
		c.get(path).hit()
	})

	c.row("413 comes before the body ends", func(t *testing.T, c *caddy, path string) {
		c.warm(path)
		chunk := `{"all": true}` + strings.Repeat(" ", 1<<20)
		for _, rest := range []string{
			"Content-Length: 10000000000\r\n\r\n",
			fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n", len(chunk), chunk),
		} {
			conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", c.adminAddr)
			must(t, err)
			defer conn.Close()
			must(t, conn.SetDeadline(time.Now().Add(patience)))
			_, err = fmt.Fprintf(conn, "POST /respcache/purge HTTP/1.1\r\nHost: %s\r\n%s", c.adminAddr, rest)
			must(t, err)
			resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
			must(t, err)
			if resp.StatusCode != http.StatusRequestEntityTooLarge {
				t.Errorf("%.30q: got %s", rest, resp.Status)
			}
		}
		c.get(path).hit()
	})
}

func TestAdminPurgeWithoutACacheIsRefused(t *testing.T) {
	t.Parallel()
	c := startCaddy(t, nil, config{site: "respond ok"})
	c.admin("POST", "/respcache/purge", `{"all": true}`).status(503).bodyHas("does not use respcache")
}

func TestAdminInspect(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	c := startCaddy(t, o, config{site: "respcache {\nkey {\ncookie plan\n}\n}\nreverse_proxy $ORIGIN"})
	o.on("/blog/a", fresh("a", "Cache-Tag: Post-1", "Vary: Cookie, Authorization"))
	o.on("/login", fresh("x", "Set-Cookie: id=s3cret"))
	c.warm("/blog/a", "Host: a.test", "Cookie: plan=s3cret", "Authorization: Bearer s3cret")
	c.warm("/blog/b?x=1&y=2", "Host: a.test")
	c.warm("/blogger", "Host: a.test")
	c.warm("/blog/c", "Host: b.test")
	c.get("/login", "Host: a.test").miss()
	c.awaitEntries(4)
	get := func(target string) *response {
		t.Helper()
		r := c.admin("GET", "/respcache/"+target, "")
		return r.expect(!strings.Contains(r.text, "s3cret"), "no cookie or credential")
	}

	get("stats").status(200).bodyHas(`"hit":4`).bodyHas(`"set-cookie":1`).bodyHas(`"kind":"memory"`).bodyHas(`"max_records":65536`)

	for query, want := range map[string]int{
		"host=&prefix=&tag=": 4, "host=A.test:443": 3, "prefix=/blog": 3, "prefix=https://a.test/blog/": 2,
		"host=b.test&prefix=/blog": 1, "tag=POST-1": 1, "tag=none": 0,
	} {
		got := 0
		for cursor := ""; ; {
			page := adminDecode[struct {
				Entries []listedEntry
				Next    string `json:"next_cursor"`
			}](t, get("entries?limit=2&"+query+"&cursor="+cursor).status(200).text)
			if got, cursor = got+len(page.Entries), page.Next; cursor == "" {
				break
			}
		}
		if got != want {
			t.Errorf("%s: %d entries, want %d", query, got, want)
		}
	}

	get("explain?url=https://A.test/blog/a").status(200).bodyHas(`"state":"fresh"`).bodyHas(`"post-1"`)
	get("explain?url=" + url.QueryEscape("a.test/blog/b?x=1&y=2")).bodyHas(`"state":"fresh"`)
	get("explain?url=a.test/login").bodyHas(`"reason":"set-cookie"`).bodyHas("strip_set_cookie")
	get("explain?url=a.test/never").status(200).bodyHas(`"entries":[]`)
	o.fetched("/never", 0)

	for target, want := range map[string]string{
		"explain": "missing", "explain?url=/a": "no host", "explain?url=a.test/?x=1&y=2": "%26",
		"entries?limit=0": "limit", "entries?limit=1001": "limit", "entries?cursor=x": "cursor", "entries?tag=a&tag=b": "twice",
		"entries?host=a.test&prefix=b.test/x": "prefix", "entries?tag=%zz": "malformed", "stats?x=1": "unknown parameter",
	} {
		get(target).status(400).bodyHas(want)
	}
	c.admin("POST", "/respcache/stats", "").status(405)
}

const adminOpenSite = "respcache {\npurge_method {\nallow 127.0.0.1\n}\n}\nreverse_proxy $ORIGIN"

func TestPurgeThatMissesTheJournalSaysSo(t *testing.T) {
	t.Parallel()
	c := startCaddy(t, newOrigin(t), config{store: "disk", site: adminOpenSite})
	c.warm("/a")
	c.awaitEntries(1)
	must(t, os.RemoveAll(c.path("store")))
	writeFile(t, c.path("store"), "a file where the directory was")
	c.admin("POST", "/respcache/purge", `{"all": true}`).status(500).bodyHas("holds in memory").bodyHas(`"generation"`)
	c.get("/a").miss()
	c.do("PURGE", "/a").status(500).bodyHas("holds in memory")
	c.awaitLog(`"respcache.purge"`, `"outcome":"not_journalled"`)
}

func TestPurgeThatOtherNodesLackIsPending(t *testing.T) {
	t.Parallel()
	c := startCaddy(t, newOrigin(t), config{site: adminOpenSite, cache: "cluster redis " + adminSilentRedis(t) + " {\nwait 20ms\n}"})
	c.admin("POST", "/respcache/purge", `{"tag": "t"}`).status(202).bodyHas(`"pending":"`).bodyHas(`"nodes":{`)
	c.do("PURGE", "/never-cached").status(202).bodyHas("applied on this node")
	c.admin("GET", "/respcache/stats", "").bodyHas(`"connected":false`)
	c.awaitLog(`"respcache.purge"`, `"outcome":"pending"`)
	commandWant(t, c.run("respcache", "purge", "--tag", "t", "--address", c.adminAddr), 3, "Purged 1 tag", "not yet on every node")
}

func TestAuditLog(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	logTo := func(file string) string {
		return "log audit {\ninclude respcache.purge\noutput file $DIR/" + file + "\n}"
	}
	c := startCaddy(t, o, config{global: logTo("first.log"), site: "respcache {\npurge_method {\ntoken s3cret\n}\n}\nreverse_proxy $ORIGIN"})
	o.on("/edit", answer(204, "", `Cache-Group-Invalidation: "news"`))
	long := `"` + strings.Repeat("x", 1000) + `"`

	story := func(file string) {
		t.Helper()
		c.purge(`{"url": "a.test/a", "tag": "t", "soft": true}`)
		c.purge(`{"tags": [` + strings.Repeat(long+",", 999) + long + `]}`)
		c.admin("POST", "/respcache/purge", `{"bad\nfield": 1}`).status(400)
		c.do("PURGE", "/a", "Authorization: Bearer s3cret", "xkey: k").status(200)
		c.do("PURGE", "/a", "Authorization: Bearer s3cret-not").status(403)
		c.do("BAN", "/", "Authorization: Bearer s3cret", "Cache-Tags: .*").status(400)
		c.do("POST", "/edit").status(204)
		want := [][]string{
			{`"via":"admin"`, `"remote_addr":"127.0.0.1:`, `"scope":["url","tag"]`, `"urls":["a.test/a"]`, `"mode":"soft"`, `"outcome":"applied"`},
			{`"selectors":1000`, `"mode":"hard"`},
			{`"via":"admin"`, `"outcome":"refused"`, `"status":400`, "unknown field"},
			{`"via":"method"`, `"client_ip":"127.0.0.1"`, `"tags":["k"]`, `"status":200`},
			{`"outcome":"refused"`, `"status":403`, "the token is wrong"},
			{`"method":"BAN"`, `"outcome":"refused"`, "Cache-Tags"},
			{`"via":"group"`, `"scope":["group"]`, `news"]`, `"uri":"/edit"`},
		}
		data, err := os.ReadFile(c.path(file))
		must(t, err)
		lines := strings.Split(strings.TrimSpace(string(data)), "\n")
		if len(lines) != len(want) || strings.Contains(string(data)+c.log(), "s3cret") {
			t.Fatalf("%s should have %d lines, and no log the token:\n%s", file, len(want), data)
		}
		for i, line := range lines {
			for _, part := range append(want[i], `"logger":"respcache.purge"`) {
				if !strings.Contains(line, part) || len(line) > 8<<10 {
					t.Errorf("line %d of %s lacks %s, or is too long: %.2000s", i+1, file, part, line)
				}
			}
		}
	}
	story("first.log")

	c.cfg.global = logTo("second.log")
	// An admin server that is being replaced can still take a connection, and drop it.
	replaced := func(n int) {
		eventually(t, "the old admin server to stop", func() bool { return len(c.logLines("stopped previous server")) >= n })
	}
	c.reload()
	replaced(1)
	// A reload that fails late has opened a log, which must not be the one in use.
	c.load(config{global: logTo("failed.log"), site: "respcache {\npurge_method {\ntoken {env.RESPCACHE_UNSET}\n}\n}"}).
		status(400).bodyHas("token is empty")
	replaced(2)
	story("second.log")
}
