package respcache

import (
	"bytes"
	"encoding/json"
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	_ "github.com/caddyserver/caddy/v2/modules/standard"
)

var updateGolden = flag.Bool("update", false, "rewrite testdata/adapt/*.json")

func adaptText(text string) ([]byte, error) {
	out, _, err := caddyconfig.GetAdapter("caddyfile").Adapt([]byte(text), map[string]any{"filename": "Caddyfile"})
	return out, err
}

func adaptOK(t *testing.T, text string) []byte {
	t.Helper()
	out, err := adaptText(text)
	if err != nil {
		t.Fatalf("adapting\n%s\n%v", text, err)
	}
	return out
}

// adaptSamples returns the Caddyfiles of testdata/adapt by path, less the extension.
func adaptSamples(t testing.TB) map[string]string {
	t.Helper()
	paths, _ := filepath.Glob(filepath.Join("testdata", "adapt", "*.caddyfile"))
	if len(paths) == 0 {
		t.Fatal("no Caddyfiles in testdata/adapt")
	}
	samples := map[string]string{}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		samples[strings.TrimSuffix(path, ".caddyfile")] = strings.ReplaceAll(string(text), "\r\n", "\n")
	}
	return samples
}

func TestCaddyfileGolden(t *testing.T) {
	t.Setenv("PURGE_TOKEN", "secret")
	t.Setenv("CACHE_DIR", t.TempDir())
	t.Setenv("REDIS_URL", "redis://127.0.0.1:1")
	t.Setenv("ENTRIES_URL", "redis://127.0.0.1:1")
	for name, text := range adaptSamples(t) {
		t.Run(filepath.Base(name), func(t *testing.T) {
			var got bytes.Buffer
			if err := json.Indent(&got, append(adaptOK(t, text), '\n'), "", "\t"); err != nil {
				t.Fatal(err)
			}
			if *updateGolden {
				if err := os.WriteFile(name+".json", got.Bytes(), 0o644); err != nil {
					t.Fatal(err)
				}
			}
			want, err := os.ReadFile(name + ".json")
			if err != nil {
				t.Fatal(err)
			}
			if got.String() != strings.ReplaceAll(string(want), "\r\n", "\n") {
				t.Errorf("differs from %s.json (-update rewrites it):\n%s", name, &got)
			}
			if err := configValidate(t, got.Bytes()); err != nil {
				t.Errorf("the JSON does not load: %v", err)
			}
		})
	}
}

func TestGoldenFilesCoverEveryOption(t *testing.T) {
	var words []string
	for _, text := range adaptSamples(t) {
		words = append(words, strings.Fields(text)...)
	}
	for _, o := range append(optionParser{Options: new(Options)}.options(), new(App).options()...) {
		if !o.misplaced && !slices.Contains(words, o.name) {
			t.Errorf("no golden file has %s", o.name)
		}
	}
}

func TestDirectiveOrder(t *testing.T) {
	out := adaptOK(t, `:8080 {
		file_server
		reverse_proxy localhost:9000
		respcache
		respond /secret 403
		error /gone 410
		handle /x {
		}
		encode gzip
		basic_auth {
			alice hash
		}
		rewrite /a /b
		header X-A b
	}`)
	var got []string
	for _, m := range regexp.MustCompile(`"handler":"(\w+)"`).FindAllSubmatch(out, -1) {
		got = append(got, string(m[1]))
	}
	want := strings.Fields("headers rewrite authentication encode subroute error static_response respcache reverse_proxy file_server")
	if !slices.Equal(got, want) {
		t.Errorf("the order is %v, want %v", got, want)
	}
}

// In each case, "!" marks the line that the error must name, and "|" ends a line.
func TestCaddyfileMistakes(t *testing.T) {
	directive := map[string]string{
		"!ttl 5m":                                        "takes bypass, default_ttl, encode,",
		"!max_size 1GB":                                  "belongs to a store",
		"!reap_interval 1m":                              "global options",
		"keep 1h|!keep 2h":                               "already set at Caddyfile:3",
		"!keep":                                          "`keep <duration>`",
		"!keep 60":                                       "like 90s",
		"!keep -1s":                                      "1ms to 3650d",
		"!keep 9999999d":                                 "up to 3650d",
		"!keep 1,5h":                                     "1.5h",
		"!keep 1h {|x|}":                                 "takes no block",
		"!max_object_size 0":                             "from 1 byte",
		"!max_object_size -1MB":                          "like 512MB",
		"!max_object_size 99EB":                          "to 1PiB",
		"!max_object_size 1,5GB":                         "ambiguous",
		"!max_object_size 1.500":                         "no unit",
		"!max_object_size 1.5 GB":                        `" around a value`,
		"!max_object_size “1.5 GB”":                      "typographic quote",
		"!name sh\u200bop":                               "U+200B",
		"!name caf\xe9":                                  "save the file as UTF-8",
		`!name ""`:                                       "1 to 256 bytes",
		"!policy strict":                                 "origin, rfc9111",
		"!request_directives obey":                       "ignore, honor",
		"!default_ttl 1m 2xx":                            "like 200 404",
		"!default_ttl 1m 200,404":                        "with spaces",
		"!force_ttl 1m 304":                              "other than 206 and 304",
		"!force_ttl 1m 600":                              "200 to 599",
		"!strip_set_cookie yes":                          "`strip_set_cookie`",
		"!tag_headers A, B":                              "without commas",
		"!tag_headers X–Tags":                            `\u2013`,
		"!encode":                                        "<format...>",
		"!encode lzma":                                   "gzip, zstd",
		"!encode gzip gzip":                              "twice",
		"!key sort_query":                                "in a block",
		"key {|!query a|}":                               "takes cookie, header, ignore_cookie, ignore_query, ignore_tracking, sort_query, value",
		"key {|!ignore_query utm_[|}":                    "utm_[",
		"key {|!ignore_query a=1|}":                      "like utm_*",
		"key {|!header X-Lang:|}":                        "not a header name",
		"key {|!cookie wordpress_*|}":                    "wildcards",
		"!refresh":                                       "`refresh background`",
		"refresh background {|!queue 0|}":                "from 1 to",
		"refresh background {|!workers 1,000|}":          "digits alone",
		"refresh background {|!timeout 0|}":              "can't be 0",
		"refresh request_bound {|!workers 2|}":           "takes max_concurrent, timeout",
		"!storage":                                       "`storage disk <dir>`",
		"!storage redis":                                 "disk, memory",
		"!storage disk":                                  "directory is missing",
		"!storage disk ~/cache":                          "{env.HOME}",
		"!storage disk /a /b":                            "`storage disk <dir>`",
		"storage memory {|!memory 1MB|}":                 "takes eviction, max_size",
		"storage memory {|!eviction fifo|}":              "lru, tinylfu",
		"storage disk /a {|!memory lots|}":               "like 512MB",
		"storage disk /a {|max_size 1GB|!max_size 2GB|}": "already set",
		"!bypass":                                        "`bypass @<name>`",
		"!bypass @nobody":                                "define it in this site",
		"!bypass /a /b":                                  "line of its own",
		"!bypass cookie session":                         "the matchers are client_ip,",
		"!bypass path_regexp (":                          "missing closing )",
		"!bypass client_ip 192.0.2.300":                  "192.0.2.300",
		"!purge_method":                                  "needs allow or token",
		"storage memory {|max_size 1GB|}|}|respcache /b {|!storage memory {|max_size 2GB|}":           "at Caddyfile:3;",
		"storage disk /a {|memory 0|}|}|handle {|respcache {|!storage disk /b/../a/ {|memory 1MB|}|}": "define it once",
	}
	global := map[string]string{
		"!name shop":                                   "in a site",
		"!max_purge_records 0":                         "from 1 to",
		"!reap_interval 0s":                            "can't be 0",
		"!bypass @staff":                               "outside a site",
		"!cluster redis://:hunter2@localhost":          "`cluster redis <url>`",
		"!cluster redis http://:hunter2@localhost":     "redis",
		"cluster redis {env.R} {|!namespace a{b}|}":    "letters, digits",
		"cluster redis {env.R} {|!on_disconnect die|}": "serve, bypass",
		"cluster redis {env.R} {|!retention 0|}":       "can't be 0",
		"keep 1h|}|!respcache {|keep 2h":               "one block",
		"storage memory {|max_size 1GB|}|}|}|:8080 {|respcache {|!storage memory {|max_size 2GB|}": "in the global options",
	}
	for opening, cases := range map[string]map[string]string{":8080 {": directive, "{": global} {
		for body, want := range cases {
			text := strings.ReplaceAll(opening+"|respcache {|"+body+"|}|}|", "|", "\n")
			before, after, _ := strings.Cut(text, "!")
			line, _ := json.Marshal(strings.Count(before, "\n") + 1)
			_, err := adaptText(before + after)
			if err == nil {
				t.Errorf("%q was accepted", body)
			} else if msg := err.Error(); !strings.Contains(msg, want) || !strings.Contains(msg, ", at Caddyfile:"+string(line)) || strings.Contains(msg, "hunter2") {
				t.Errorf("%q: got %q, want %q at line %s and no secret", body, msg, want, line)
			}
		}
	}
}

func TestCaddyfileAsEditorsSaveIt(t *testing.T) {
	for name, clean := range adaptSamples(t) {
		want := adaptOK(t, clean)
		for form, text := range map[string]string{
			"byte-order mark":     "\ufeff" + clean,
			"CRLF":                strings.ReplaceAll(clean, "\n", "\r\n"),
			"trailing spaces":     strings.ReplaceAll(clean, "\n", " \t\n"),
			"non-breaking spaces": strings.NewReplacer("\t", "\u00a0\u00a0", "1.5 mb", "1.5\u00a0mb", "keep ", "keep\u00a0").Replace(clean),
		} {
			if got := adaptOK(t, text); !bytes.Equal(got, want) {
				t.Errorf("%s with %s gives\n%s\nwant\n%s", name, form, got, want)
			}
		}
	}
}

// FuzzDirective holds that whatever the parser accepts also passes as JSON.
func FuzzDirective(f *testing.F) {
	for _, text := range adaptSamples(f) {
		_, rest, _ := strings.Cut(text, "respcache")
		f.Add("respcache" + strings.Replace(rest, " /shop/*", "", 1))
	}
	f.Fuzz(func(t *testing.T, text string) {
		tokens, err := caddyfile.Tokenize([]byte(text), "Caddyfile")
		if err != nil {
			return
		}
		if global, err := parseGlobalOption(caddyfile.NewDispenser(slices.Clone(tokens)), nil); err == nil && global == nil {
			t.Fatal("the global option gave neither a value nor an error")
		}
		var parsed, decoded Handler
		if err := parsed.UnmarshalCaddyfile(caddyfile.NewDispenser(tokens)); err != nil {
			if !strings.Contains(err.Error(), "Caddyfile:") {
				t.Fatalf("the error names no line: %v", err)
			}
			return
		}
		encoded, err := json.Marshal(&parsed)
		if err == nil {
			err = json.Unmarshal(encoded, &decoded)
		}
		if err == nil {
			err = decoded.Validate()
		}
		if err != nil {
			t.Fatalf("accepted as a Caddyfile but not as %s: %v", encoded, err)
		}
	})
}
