package respcache

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

func TestPresetYieldsToTheDirective(t *testing.T) {
	for _, block := range []string{
		"preset wordpress\ndefault_ttl 1h\nstrip_set_cookie\nkey {\ncookie lang\n}",
		"default_ttl 1h\nstrip_set_cookie\nkey {\ncookie lang\n}\npreset wordpress",
	} {
		var h Handler
		if err := h.UnmarshalCaddyfile(caddyfile.NewTestDispenser("respcache {\n" + block + "\n}")); err != nil {
			t.Fatal(err)
		}
		got := h.cacheOptions()
		if got.DefaultTTL.Duration != time.Hour || !got.StripSetCookie || got.StaleIfError != 24*time.Hour ||
			!slices.Contains(got.Key.Cookies, "lang") || !slices.Contains(got.Key.IgnoreCookies, "*") {
			t.Errorf("%q gives %+v", block, got)
		}
	}
}

func TestPresetErrors(t *testing.T) {
	for text, want := range map[string]string{
		"{\nrespcache {\npreset wordpress\n}\n}":                         "move it to respcache in that site",
		":8080 {\nrespcache {\npreset drupal\n}\n}":                      "wordpress",
		":8080 {\nrespcache {\npreset\n}\n}":                             "preset mediawiki|wordpress",
		":8080 {\nrespcache {\npreset wordpress\npreset mediawiki\n}\n}": "give it once",
	} {
		if _, err := adaptText(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
