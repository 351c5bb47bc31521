package respcache

import (
	"strings"
	"testing"
	"time"
)

// configLines lets a Caddyfile be written with "|" for the end of a line.
func configLines(text string) string { return strings.ReplaceAll(text, "|", "\n") }

// markedIdentity returns the identity of the directive that says "keep 7s",
// after checking that no two directives share one.
func markedIdentity(t *testing.T, text string) string {
	t.Helper()
	app := configProvision(t, configLines(strings.ReplaceAll(text, "MARKED", "respcache {|keep 7s|}")))
	marked, seen := "", map[string]bool{}
	for i, found := range app.analyse() {
		h, identity := app.handlers[i], found.Identity
		if seen[identity] {
			t.Errorf("two directives share %s in %s", identity, text)
		}
		seen[identity] = true
		if time.Duration(valueOf(h.Keep)) == 7*time.Second {
			marked = identity
		}
	}
	if marked == "" {
		t.Fatalf("no marked directive in %s", text)
	}
	return marked
}

func TestIdentitySurvivesEditsElsewhere(t *testing.T) {
	const many = "header X-A 1|header X-B 2|path /a|method GET|query a=1|remote_ip 192.0.2.1|not {|path /b|method PUT|}|expression `{path} != 'x'`"
	for name, pair := range map[string][2]string{
		"a server before":   {":8080 {|MARKED|}", ":8070 {|respcache|}|:8080 {|MARKED|}"},
		"a site beside":     {":8080 {|MARKED|}", "http://a.test:8080 {|respcache|}|:8080 {|MARKED|}"},
		"another handle":    {":8080 {|handle /a {|MARKED|}|}", ":8080 {|handle /longer {|respcache|}|handle /a {|MARKED|}|handle {|respcache|}|}"},
		"other directives":  {":8080 {|MARKED|}", ":8080 {|header X-A b|rewrite /a /b|MARKED|file_server|}"},
		"its own options":   {":8080 {|MARKED|}", ":8080 {|respcache {|keep 7s|default_ttl 1m|}|}"},
		"a route around it": {":8080 {|MARKED|}", ":8080 {|route {|MARKED|}|}"},
		"order of hosts":    {"http://a.test, http://b.test {|MARKED|}", "http://b.test, http://a.test {|MARKED|}"},
		"a matcher's name":  {":8080 {|@a {|" + many + "|}|handle @a {|MARKED|}|}", ":8080 {|@b {|" + many + "|}|handle @b {|MARKED|}|}"},
		"a named route":     {"&(r) {|MARKED|}|:8080 {|invoke r|}", "&(q) {|respcache|}|&(r) {|MARKED|}|:8080 {|invoke q|invoke /a r|}"},
		"named, and moved":  {":8080 {|respcache {|name n|keep 7s|}|}", ":8090 {|respcache /a {|name n|keep 7s|}|}"},
		"one name twice": {":8080 {|respcache {|name n|keep 7s|}|}|:8090 {|respcache {|name n|}|}",
			":8070 {|respcache {|name n|}|}|:8080 {|respcache {|name n|keep 7s|}|}"},
	} {
		if before, after := markedIdentity(t, pair[0]), markedIdentity(t, pair[1]); before != after {
			t.Errorf("%s: %s became %s", name, before, after)
		}
	}
}

func TestIdentitiesDiffer(t *testing.T) {
	configs := []string{
		":8080 {|MARKED|}",
		":8081 {|MARKED|}",
		"http://a.test:8080 {|MARKED|}",
		"http://b.test:8080 {|MARKED|}",
		":8080 {|route {|MARKED|respcache|}|}",
		":8080 {|route {|respcache|MARKED|}|}",
		":8080 {|handle_path /a/* {|MARKED|}|}",
		":8080 {|handle_path /b/* {|MARKED|}|}",
		":8080 {|handle_errors {|MARKED|}|}",
		"&(q) {|MARKED|}|:8080 {|invoke q|}",
		"&(r) {|MARKED|}|:8080 {|invoke r|}",
		":8080 {|respcache {|name a|keep 7s|}|}",
		":8080 {|respcache {|name b|keep 7s|}|}",
	}
	// The walk does not enter handle_response, so each load is new.
	const hidden = ":8080 {|reverse_proxy localhost:9000 {|handle_response {|MARKED|}|}|}"
	configs = append(configs, hidden, hidden)
	for _, matcher := range []string{
		"path X", "not path X", "not not path X", "header A X", "header_regexp A X", "path_regexp X", "query a=X",
		"expression {path} == 'X'", "vars a X", "vars_regexp a X", "file X", "remote_ip 192.0.2.X", "client_ip 192.0.2.X", "method MX",
	} {
		for _, value := range []string{"1", "2"} {
			configs = append(configs, ":8080 {|@m "+strings.ReplaceAll(matcher, "X", value)+"|handle @m {|MARKED|}|}")
		}
	}
	seen := map[string]string{}
	for _, text := range configs {
		identity := markedIdentity(t, text)
		if other, ok := seen[identity]; ok {
			t.Errorf("one identity for\n%s\n%s", other, text)
		}
		seen[identity] = text
	}
}
