package caddytest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/proto"
)

// dashboardAwait returns the first match of a pattern in what a program prints.
func dashboardAwait(t *testing.T, p *child, pattern string) (found string) {
	t.Helper()
	re := regexp.MustCompile("(" + pattern + ")\n")
	eventually(t, pattern, func() bool {
		if m := re.FindStringSubmatch(p.log.String()); m != nil {
			found = m[1]
		} else if !p.running() {
			t.Fatalf("%s exited:\n%s", p.cmd.Path, p.log.String())
		}
		return found != ""
	})
	return found
}

// dashboardTab is a tab of a headless Chromium that can reach only loopback.
type dashboardTab struct {
	t *testing.T
	*rod.Page
	// browser holds what Chromium prints, the page's console included.
	browser *child
}

func openDashboardTab(t *testing.T, chromium string) dashboardTab {
	t.Helper()
	// Not t.TempDir: Chromium's helpers may still write there as it is removed.
	profile, err := os.MkdirTemp("", "chromium")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(profile) })
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-dev-shm-usage",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--enable-logging=stderr", "--remote-debugging-port=0", "--user-data-dir=" + profile,
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // Chromium won't start as root with it.
	}
	p := spawn(t, exec.CommandContext(context.Background(), chromium, append(args, "about:blank")...))
	ctx, cancel := context.WithTimeout(t.Context(), 4*patience)
	t.Cleanup(cancel)
	browser := rod.New().Context(ctx).ControlURL(dashboardAwait(t, p, `ws://\S+`))
	must(t, browser.Connect())
	page, err := browser.Page(proto.TargetCreateTarget{})
	must(t, err)
	return dashboardTab{t, page, p}
}

func (d dashboardTab) eval(expression string) string {
	d.t.Helper()
	result, err := d.Eval("() => String(" + expression + ")")
	must(d.t, err)
	return result.Value.Str()
}

// shows waits until the element's visible text holds part.
func (d dashboardTab) shows(selector, part string) {
	d.t.Helper()
	eventually(d.t, fmt.Sprintf("%s to show %q", selector, part), func() bool {
		result, err := d.Eval(`(s) => document.querySelector(s)?.checkVisibility() ? document.querySelector(s).innerText : ""`, selector)
		return err == nil && strings.Contains(result.Value.Str(), part)
	})
}

func (d dashboardTab) click(selector string) {
	d.t.Helper()
	element, err := d.Element(selector)
	must(d.t, err)
	must(d.t, element.Click(proto.InputMouseButtonLeft, 1))
}

func (d dashboardTab) fill(selector, text string) {
	d.t.Helper()
	element, err := d.Element(selector)
	must(d.t, err)
	must(d.t, element.SelectAllText())
	must(d.t, element.Input(text))
}

func TestDashboard(t *testing.T) {
	t.Parallel()
	chromium := need(t, "chromium", "chromium-browser", "google-chrome")
	o := newOrigin(t)
	c := startCaddy(t, o, config{})
	const hostileTag = `"><img/src=x/onerror=window.owned=1>`
	o.on("/hostile", fresh("x", "Cache-Tag: "+hostileTag+" \u202eabc"))
	o.on("/login", fresh("x", "Set-Cookie: id=1"))
	const hostileURL = "/hostile?q=<script>window.owned=1</script>"
	c.warm(hostileURL)
	for i := range 11 {
		c.warm(fmt.Sprint("/page/", i))
	}
	c.get("/login").miss()
	c.awaitEntries(12)

	ui := spawn(t, caddyCommand(context.Background(), c.dir, "respcache", "ui", "--address", c.adminAddr))
	link := dashboardAwait(t, ui, `http://127\.0\.0\.1:\d+/#token=\w+`)
	base, token, _ := strings.Cut(link, "#token=")
	c.get(base+"config/", "Authorization: Bearer "+token).status(404)
	c.send("POST", base+"respcache/purge", `{"all": true}`, "Authorization: Bearer "+token, "Origin: "+c.base).status(403)

	d := openDashboardTab(t, chromium)
	must(t, d.Navigate(base))
	d.shows("#alert", "open the whole link")
	must(t, d.Navigate("about:blank"))
	must(t, d.Navigate(link))
	d.shows("#ratio-note", "48.0% since Caddy started")
	d.shows("#stores", "12 entries")
	d.click("#reasons summary")
	d.shows("#reasons", "strip_set_cookie")
	if got := d.eval("location.href"); got != base {
		t.Errorf("the address bar has %s", got)
	}
	eventually(t, "the charts to show traffic", func() bool {
		c.get("/page/0").hit()
		return d.eval(`document.querySelectorAll("#ratio-chart .trace, #rate-chart .band").length > 4`) == "true"
	})

	d.shows("#page-note", "Page 1, 10 entries")
	d.click("#next")
	d.shows("#page-note", "Page 2, 2 entries")
	d.fill("#search [name=prefix]", "/hostile")
	d.click("#search button")
	d.shows("#page-note", "Page 1, 1 entry")
	d.shows("#entries", hostileTag)
	d.shows("#entries", `\u{202e}abc`)
	d.click("#entries .url")
	d.shows("#explanation", "Cached, and fresh")
	d.shows("#explanation", "%3Cscript%3E")
	d.fill("#explain input", "<img src=x onerror=window.owned=1>")
	d.click("#explain button")
	d.shows("#explanation .bad", "<img src=x onerror=window.owned=1>")
	d.fill("#explain input", c.base+"/login")
	d.click("#explain button")
	d.shows("#explanation", "sets a cookie")

	d.click("#purge [value=tags]")
	d.fill("#purge textarea", hostileTag+"\n")
	d.click("#purge button")
	d.shows("#purge-result", "Purged 1 tag")
	c.get(hostileURL).miss()

	d.click("#purge [value=all]")
	d.click("#purge button")
	d.shows("#confirm", "Purge everything?")
	d.click("#confirm-no")
	c.get("/page/1").hit()
	d.click("#purge button")
	d.click("#confirm-yes")
	d.shows("#purge-result", "Purged everything")
	c.get("/page/1").miss()

	if got := d.eval(`[window.owned, document.querySelectorAll("main img, main script").length]`); got != ",0" {
		t.Errorf("a stranger's text became markup: %s", got)
	}
	if got := d.eval(`/NaN|undefined/.test(document.body.innerHTML)`); got != "false" {
		t.Error("the page shows a value that the admin API does not give")
	}
	if _, written, found := strings.Cut(d.browser.log.String(), ":CONSOLE"); found {
		t.Errorf("the page wrote to the console:\n%s", written)
	}
	backgrounds := map[string]bool{}
	for _, theme := range []string{"light", "dark"} {
		must(t, proto.EmulationSetEmulatedMedia{Features: []*proto.EmulationMediaFeature{{Name: "prefers-color-scheme", Value: theme}}}.Call(d))
		backgrounds[d.eval("getComputedStyle(document.body).backgroundColor")] = true
	}
	if len(backgrounds) != 2 {
		t.Errorf("both themes have the background %v", backgrounds)
	}

	c.stop()
	d.shows("#alert", "check that Caddy runs")
	if ui.stop(t); ui.cmd.ProcessState.ExitCode() != 0 {
		t.Errorf("after an interrupt, ui ended with %v:\n%s", ui.cmd.ProcessState, ui.log.String())
	}
	checkLog(t, ui.log.String())
}
