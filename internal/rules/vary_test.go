package rules

import (
	"bytes"
	"net/http"
	"slices"
	"strings"
	"testing"
)

func TestVary(t *testing.T) {
	for fields, want := range map[string][]string{
		"":                                nil,
		"Vary: x-b,, X-A\nVary: x-a":      {"X-A", "X-B"},
		"Vary: B\nContent-Encoding: GZIP": {"Accept-Encoding", "B"},
		"Content-Encoding: identity":      nil,
	} {
		if got := Vary(header(fields)); !slices.Equal(got, want) {
			t.Errorf("%q: got %q, want %q", fields, got, want)
		}
	}
}

func TestWhichRequestsShareAVariant(t *testing.T) {
	names := []string{"A", "Accept-Encoding", "Accept-Language", "Authorization", "B", "Cookie"}
	for _, c := range []struct {
		one, other string
		same       bool
	}{
		{"A: 1,2", "A: 1 ,\t2", true},
		{"A: 1, 2", "A: 1\nA: 2", true},
		{"Accept-Language: en-GB, de", "Accept-Language: EN-gb,De", true},
		{"Accept-Encoding: gzip\nC: 1", "", true},
		{"A:", "", false},
		{"A: 1", "B: 1", false},
		{"A: x", "A: X", false},
		{"A: 1 2", "A: 12", false},
		{"A: 1,2", "A: 2,1", false},
		{"A:\nA: 1", "A: 1", false},
		{"A: 1,2\nB: 3", "A: 1\nB: 2,3", false},
		{`A: "1, 2"`, `A: "1,2"`, false},
		{"Accept-Language: en, de", "Accept-Language: de, en", false},
		{"Cookie: a=1, 2", "Cookie: a=1,2", false},
		{"Cookie: a=1,b=2", "Cookie: a=1\nCookie: b=2", false},
		{"Authorization: a, b", "Authorization: a,b", false},
	} {
		one, other := AppendVariant(nil, names, header(c.one)), AppendVariant(nil, names, header(c.other))
		if bytes.Equal(one, other) != c.same {
			t.Errorf("%q and %q: got %q and %q", c.one, c.other, one, other)
		}
	}
}

func TestAccepted(t *testing.T) {
	for value, want := range map[string]Codings{
		"":                        Identity,
		"gzip, deflate, br, zstd": allCodings,
		"BR;q=0.001 , x-gzip, x":  Brotli | Gzip | Identity,
		"gzip; Q=0.000, br;q=x":   Identity,
		"gzip, gzip;q=0":          Identity,
		"*, br;q=0":               allCodings &^ Brotli,
		"gzip, identity;q=0":      Gzip,
		"gzip, *;q=0":             Gzip,
		"*;q=0, identity":         Identity,
		";q=0":                    Identity,
	} {
		if got := Accepted(http.Header{"Accept-Encoding": {value}}); got != want {
			t.Errorf("%q: got %05b, want %05b", value, got, want)
		}
	}
	if got := Accepted(nil); got != Identity {
		t.Errorf("no field: got %05b", got)
	}
}

func TestCompressible(t *testing.T) {
	const html = "Content-Type: Text/HTML; charset=utf-8\n"
	for fields, want := range map[string]bool{
		html:                                     true,
		"Content-Type: image/svg+xml":            true,
		"Content-Type: application/json":         true,
		"":                                       false,
		"Content-Type: image/png":                false,
		"Content-Type: text/event-stream":        false,
		html + "Content-Encoding: br":            false,
		html + "Cache-Control: no-transform":     false,
		html + "CDN-Cache-Control: no-transform": false,
		html + "Content-Digest: sha-256=:AA==:":  false,
	} {
		if got := compressible(http.StatusOK, header(fields)); got != want {
			t.Errorf("%q: got %t", fields, got)
		}
	}
	if compressible(http.StatusPartialContent, header(html)) {
		t.Error("a 206 is compressible")
	}
}

func FuzzVariant(f *testing.F) {
	f.Add("a, b", "c", "a", "b,c")
	f.Add(`"a"`, "", "", `"a"`)
	f.Fuzz(func(t *testing.T, a1, b1, a2, b2 string) {
		names := Vary(http.Header{"Vary": {"b, a"}})
		one := AppendVariant(nil, names, http.Header{"A": {a1}, "B": {b1}})
		other := AppendVariant(nil, names, http.Header{"A": {a2}, "B": {b2}})
		bare := strings.NewReplacer(" ", "", "\t", "").Replace
		if bytes.Equal(one, other) && (bare(a1) != bare(a2) || bare(b1) != bare(b2)) {
			t.Errorf("%q, %q and %q, %q share a variant", a1, b1, a2, b2)
		}
		if h := (http.Header{"Vary": {a1, b1}}); !variesOnAnything(h) && slices.ContainsFunc(Vary(h), func(name string) bool { return name == "*" || !isToken(name) }) {
			t.Errorf("%q would be stored", h)
		}
	})
}

func FuzzAccepted(f *testing.F) {
	f.Add("gzip;q=0.5, *;q=0")
	f.Fuzz(func(t *testing.T, value string) {
		got := Accepted(http.Header{"Accept-Encoding": {value, "br;q=0"}})
		if got&Brotli != 0 || got&Gzip != 0 && !strings.Contains(strings.ToLower(value), "gzip") && !strings.Contains(value, "*") {
			t.Errorf("%q accepts %05b", value, got)
		}
	})
}

func BenchmarkSelectVariant(b *testing.B) {
	req := header("Accept-Encoding: gzip, deflate, br, zstd\nAccept-Language: en-GB,en;q=0.9")
	names, buf := []string{"Accept-Encoding", "Accept-Language"}, make([]byte, 0, 256)
	b.ReportAllocs()
	for b.Loop() {
		Accepted(req)
		AppendVariant(buf, names, req)
	}
}

func compressible(status int, h http.Header) bool { return Transformable(status, h) && IsText(h) }
