package wire

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/respcache/respcache/purge"
)

// parse reads a request line and header lines, sent to A.test:8080.
func parse(text string) (req purge.Request, native bool, err error) {
	line, headers, _ := strings.Cut(text, "\n")
	m := Message{Host: "A.test:8080", Header: http.Header{}}
	m.Method, m.Target, _ = strings.Cut(line, " ")
	for header := range strings.Lines(headers) {
		name, value, _ := strings.Cut(header, ":")
		m.Header.Add(name, strings.TrimSpace(value))
	}
	return Protocol{TypeHeader: "Purge-Type", Soft: true}.Parse(m)
}

const fosBan = "BAN /\nX-Host: .*\nX-Url: .*\nX-Content-Type: .*\n"

var nativeMessages = []struct{ text, want string }{
	{"PURGE /caf%c3%a9?x=1", "url a.test/caf%C3%A9?x=1; soft"},
	{"PURGE //b.test/a", "url a.test//b.test/a; soft"},
	{"PURGE /a\nPurge-Type: file,hard", "url a.test/a"},
	{"PURGE /a/?x\nPurge-Type: dir", "prefix a.test/a/; soft"},
	{"PURGE /a\nPurge-Type: DIR, Hard", "prefix a.test/a"},
	{"PURGE /a\nPurge-Type: hard\nFastly-Soft-Purge: 1", "url a.test/a"},
	{"PURGE /a\nPurge-Type: dir,hard\ni-x-store-url: http://b.test/js/", "prefix b.test/js/"},
	{"PURGE /a\ni-x-store-url: /b?c#d", "url a.test/b?c; soft"},
}

var pluginMessages = []struct{ text, want string }{
	{"PURGE /\nSurrogate-Key: /books/1, /books", "tag /books/1; tag /books"},
	{"PURGE /\nSurrogate-Key: a b\nSurrogate-Key: c\nFastly-Soft-Purge: 1", "tag a; tag b; tag c; soft"},
	{"PURGE /\nxkey: a b", "tag a; tag b"},
	{"BAN /\nApiPlatform-Ban-Regex: " + `(/a\-b/1\.json|/c\?d\=\(e\|f\))($|\,)`, "tag /a-b/1.json; tag /c?d=(e|f)"},
	{"BAN /\nApiPlatform-Ban-Regex: " + `(^|\,)/foo($|\,)`, "tag /foo"},
	{"BAN /\nApiPlatform-Ban-Regex: " + `((^|\,)/foo($|\,))|((^|\,)/bar($|\,))`, "tag /foo; tag /bar"},
	{fosBan + `X-Cache-Tags: (^|,)(post\-1|App\\Post)(,|$)`, `tag post-1; tag App\Post`},
	{fosBan + `X-Cache-Tags: (a|b)(,.+)?$`, "tag a; tag b"},
	{"PURGEKEYS /\nxkey-purge: a b", "tag a; tag b"},
	{"PURGEKEYS /\nxkey-softpurge: a b", "tag a; tag b; soft"},
	{"PURGEKEYS /\nxkey-softpurge: a\nxkey-purge: b", "tag b; tag a"},
	{"PURGETAGS /\nX-Cache-Tags: (a),b", "tag (a); tag b"},
	{"PURGE /\nX-Cache-Tags: a,b", "tag a; tag b"},
	{"PURGE /\nClear-Cache: true", "host a.test"},
	{"PURGE /post/?p=1\nX-Purge-Method: default", "url a.test/post/?p=1"},
	{"PURGE /.*\nX-Purge-Method: regex", "host a.test"},
	{"PURGE /wp-json/v1.0/.*\nX-Purge-Method: regex", "prefix a.test/wp-json/v1.0/"},
	{"PURGE /\nX-Purge-Method: tags\nX-Cache-Tags-Pattern: p-1|pt-post", "tag p-1; tag pt-post"},
	{"PURGE /\nX-Magento-Tags-Pattern: ((^|,)cat_p_1(,|$))|((^|,)cms_b.x(,|$))", "tag cat_p_1; tag cms_b.x"},
	{"PURGE /\nX-Magento-Tags-Pattern: .*", "all"},
	{"BAN /tags\nCache-Tags: node:1 config:system.site", "tag node:1; tag config:system.site"},
	{"BAN /\nPurge-Cache-Tags: node:1|node_list", "tag node:1; tag node_list"},
	{"BAN /.*", "host a.test"},
	{"BAN /news/*", "prefix a.test/news/"},
}

func TestMessages(t *testing.T) {
	for i, tc := range slices.Concat(nativeMessages, pluginMessages) {
		req, native, err := parse(tc.text)
		if err != nil || describe(req) != tc.want || native != (i < len(nativeMessages)) {
			t.Errorf("%q: got %q, native %v, %v; want %q", tc.text, describe(req), native, err, tc.want)
		}
	}
}

var badMessages = []struct{ text, want string }{
	{"PURGE /\nPurge-Type: folder", "Purge-Type"},
	{"PURGE /\nPurge-Type: file,hard,soft", "Purge-Type"},
	{"PURGE /\nPurge-Type: dir\nxkey: a", "ambiguous"},
	{"PURGE /blog/*\nPurge-Type: dir", "wildcard"},
	{"PURGE /\nPurge-Type: dir\ni-x-store-url: b.test/blog/.*", "wildcard"},
	{"PURGE /\nClear-Cache: true\ni-x-store-url: b.test/", "i-x-store-url beside Clear-Cache"},
	{"PURGE /.*\nX-Purge-Method: regex\ni-x-store-url: b.test/", "i-x-store-url beside X-Purge-Method"},
	{"BAN /.*\ni-x-store-url: b.test/", "i-x-store-url beside BAN"},
	{"PURGE /\nxkey: a\ni-x-store-url: b.test/", "i-x-store-url beside xkey"},
	{"PURGE *", "not a path"},
	{"PURGE /\ni-x-store-url:", "i-x-store-url: it is empty"},
	{"PURGE /\ni-x-store-url: /a\ni-x-store-url: /b", "twice"},
	{"PURGE /\nSurrogate-Key: ,", "Surrogate-Key is empty"},
	{"PURGE /\nClear-Cache: false", "Clear-Cache"},
	{"PURGE /\nX-Purge-Method: tags", "X-Cache-Tags-Pattern"},
	{"PURGE /\nX-Purge-Method: fuzzy", "not understood"},
	{"PURGE /\nX-Purge-Method: regex", "ends in .*"},
	{"PURGE /(a%7Cb)/.*\nX-Purge-Method: regex", "never run"},
	{"PURGE /.*/feed/.*\nX-Purge-Method: regex", "never run"},
	{"PURGE /\nX-Cache-Tags-Pattern: .*", "never run"},
	{"PURGE /\nX-Cache-Tags-Pattern: a||b", "never run"},
	{"PURGE /\nX-Magento-Tags-Pattern: cat_p", "never run"},
	{"PURGE /\nX-Magento-Tags-Pattern: ((^|,)cat_p_.*(,|$))", "never run"},
	{"PURGE /\nX-Magento-Tags-Pattern: ((^|,)a(,|$))|", "never run"},
	{"PURGE /\nX-Magento-Tags-Pattern: ((^|,)a(,|$)", "never run"},
	{"BAN /\nApiPlatform-Ban-Regex: " + `(/books/\d)($|\,)`, "never run"},
	{"BAN /\nApiPlatform-Ban-Regex: " + `(/books/.)($|\,)`, "never run"},
	{"BAN /\nApiPlatform-Ban-Regex: " + `()($|\,)`, "never run"},
	{"BAN /\nCache-Tags: node:[0-9]+", "never run"},
	{"BAN /\nX-Url: ^/news\nX-Host: .*", "X-Url"},
	{"BAN /\nX-Host: a.test\nX-Cache-Tags: (^|,)(a)(,|$)", "X-Host"},
	{fosBan, "BAN needs"},
	{"BAN /a", "BAN needs"},
	{"PURGEKEYS /", "xkey-purge"},
	{"PURGETAGS /", "X-Cache-Tags"},
}

func TestBadMessagesPurgeNothing(t *testing.T) {
	for _, tc := range badMessages {
		req, _, err := parse(tc.text)
		wantError(t, err, 400, tc.want)
		if describe(req) != "" {
			t.Errorf("%q: refused, yet it selects %s", tc.text, describe(req))
		}
	}
}

func TestMessageLimits(t *testing.T) {
	if req, _, err := parse("PURGE /\nxkey: " + strings.Repeat("t ", MaxSelectors)); err != nil || len(req.Tags) != MaxSelectors {
		t.Errorf("at the limit: %d tags, %v", len(req.Tags), err)
	}
	long := strings.Repeat("t", MaxSelectorBytes+1)
	for text, want := range map[string]string{
		"PURGE /\nxkey: " + strings.Repeat("t ", MaxSelectors+1): "10,000",
		"PURGE /\nxkey: " + strings.Repeat(long, 16):             "1 MiB",
		"PURGE /\nxkey: " + long:                                 "64 KiB",
		"PURGE /" + long:                                         "64 KiB",
	} {
		_, _, err := parse(text)
		wantError(t, err, 413, want)
	}
}

func FuzzParse(f *testing.F) {
	for _, tc := range slices.Concat(nativeMessages, pluginMessages, badMessages) {
		f.Add(tc.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		req, native, err := parse(text)
		if err != nil {
			return
		}
		if Count(req) == (Counts{}) || slices.Contains(req.Tags, "") || native && len(req.URLs)+len(req.Prefixes) != 1 {
			t.Fatalf("accepted as %q, native %v", describe(req), native)
		}
	})
}

// FuzzPattern holds the reader against a real regular expression engine.
func FuzzPattern(f *testing.F) {
	f.Add(`(^|,)(a\-1|b)(,|$)`)
	f.Add(`((^|\,)/a($|\,))|(c\.d)(,.+)?$`)
	f.Fuzz(func(t *testing.T, pattern string) {
		tags, err := dialect{}.tags(pattern)
		plain := strings.NewReplacer(`(^|,)`, "", `(^|\,)`, "", `(,|$)`, "", `($|\,)`, "", `(,.+)?$`, "").Replace(pattern)
		if err != nil || !utf8.ValidString(pattern) || strings.ContainsFunc(plain, separatesTags) {
			return
		}
		re, err := regexp.Compile(pattern)
		if err != nil {
			t.Fatalf("read tags %q from what is no pattern: %v", tags, err)
		}
		for _, tag := range tags {
			if !re.MatchString(tag) {
				t.Fatalf("read the tag %q, which the pattern does not match", tag)
			}
		}
	})
}
