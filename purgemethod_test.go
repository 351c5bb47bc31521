package respcache

import (
	"context"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func TestPurgeMethodMistakesNameTheLine(t *testing.T) {
	for _, tc := range []struct{ text, want, line string }{
		{"purge_method", "needs allow or token", "1"},
		{"purge_method {\ndefault_mode hard\n}", "needs allow or token", "1"},
		{"purge_method s3cret", "takes no arguments", "1"},
		{"purge_method {\nallow\n}", "write it as `allow <ip|cidr|private_ranges...>`", "2"},
		{"purge_method {\nallow ::1\nallow localhost\n}", `"localhost" is not an IP address`, "3"},
		{"purge_method {\ntoken \"\"\n}", "not empty", "2"},
		{"purge_method {\ntoken Bearer s3cret\n}", "wrong number of arguments; write it as `token <secret>`", "2"},
		{"purge_method {\ntoken s3cret\ntoken s3cret\n}", "token is already set at Testfile:2; give it once", "3"},
		{"purge_method {\nheader a:b\n}", "not a header name", "2"},
		{"purge_method {\nheader authorization\n}", "not the one with the token", "2"},
		{"purge_method {\ndefault_mode firm\n}", "soft or hard", "2"},
		{"purge_method {\nmissing_status 204\n}", "404 or 200", "2"},
		{"purge_method {\nmissing_status 0\n}", "404 or 200", "2"},
		{"purge_method {\nallow_hosts ::1\n}", "takes allow, default_mode, header, missing_status, path_prefix, token", "2"},
	} {
		d := caddyfile.NewTestDispenser(tc.text)
		d.Next()
		err := new(PurgeMethod).unmarshalCaddyfile(d)
		if err == nil || !strings.Contains(err.Error(), tc.want) || !strings.HasSuffix(err.Error(), "Testfile:"+tc.line) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q: got %v; want %q at line %s, and no token", tc.text, err, tc.want, tc.line)
		}
	}
}

func TestPurgeMethodNeverProvisionsOpen(t *testing.T) {
	t.Setenv("RESPCACHE_BLANK", " ")
	for _, p := range []PurgeMethod{
		{},
		{Allow: []string{""}},
		{Token: "{env.RESPCACHE_UNSET}"},
		{Token: "{env.RESPCACHE_BLANK}", Allow: []string{"::1"}},
		{Token: "prefix-{env.RESPCACHE_UNSET}"},
		{Token: "a{s3cret}b"},
	} {
		if err := p.provision(caddy.Context{}); err == nil || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q %q: got %v", p.Allow, p.Token, err)
		}
	}
}

func TestPurgeMethodAddresses(t *testing.T) {
	allowed, err := parseAllowed([]string{"::ffff:192.0.2.1", "fe80::/10", "10.0.0.0/8"})
	if err != nil {
		t.Fatal(err)
	}
	p := PurgeMethod{Allow: []string{"as above"}, allowed: allowed}
	for ip, want := range map[string]bool{
		"192.0.2.1": true, "::ffff:10.1.2.3": true, "fe80::1%eth0": true, "192.0.2.2": false, "": false, "@": false,
	} {
		ctx := context.WithValue(t.Context(), caddyhttp.VarsCtxKey, map[string]any{caddyhttp.ClientIPVarKey: ip})
		r := httptest.NewRequestWithContext(ctx, "PURGE", "/", nil)
		r.RemoteAddr = "10.0.0.1:1234" // allowed, but not the client
		if err := p.authorize(r); (err == nil) != want {
			t.Errorf("%q: got %v, want allowed %v", ip, err, want)
		}
	}
}
