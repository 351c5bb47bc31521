package caddytest

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
)

// TestConfigsThatHideWhoIsAsking has Ann and then Bob ask for a page that names
// its visitor, under configs in which the cache can't see that at first sight.
func TestConfigsThatHideWhoIsAsking(t *testing.T) {
	t.Parallel()
	const proxy, minute = "respcache\nreverse_proxy $ORIGIN", "Cache-Control: max-age=60"
	rows := []struct {
		name, site string
		says       []string
		shared     bool
	}{
		{"the origin's private under CDN-Cache-Control in front", "header CDN-Cache-Control max-age=600\n" + proxy, []string{"Cache-Control: private"}, false},
		{"the origin's no-store under it", "header CDN-Cache-Control max-age=600\n" + proxy, []string{"Cache-Control: no-store"}, false},
		{"private in front of the origin's CDN-Cache-Control", "header >Cache-Control private\n" + proxy, []string{"CDN-Cache-Control: max-age=60"}, false},
		{"a lifetime in front of a silent origin", "header Cache-Control max-age=60\n" + proxy, nil, false},
		{"a cookie that is read and then removed",
			"vars who {cookie.who}\nrequest_header -Cookie\n" + proxy + " {\nheader_up X-Customer {vars.who}\n}", []string{minute}, false},
		{"a cookie whose name ends like one of the key",
			"@ann header Cookie *who=ann*\nrespcache {\nkey {\ncookie ho\n}\n}\nreverse_proxy @ann $ORIGIN\nreverse_proxy $ORIGIN", []string{minute}, false},
		{"a name derived from the address",
			"map {client_ip} {name} {\ndefault guest\n}\n" + proxy + " {\nheader_up X-Staff {name}\n}", []string{minute}, false},
		{"a nonce for each request",
			"header Content-Security-Policy \"script-src 'nonce-{http.request.uuid}'\"\n" + proxy + " {\nheader_up X-Nonce {http.request.uuid}\n}", []string{minute}, false},
		{"a second upstream after handle_response",
			proxy + " {\nhandle_response {\nreverse_proxy $ORIGIN\n}\n}", []string{isFresh}, false},

		{"an error page with a template",
			proxy + " {\n@e status 5xx\nhandle_response @e {\ntemplates\nrespond \"<style>p{margin:0.5em}</style>{client_ip}\" 502\n}\n}", []string{minute, isText}, true},
		{"an address rule on another path",
			"@admin {\npath /admin/*\nnot remote_ip 10.0.0.0/8\n}\nroute {\nrespcache\nhandle @admin {\nrespond 403\n}\nhandle {\nreverse_proxy $ORIGIN\n}\n}", []string{minute}, true},
		{"a branch for those who bypass",
			"@in header Cookie *session=*\nroute {\nrespcache {\nbypass @in\n}\nhandle @in {\nrespond in\n}\nhandle {\nreverse_proxy $ORIGIN\n}\n}", []string{minute}, true},
		{"the protocol sent upstream", proxy + " {\nheader_up X-Forwarded-Protocol {http.request.proto}\n}", []string{minute}, true},
	}
	var sites strings.Builder
	for i, row := range rows {
		fmt.Fprintf(&sites, "http://site%d.test:$PORT {\n%s\n}\n", i, row.site)
	}
	o := newOrigin(t)
	c := startCaddy(t, o, config{sites: sites.String()})
	for i, row := range rows {
		c.row(row.name, func(_ *testing.T, c *caddy, path string) {
			o.on(path, func(w http.ResponseWriter, r *http.Request) {
				answer(200, r.Header.Get("Cookie")+r.Header.Get("X-Customer"), row.says...)(w, r)
			})
			host := fmt.Sprintf("Host: site%d.test", i)
			c.get(path, host, "Cookie: who=ann").miss().bodyHas("ann")
			if bob := c.get(path, host, "Cookie: who=bob"); row.shared {
				bob.hit()
			} else {
				bob.miss().bodyHas("bob")
			}
		})
	}
}
