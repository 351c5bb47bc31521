package caddytest

import (
	"context"
	"fmt"
	"strings"
	"testing"
)

func TestExplainGivesAdviceThatCures(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	c := startCaddy(t, o, config{cache: "default_ttl 1m"})
	cases := []struct{ path, query, field, origin, name, line string }{
		{"/tracker", "", "Cookie: lang=en; _ga=hidden#", "Vary: Cookie", `cookie "_ga"`, "ignore_tracking"},
		{"/cookie", "", "Cookie: ab=hidden#", "Vary: Cookie", `cookie "ab"`, "ignore_cookie ab"},
		{"/query", "?page=1&ref=hidden#", "X-A: 1", "X-A: 1", `parameter "ref"`, "ignore_query ref"},
		{"/field", "", "User-Agent: hidden#", "Vary: User-Agent", `field "User-Agent"`, "request_header -User-Agent"},
		{"/session", "", "Cookie: PHPSESSID=hidden#", "Vary: Cookie", `cookie "PHPSESSID"`, "bypass header Cookie *PHPSESSID=*"},
		{"/refused", "", "Cookie: seen=hidden#", "", `cookie "seen" kept 64 responses`, "ignore_cookie seen"},
	}
	visit := func(target, field string, i int) *response {
		number := strings.NewReplacer("#", fmt.Sprint(i))
		return c.get(number.Replace(target), number.Replace(field))
	}
	for _, tc := range cases {
		if o.on(tc.path, fresh("x", tc.origin)); tc.origin == "" {
			o.on(tc.path, answer(200, "x"))
		}
		for i := range 64 {
			visit(tc.path+tc.query, tc.field, i).miss()
		}
		eventually(t, "the fills to be committed", func() bool { return c.metric("fetches_in_flight") == 0 })
		out := commandWant(t, commandRun(c, "", "explain", c.base+tc.path), 0, tc.name, "Caddyfile  "+tc.line+"\n").stdout
		if strings.Count(out, "\n") > 12 || strings.Count(out, "Problem") != 1 || strings.Contains(out, "hidden") {
			t.Errorf("want a few lines, one problem and no value:\n%s", out)
		}
		if tc.path == "/tracker" && !strings.Contains(out, "64 (64 fresh)") {
			t.Errorf("the variants are not counted:\n%s", out)
		}
	}
	if out := commandWant(t, commandRun(c, "", "stats", "--json"), 0, "ignore_query ref", "PHPSESSID").stdout; strings.Contains(out, "hidden") {
		t.Errorf("stats has a value:\n%s", out)
	}

	c = startCaddy(t, o, config{
		cache: fmt.Sprintf("default_ttl 1m\n%s\nkey {\n%s\n%s\n%s\n%s\n}", cases[4].line, cases[0].line, cases[1].line, cases[2].line, cases[5].line),
		site:  cases[3].line + "\nrespcache\nreverse_proxy $ORIGIN",
	})
	for _, tc := range cases {
		if visit(tc.path+tc.query, tc.field, 0); tc.path == "/session" {
			visit(tc.path, tc.field, 1).bypass()
		} else {
			visit(tc.path+tc.query, tc.field, 1).hit()
		}
	}
}

func TestDashboardShowsAdviceAndStaleness(t *testing.T) {
	t.Parallel()
	chromium := need(t, "chromium", "chromium-browser", "google-chrome")
	o := newOrigin(t)
	c := startCaddy(t, o, config{cache: "stale_if_error 1h"})
	o.on("/a", fresh("x", "Vary: Cookie"))
	for i := range 10 {
		c.get("/a", fmt.Sprint("Cookie: _ga=", i)).miss()
		c.get(fmt.Sprint("/b?%3Cimg%20src%3Dx%3E%1B=", i)).miss()
	}
	o.on("/down", expired("x"), answer(500, ""))
	c.get("/down").miss()
	c.awaitEntries(21)
	c.get("/down").stale()
	commandWant(t, commandRun(c, "", "stats"), 0, "SERVED STALE", "stale-if-error", `"<img src=x>\x1b"`)
	commandWant(t, commandRun(c, "", "entries"), 0, "/down: The origin failed")
	commandWant(t, commandRun(c, "", "explain", c.base+"/down"), 0, "Note       The origin failed")

	ui := spawn(t, caddyCommand(context.Background(), c.dir, "respcache", "ui", "--address", c.adminAddr))
	d := openDashboardTab(t, chromium)
	must(t, d.Navigate(dashboardAwait(t, ui, `http://127\.0\.0\.1:\d+/#token=\w+`)))
	d.shows("#advice code", "ignore_tracking")
	d.shows("#advice", `"<img src=x>\x1b"`)
	d.shows("#stale", "1 stale-if-error")
	d.fill("#search [name=prefix]", "/down")
	d.click("#search button")
	d.shows("#entries", "The origin failed")
	d.fill("#explain input", c.base+"/a")
	d.click("#explain button")
	d.shows("#explanation code", "ignore_tracking")
	d.shows("#explanation summary", "10 variants")
	if got := d.eval(`[document.querySelectorAll("main img").length, /NaN|undefined/.test(document.body.innerHTML)]`); got != "0,false" {
		t.Errorf("a name became markup, or a value is missing: %s", got)
	}
}
