package wire

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/respcache/respcache/purge"
)

func readBody(body string) (purge.Request, error) { return ReadBody(strings.NewReader(body), -1) }

// describe spells a request on one line.
func describe(req purge.Request) string {
	var parts []string
	for _, u := range req.URLs {
		parts = append(parts, "url "+u.String())
	}
	for _, u := range req.Prefixes {
		parts = append(parts, "prefix "+u.String())
	}
	for _, host := range req.Hosts {
		parts = append(parts, "host "+host)
	}
	for _, tag := range req.Tags {
		parts = append(parts, "tag "+tag)
	}
	if req.All {
		parts = append(parts, "all")
	}
	if req.Soft {
		parts = append(parts, "soft")
	}
	return strings.Join(parts, "; ")
}

var goodBodies = []struct{ body, want string }{
	{
		`{"urls": ["https://a.test/a?x=1"], "prefixes": ["a.test/blog"], "hosts": ["a.test"], "tags": ["p-42"], "all": false, "soft": false}`,
		"url a.test/a?x=1; prefix a.test/blog; host a.test; tag p-42",
	},
	{`{"url": " HTTP://A.Test:8080/caf%c3%a9#top ", "prefix": "b.test/x?y", "tag": " t ", "soft": true}`, "url a.test/caf%C3%A9; prefix b.test/x; tag t; soft"},
	{`{"files": ["bücher.test/é"], "urls": ["//a.test"]}`, "url xn--bcher-kva.test/%C3%A9; url a.test/"},
	{`{"purge_everything": true}`, "all"},
	{`{"all": true, "soft": true}`, "all; soft"},
	{`{"host": "A.test:443", "all": false}`, "host a.test"},
	{`{"hosts": ["https://a.test/", "::1", "[::1]:80"]}`, "host a.test; host ::1; host ::1"},
	{`{"host": "a.test", "prefix": "/blog"}`, "prefix a.test/blog"},
	{`{"urls": ["/a", "/b?c"], "host": "::1"}`, "url [::1]/a; url [::1]/b?c"},
	{`{"tags": ["/items/1", "\"a group, named\"", "\"scripts\""]}`, `tag /items/1; tag a group, named; tag scripts`},
	{`{"tags": ["\"\\\"kept\\\"\"", "\"open"]}`, `tag "kept"; tag "open`},
}

func TestBodies(t *testing.T) {
	for _, tc := range goodBodies {
		for form, saved := range savedForms(strings.Replace(tc.body, "{", "{\n", 1) + "\n") {
			if req, err := readBody(saved); err != nil || describe(req) != tc.want {
				t.Errorf("%s as %s: got %q, %v; want %q", tc.body, form, describe(req), err, tc.want)
			}
		}
	}
}

var badBodies = []struct{ body, want string }{
	{``, "empty"},
	{`{}`, "no selector"},
	{`{"all": false, "soft": true}`, "no selector"},
	{`["a.test/"]`, "not a JSON object"},
	{`null`, "not a JSON object"},
	{`url=a.test`, "not valid JSON"},
	{`{"all": true} {"all": true}`, "after top-level value"},
	{`{"all": true`, "not valid JSON"},
	{"\n{\n\"tags\": [\"a\",]}", "line 3"},
	{`{"tags": ["a"],}`, "trailing comma"},
	{`'{all:true}'`, "double quotes"},
	{"```json\n{}\n```", "code fence"},
	{"// note\n{}", "no comments"},
	{`{“all”: true}`, "curly quotes"},
	{`{"tag": "a", "tag": "b"}`, `"tag" is given twice`},
	{`{"tag": "a", "t\u0061g": "b"}`, `"tag" is given twice`},
	{`{"Tags": ["a"]}`, `unknown field "Tags"`},
	{`{"tag": "a", "soft": null}`, `"soft" must be true or false`},
	{`{"all": "true"}`, `"all" must be true or false`},
	{`{"all": true, "purge_everything": false}`, "disagree"},
	{`{"tag": "a", "urls": null}`, `"urls" must be a list`},
	{`{"tags": "a"}`, `"tags" must be a list`},
	{`{"tag": ["a"]}`, `"tag" must be one string`},
	{`{"tags": ["a", null]}`, `"tags"[1] must be one string`},
	{`{"tags": [42]}`, `"tags"[0] must be one string`},
	{`{"tag": "a", "urls": []}`, `"urls" is empty`},
	{`{"prefix": " "}`, `"prefix": it is empty`},
	{`{"host": "", "prefix": "/a"}`, `"host": it is empty`},
	{`{"tag": "a,b"}`, `"tag": "a,b" has a comma or a space`},
	{`{"tag": "a\u00a0b"}`, "has a comma or a space"},
	{`{"tag": "\"é b\""}`, "has a comma or a space"},
	{`{"tag": "\"\""}`, "quotes are empty"},
	{`{"tag": "a\nb"}`, "control character"},
	{`{"tag": "\ud800"}`, "a character was lost"},
	{`{"url": "/a"}`, `"url": "/a" is not a URL: it has no host`},
	{`{"hosts": ["a.test"], "prefix": "/a"}`, "no host"},
	{`{"url": "ftp://a.test/"}`, "scheme"},
	{`{"prefix": "a.test/blog/*"}`, "wildcard"},
	{`{"hosts": ["*.a.test"]}`, "without wildcards"},
	{`{"hosts": ["` + strings.Repeat("a", 254) + `"]}`, "at most 253"},
	{`{"host": "a.test/blog"}`, "more than a host"},
	{`{"host": "a.test", "tag": "t"}`, `"host" beside "tag" is ambiguous`},
	{`{"host": "a.test", "url": "a.test/x"}`, `"host" beside "url" is ambiguous`},
	{`{"host": "a.test", "url": "/x", "tags": ["/t"]}`, `"host" beside "tags"[0] is ambiguous`},
	{`{"host": "a.test", "all": true}`, `"host" beside "all" is ambiguous`},
}

func TestBadBodiesNameTheField(t *testing.T) {
	for _, tc := range badBodies {
		req, err := readBody(tc.body)
		wantError(t, err, 400, tc.want)
		if describe(req) != "" {
			t.Errorf("%s: refused, yet it selects %s", tc.body, describe(req))
		}
	}
}

func TestBodyLimits(t *testing.T) {
	tags := func(n int) string { return `"tags": [` + strings.Repeat(`"t",`, n-1) + `"t"]` }
	if req, err := readBody("{" + tags(MaxSelectors) + "}"); err != nil || len(req.Tags) != MaxSelectors {
		t.Errorf("at the limit: %d tags, %v", len(req.Tags), err)
	}
	_, err := readBody(`{"url": "a.test", ` + tags(MaxSelectors) + "}")
	wantError(t, err, 413, "10,000 selectors")

	full := `{"all": true}` + strings.Repeat(" ", MaxBytes-13)
	if _, err := readBody(full); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	_, err = readBody(full + " ")
	wantError(t, err, 413, "1 MiB")
	_, err = ReadBody(iotest.ErrReader(errors.New("the body was read")), MaxBytes+1)
	wantError(t, err, 413, "1 MiB")
	_, err = readBody(`{"tag": "` + strings.Repeat("t", MaxSelectorBytes+1) + `"}`)
	wantError(t, err, 413, "64 KiB")
}

// rejoin sends req through Batches and ReadBody.
func rejoin(t *testing.T, req purge.Request) (whole purge.Request, requests int) {
	t.Helper()
	batches, err := Batches(req)
	if errors.Is(err, ErrTooLarge) {
		return req, 0
	} else if err != nil {
		t.Fatal(err)
	}
	for _, batch := range batches {
		part, err := ReadBody(bytes.NewReader(batch.Body), -1)
		if err != nil || part.Soft != req.Soft {
			t.Fatalf("batch %.200s: soft %v, %v", batch.Body, part.Soft, err)
		}
		whole = purge.Request{
			URLs: append(whole.URLs, part.URLs...), Prefixes: append(whole.Prefixes, part.Prefixes...),
			Hosts: append(whole.Hosts, part.Hosts...), Tags: append(whole.Tags, part.Tags...),
			All: whole.All || part.All, Soft: part.Soft,
		}
	}
	return whole, len(batches)
}

func TestBatchesStayWithinTheLimits(t *testing.T) {
	for _, tc := range []struct {
		urls     int
		query    string
		requests int
	}{
		{MaxSelectors - 1, "", 1},
		{MaxSelectors, "", 2},
		{400, strings.Repeat("&", 1000), 3}, // JSON spells each & in six bytes
	} {
		req := purge.Request{Tags: []string{"a group"}, Soft: true}
		for i := range tc.urls {
			req.URLs = append(req.URLs, purge.URL{Host: "a.test", Path: fmt.Sprint("/", i), Query: tc.query})
		}
		if whole, n := rejoin(t, req); n != tc.requests || !reflect.DeepEqual(whole, req) {
			t.Errorf("%d URLs: %d requests with %d URLs, want %d with all", tc.urls, n, len(whole.URLs), tc.requests)
		}
	}
}

func FuzzReadBody(f *testing.F) {
	for _, tc := range append(goodBodies[:len(goodBodies):len(goodBodies)], badBodies...) {
		f.Add(tc.body)
	}
	f.Fuzz(func(t *testing.T, body string) {
		req, err := readBody(body)
		if err != nil {
			if len(err.Error()) > 2048 {
				t.Fatalf("a message of %d bytes", len(err.Error()))
			}
			return
		}
		if whole, _ := rejoin(t, req); describe(req) == "" || !reflect.DeepEqual(whole, req) {
			t.Fatalf("%q became %q", describe(req), describe(whole))
		}
	})
}
