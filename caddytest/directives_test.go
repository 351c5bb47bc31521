package caddytest

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// directiveRow is a site that is served twice, with the cache and without it.
type directiveRow struct {
	name    string
	site    string   // $CACHE is where the respcache directive stands
	options string   // lines of that directive
	target  string   // default: /page
	users   userKind // how ann and bob differ from each other and from a stranger
	hits    string   // the visitors who must get a hit and a refresh
}

// userKind holds what ann and bob send. A stranger sends none of it.
type userKind struct {
	ann, bob    string // a header line each
	certificate bool
}

// visitor is one person at a row's site.
type visitor struct {
	name string
	get  func() *response // from the site with the cache
	want string           // what the site without it shows them
}

// TestDirectives checks that the cache changes nothing that a visitor sees,
// whichever of Caddy's handlers stands in front of it or behind it.
func TestDirectives(t *testing.T) {
	t.Parallel()
	rows := slices.Concat(rowsInFront, rowsBehind, responderRows)
	o := newOrigin(t)
	o.on("*", application)
	c := newCaddy(t, o, config{
		cache: "stale_while_revalidate 10m",
		sites: namedRoutes + directiveSites(rows),
		env:   []string{"OTEL_TRACES_EXPORTER=none"},
	})
	certs := c.issueCertificates()
	writeSiteFiles(c)
	c.start()

	c.row("every handler has a row or a reason", func(_ *testing.T, c *caddy, _ string) { checkHandlersAreCovered(c) })
	for i, row := range rows {
		c.row(row.name, func(_ *testing.T, c *caddy, _ string) {
			cached, plain := directiveHosts(i)
			var visitors []visitor
			for _, name := range []string{"ann", "bob", "stranger"} {
				want := row.request(c, certs, plain, name)().header("X-Cache", "")
				visitors = append(visitors, visitor{name, row.request(c, certs, cached, name), seen(want)})
			}
			// Each visitor is once the first at an empty cache.
			for first := range visitors {
				c.purge(`{"host": "` + cached + `"}`)
				row.visit(c, cached, slices.Concat(visitors[first:], visitors[:first]))
			}
		})
	}
}

func directiveHosts(row int) (cached, plain string) {
	return fmt.Sprintf("cached%d.site.test", row), fmt.Sprintf("plain%d.site.test", row)
}

func directiveSites(rows []directiveRow) string {
	var sites strings.Builder
	for i, row := range rows {
		block := "http://%s:$PORT {\n%s\n}\n"
		if row.users.certificate {
			block = "https://%s:$PORT2 {\n" + clientAuth + "%s\n}\n"
		}
		cached, plain := directiveHosts(i)
		fmt.Fprintf(&sites, block, cached, strings.ReplaceAll(row.site, "$CACHE", "respcache {\n"+row.options+"\n}"))
		fmt.Fprintf(&sites, block, plain, strings.ReplaceAll(row.site, "$CACHE", ""))
	}
	return sites.String()
}

// request returns the row's request as that visitor makes it at that host.
func (row directiveRow) request(c *caddy, certs certificates, host, name string) func() *response {
	over, headers := c.client, []string{"Host: " + host}
	if row.users.certificate {
		over = certs.client(c, host, name)
	}
	if line := map[string]string{"ann": row.users.ann, "bob": row.users.bob}[name]; line != "" {
		headers = append(headers, line)
	}
	return func() *response {
		r := over.try(c.t.Context(), "GET", cmp.Or(row.target, "/page"), "", headers...)
		if r.err != nil && strings.Contains(row.site, "abort") {
			return &response{t: r.t, request: r.request, text: "no answer"}
		}
		return r.whole()
	}
}

// visit takes the visitors through a miss and a hit, and then lets the first
// of them start a refresh.
func (row directiveRow) visit(c *caddy, host string, visitors []visitor) {
	c.t.Helper()
	step := func(v visitor, what, result string) string {
		c.t.Helper()
		r := v.get()
		if got := seen(r); got != v.want {
			c.t.Fatalf("%s's %s, with %s first (Cache-Status: %s):\n%.700s\nwithout the cache:\n%.700s",
				v.name, what, visitors[0].name, r.field("Cache-Status"), got, v.want)
		}
		if result != "" && slices.Contains(strings.Fields(row.hits), v.name) {
			r.expect(r.field("X-Cache") == result, "X-Cache: %s for %s's %s", result, v.name, what)
		}
		return r.field("X-Cache")
	}
	first := visitors[0]
	step(first, "first request", "MISS")
	for _, v := range visitors[1:] {
		step(v, "first request", "")
	}
	for _, v := range visitors {
		step(v, "second request", "HIT")
	}

	c.purge(`{"host": "` + host + `", "soft": true}`)
	step(first, "request after a soft purge", "STALE")
	for _, v := range visitors {
		eventually(c.t, v.name+"'s refresh", func() bool { return step(v, "request during a refresh", "") != "STALE" })
		step(v, "request after a refresh", "HIT")
	}
}

// seen spells all of a response that the cache must leave as it is.
func seen(r *response) string {
	r.t.Helper()
	headers := r.headers.Clone()
	for _, name := range []string{"Age", "Date", "X-Cache", "Cache-Status", "Content-Length", "Connection"} {
		headers.Del(name)
	}
	var text strings.Builder
	fmt.Fprintln(&text, r.code)
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		fmt.Fprintf(&text, "%s: %s\n", name, r.field(name))
	}
	return text.String() + "\n" + r.decoded(r.field("Content-Encoding")).text
}

// checkHandlersAreCovered compares the binary's handlers with those in the
// config that the rows made, so that a new version of Caddy can't add one unseen.
func checkHandlersAreCovered(c *caddy) {
	config := c.admin("GET", "/config/apps/http", "").status(http.StatusOK).text
	var registered []string
	for _, match := range regexp.MustCompile(`(?m)^http\.handlers\.(\w+)\s*$`).FindAllStringSubmatch(c.run("list-modules").stdout, -1) {
		name := match[1]
		registered = append(registered, name)
		hasRow, hasReason := strings.Contains(config, `"handler":"`+name+`"`), handlersWithoutARow[name] != ""
		if hasRow == hasReason {
			c.t.Errorf("the handler %s needs either a row or a reason in handlersWithoutARow; row: %t, reason: %t", name, hasRow, hasReason)
		}
	}
	for name := range handlersWithoutARow {
		if !slices.Contains(registered, name) {
			c.t.Errorf("handlersWithoutARow names %s, which caddy list-modules does not", name)
		}
	}
}
