package respcache

import (
	"strings"
	"testing"

	"github.com/respcache/respcache/internal/routes"
)

func configWarnings(t *testing.T, site string) (all []routes.Warning) {
	t.Helper()
	text := strings.NewReplacer(
		"PROXY", "reverse_proxy localhost:9000",
		"AUTH", "basic_auth {|alice $2a$04$abcdefghijklmnopqrstuv|}",
	).Replace("&(cached) {|route {|respcache|PROXY|}|}|:8080 {|@mobile header User-Agent *Mobile*|@outside not remote_ip 192.0.2.0/24|" + site + "|}")
	app := configProvision(t, configLines(text))
	for _, found := range app.analyse() {
		all = append(all, found.Warnings...)
	}
	return all
}

func TestWarnings(t *testing.T) {
	for _, c := range []struct{ site, message, cause string }{
		{"respcache|handle {|PROXY|}", routes.WarnUnreachable, ""},
		{"respcache|handle /api/* {|PROXY|}|handle {|file_server|}", routes.WarnUnreachable, ""},
		{"respcache|handle /* {|route {|php_fastcgi localhost:9000|file_server|}|}", routes.WarnUnreachable, ""},
		{"respcache|respond hello", routes.WarnUnreachable, ""},
		{"route {|PROXY|respcache|}", routes.WarnUnreachable, ""},
		{"respcache|handle /api/* {|PROXY|}", routes.WarnNoOrigin, ""},
		{"handle /a {|respcache|}|handle {|PROXY|}", routes.WarnNoOrigin, ""},
		{"handle_errors {|respcache|PROXY|}", routes.WarnInErrors, ""},
		{"route {|respcache|AUTH|PROXY|}", routes.WarnAuthAfter, "authentication"},
		{"route {|respcache|forward_auth localhost:9001 {|uri /check|}|PROXY|}", routes.WarnAuthAfter, "reverse_proxy"},
		{"route {|respcache|respond @outside 403|PROXY|}", routes.WarnDenyAfter, "static_response"},
		{"route {|respcache|abort @outside|PROXY|}", routes.WarnDenyAfter, ""},
		{"route {|respcache|error /admin/* 401|PROXY|}", routes.WarnDenyAfter, "error"},
		{"handle {|respcache|}|respond @outside 403|PROXY", routes.WarnDenyAfter, ""},
		{"respcache|reverse_proxy @mobile localhost:9001|PROXY", routes.WarnSplitAfter, "header User-Agent"},
		{"respcache|file_server @outside|file_server", routes.WarnSplitAfter, "remote_ip"},
		{"route {|respcache|rewrite @mobile /m{uri}|PROXY|}", routes.WarnSplitAfter, "rewrite depends on"},
		{"route {|respcache|handle @mobile {|PROXY|}|handle {|file_server|}|}", routes.WarnSplitAfter, "User-Agent"},
		{"@b `{cookie.beta} == '1'`|respcache|reverse_proxy @b localhost:9001|PROXY", routes.WarnSplitAfter, "cookie beta"},
		{"@b `client_ip('192.0.2.1')`|respcache|reverse_proxy @b localhost:9001|PROXY", routes.WarnSplitAfter, "client_ip"},
		{"@b vars {header.x-beta} 1|respcache|reverse_proxy @b localhost:9001|PROXY", routes.WarnSplitAfter, "header X-Beta"},
		{"@b query utm_x=1|respcache {|key {|ignore_query utm_*|}|}|reverse_proxy @b localhost:9001|PROXY", routes.WarnSplitAfter, "utm_x"},
		{"handle @mobile {|invoke cached|}|handle {|invoke cached|}", routes.WarnSplitInvoke, "header User-Agent"},
		{"respcache|PROXY {|header_up X-User {http.auth.user.id}|}", routes.WarnHeaderUp, "X-User carries {http.auth.user.id}"},
		{"respcache|PROXY {|header_up +X-Lang {cookie.lang}|}", routes.WarnHeaderUp, "X-Lang carries cookie lang"},
		{"respcache|PROXY {|header_up X-Country {geo.country}|}", routes.WarnHeaderUp, "{geo.country}"},
		{"respcache {|max_object_size 300MiB|}|PROXY", warnObjectSize, `the memory store "default" holds 256MiB`},
		{"respcache {|storage disk /unused {|max_size 1MiB|}|}|PROXY", warnObjectSize, "max_object_size is 8MiB"},
		{"PROXY {|handle_response {|respcache|file_server|}|}", routes.WarnNoIdentity, ""},
	} {
		got := configWarnings(t, c.site)
		if len(got) != 1 || got[0].Message != c.message || !strings.Contains(got[0].Cause, c.cause) {
			t.Errorf("%s\ngot  %+v\nwant %q for %q", c.site, got, c.message, c.cause)
		}
	}
}

func TestSoundConfigsGetNoWarning(t *testing.T) {
	for _, site := range []string{
		"respcache|PROXY",
		"respcache|PROXY {|header_up X-Real-IP {remote_host}|header_up Host {upstream_hostport}|header_up X-Key {env.KEY}|header_up X-Path {path}|header_up X-A {header.X-A}|}",
		"respcache {|key {|cookie lang|}|}|PROXY {|header_up X-Lang {cookie.lang}|}",
		"request_header X-Lang {cookie.lang}|respcache|PROXY",
		"respcache|AUTH|respond @outside 403|encode gzip|PROXY",
		"respcache|forward_auth localhost:9001 {|uri /check|}|PROXY",
		"respcache|root /srv|php_fastcgi localhost:9000|file_server",
		"respcache|reverse_proxy /api/* localhost:9001|file_server",
		"respcache|handle /health {|respond ok|}|PROXY",
		"respcache|handle /static/* {|header X-A b|}|handle {|PROXY|}|file_server",
		"respcache {|purge_method {|allow ::1|}|}",
		"handle @mobile {|respcache|PROXY|}|handle {|respcache|file_server|}",
		"handle /pub/* {|respcache|PROXY|}|handle {|AUTH|PROXY|}",
		"route {|respcache /pub/*|basic_auth /admin/* {|alice $2a$04$abcdefghijklmnopqrstuv|}|PROXY|}",
		"route {|respcache|reverse_proxy /api/* localhost:9001|respond 403|}",
		"route {|respcache|header @mobile X-A b|PROXY|AUTH|}",
		"respcache @mobile|reverse_proxy @mobile localhost:9001|PROXY",
		"@desktop not header User-Agent *Mobile*|respcache @desktop|reverse_proxy @mobile localhost:9001|PROXY",
		"respcache {|bypass @mobile|}|reverse_proxy @mobile localhost:9001|PROXY",
		"respcache {|key {|header user-agent|}|}|reverse_proxy @mobile localhost:9001|PROXY",
		"@b header Cookie *beta=1*|respcache {|key {|cookie beta|}|}|reverse_proxy @b localhost:9001|PROXY",
		"@ws {|header Connection *Upgrade*|header Upgrade websocket|}|respcache|reverse_proxy @ws localhost:9001|PROXY",
		"@w method POST PUT|route {|respcache|respond @w 403|PROXY|}",
		"@q `{query.page} == '1' && {host} == 'a.test'`|respcache|reverse_proxy @q localhost:9001|PROXY",
		"handle /a/* {|invoke cached|}|handle /b/* {|invoke cached|}",
		"handle @mobile {|invoke cached|}|handle {|file_server|}",
		"respcache|PROXY|}|http://other.test:8080 {|route {|AUTH|respcache|PROXY|}",
	} {
		if got := configWarnings(t, site); len(got) != 0 {
			t.Errorf("%s\ngot %+v", site, got)
		}
	}
}
