package caddytest

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
)

// commandWant checks a command's exit code, and that it printed the parts.
func commandWant(t *testing.T, got outcome, code int, parts ...string) outcome {
	t.Helper()
	for _, part := range append(parts, "") {
		if got.code != code || !strings.Contains(got.stdout+got.stderr, part) {
			t.Fatalf("want exit code %d and %q; got %d\nstdout: %.2000s\nstderr: %.2000s", code, part, got.code, got.stdout, got.stderr)
		}
	}
	return got
}

func commandRun(c *caddy, stdin string, args ...string) outcome {
	c.t.Helper()
	return runCaddy(c.t, c.dir, stdin, append(append([]string{"respcache"}, args...), "--address", c.adminAddr)...)
}

func TestPurgeCommand(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	c := startCaddy(t, o, config{})

	c.row("selectors", func(t *testing.T, c *caddy, path string) {
		o.on(path+"/tagged", fresh("x", "Cache-Tag: t"))
		gone := []string{path + "?a=1,2", path + "/dir/a", path + "/tagged"}
		for _, target := range append(gone, path) {
			c.warm(target)
		}
		c.warm(path, "Host: b.test")
		commandWant(t, c.run("respcache", "purge", "--config", "Caddyfile", "--url", c.base+gone[0], "--prefix", c.base+path+"/dir", "--tag", "t", "--tag", "u", "--host", "b.test"),
			0, "Purged 1 URL, 1 prefix, 1 host, 2 tags")
		for _, target := range gone {
			c.get(target).miss()
		}
		c.get(path, "Host: b.test").miss()
		c.get(path).hit()
		commandWant(t, commandRun(c, "", "purge", "--all", "--soft", "--json"), 0, `"all": true`)
		c.awaitLog(`"scope":["all"]`, `"mode":"soft"`)
	})

	c.row("a long UTF-16 list", func(t *testing.T, c *caddy, path string) {
		c.warm(path + "/caf%C3%A9")
		var text strings.Builder
		for i := range 10_000 {
			fmt.Fprintf(&text, "a.test/%d\r\n", i)
		}
		var data []byte
		for _, unit := range utf16.Encode([]rune("\ufeff" + text.String() + "\r\n  " + c.base + path + "/café \r\n")) {
			data = binary.LittleEndian.AppendUint16(data, unit)
		}
		writeFile(t, c.path("urls.txt"), string(data))
		if got := commandWant(t, commandRun(c, "", "purge", "--from-file", "urls.txt"), 0, "Purged 10,001 URLs"); got.stderr != "" {
			t.Errorf("progress off a terminal: %q", got.stderr)
		}
		c.get(path + "/caf%C3%A9").miss()
	})

	c.row("a bad line stops everything", func(t *testing.T, c *caddy, path string) {
		c.warm(path)
		list := strings.Repeat(c.base+path+"\n", 10_001) + "/no-host\n"
		commandWant(t, commandRun(c, list, "purge", "--from-file", "-"), 2, "line 10002", "nothing was purged")
		commandWant(t, commandRun(c, "", "purge", "--all", "--hard"), 2, "unknown flag")
		c.get(path).hit()
	})

	c.stop()
	commandWant(t, commandRun(c, "", "purge", "--all"), 1, "check that Caddy runs")
}

func TestInspectCommands(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	c := startCaddy(t, o, config{})
	o.on("/a", fresh("hello", "Cache-Tag: news \u009b2J\u202e"))
	o.on("/private", answer(200, "x", "Cache-Control: private"))
	c.warm("/a")
	c.warm("/b")
	c.get("/private").miss()
	c.awaitEntries(2)
	run := func(args string, parts ...string) outcome {
		t.Helper()
		got := commandWant(t, commandRun(c, "", strings.Fields(args)...), 0, parts...)
		if strings.ContainsAny(got.stdout, "\u009b\u202e") {
			t.Errorf("%s printed a control character: %q", args, got.stdout)
		}
		return got
	}

	run("stats", "hit     2", "private     1", "memory", "40.0%")
	run("entries --tag news", "fresh  200     5 B", `\u009b2j\u202e`, "127.0.0.1/a")
	run("explain "+c.base+"/private", "Not cached (private)", "max-age")
	x := adminDecode[struct{ Entries []struct{ Tags []string } }](t, run("explain --json "+c.base+"/a").stdout)
	if len(x.Entries) != 1 || strings.Join(x.Entries[0].Tags, " ") != "news \u009b2j\u202e" {
		t.Errorf("explain --json gave %q", x)
	}
	commandWant(t, commandRun(c, "", "explain", "/a"), 2, "no host")
}

func TestCommandReachesAUnixSocket(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "sock")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	options := strings.Replace(safeOptions, "$ADMIN", "unix/"+filepath.ToSlash(dir)+"/admin|0600", 1)
	c := startCaddy(t, newOrigin(t), config{whole: "{\n" + options + "\n}\nhttp://:$PORT {\nrespcache\nreverse_proxy $ORIGIN\n}"})
	c.warm("/a")
	commandWant(t, c.run("respcache", "purge", "--all", "--config", "Caddyfile"), 0, "Purged everything")
	c.get("/a").miss()
}
