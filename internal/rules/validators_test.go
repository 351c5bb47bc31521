package rules

import (
	"net/http"
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestNotModified(t *testing.T) {
	for _, c := range []struct {
		request, etag string
		want          bool
	}{
		{"", `"a"`, false},
		{`If-None-Match: "a"`, `"a"`, true},
		{`If-None-Match: W/"a"`, `"a"`, true},
		{`If-None-Match: "b" , W/"a"`, `W/"a"`, true},
		{"If-None-Match: \"b\"\nIf-None-Match: \"a\"", `"a"`, true},
		{`If-None-Match: "b", "a,c"`, `"a,c"`, true},
		{`If-None-Match: "b,a,c"`, `a`, false},
		{`If-None-Match: "A"`, `"a"`, false},
		{`If-None-Match: a`, `a`, true},
		{`If-None-Match: *`, ``, true},
		{`If-None-Match: W/,`, ``, false},
		{"If-None-Match: \"b\"\nIf-Modified-Since: " + at(0), `"a"`, false},
		{"If-Modified-Since: " + at(0), ``, true},
		{"If-Modified-Since: " + at(time.Second), ``, true},
		{"If-Modified-Since: " + at(-time.Second), ``, false},
		{"If-Modified-Since: today", ``, false},
	} {
		if got := NotModified(header(c.request), c.etag, now.UnixNano()); got != c.want {
			t.Errorf("%q against %q: got %t", c.request, c.etag, got)
		}
	}
	if NotModified(header("If-Modified-Since: "+at(0)), "", 0) {
		t.Error("an unknown modification time matched")
	}
}

func TestIfRange(t *testing.T) {
	for _, c := range []struct {
		request, etag string
		date          time.Duration
		want          bool
	}{
		{"", ``, 0, true},
		{`If-Range: "a"`, `"a"`, 0, true},
		{`If-Range: "b"`, `"a"`, 0, false},
		{`If-Range: "a"`, `W/"a"`, 0, false},
		{`If-Range: W/"a"`, `W/"a"`, 0, false},
		{`If-Range:`, ``, 0, false},
		{"If-Range: " + at(0), ``, time.Second, true},
		{"If-Range: " + at(0), ``, 0, false},
		{"If-Range: " + at(time.Second), ``, time.Hour, false},
	} {
		if got := IfRange(header(c.request), c.etag, now.UnixNano(), now.Add(c.date).UnixNano()); got != c.want {
			t.Errorf("%+v: got %t", c, got)
		}
	}
}

func TestValidatesAndHeadMatches(t *testing.T) {
	for _, c := range []struct {
		etag, update    string
		validates, head bool
	}{
		{`"a"`, ``, true, true},
		{`"a"`, "ETag: \"a\"\nContent-Length: 5\nLast-Modified: " + at(0), true, true},
		{`"a"`, "ETag: \"a\"\nContent-Length: 6", true, false},
		{`"a"`, "ETag: \"a\"\nLast-Modified: " + at(time.Hour), true, false},
		{`"a"`, `ETag: "b"`, false, false},
		{`W/"a"`, `ETag: "a"`, true, false},
		{`"a-gzip"`, `ETag: "a"`, true, false},
		{`"a--gzip"`, `ETag: "a"`, true, false},
		{`"a-1"`, `ETag: "a"`, false, false},
		{``, "Last-Modified: " + at(0), true, true},
		{``, "Last-Modified: " + at(-time.Hour), false, false},
	} {
		h := header(c.update)
		if got := Validates(c.etag, now.UnixNano(), h); got != c.validates {
			t.Errorf("Validates(%q, %q) = %t", c.etag, c.update, got)
		}
		if got := HeadMatches(c.etag, now.UnixNano(), 5, h); got != c.head {
			t.Errorf("HeadMatches(%q, %q) = %t", c.etag, c.update, got)
		}
	}
}

func TestTimesCompareToTheSecond(t *testing.T) {
	h := header("Last-Modified: Thu, 01 Jan 1970 00:00:00 GMT\nIf-Range: Thu, 01 Jan 1970 00:00:00 GMT")
	if !Validates("", 1, h) || !HeadMatches("", 1, 0, h) || !IfRange(h, "", 1, now.UnixNano()) {
		t.Error("a nanosecond after the epoch is not the epoch's second")
	}
}

func TestFreshen(t *testing.T) {
	const body = "ETag: W/\"a\"\nContent-Length: 5\nContent-Encoding: gzip\nContent-Type: text/plain\n"
	stored := header(body + "Age: 50\nDate: " + at(-time.Hour) + "\nA: 1\nA: 2\nB: old")
	update := header("ETag: \"a\"\nContent-Length: 0\nContent-Encoding: br\nContent-MD5: x\nA: 3\nC: new\n" +
		"Connection: close, x-hop\nX-Hop: 1\nKeep-Alive: 1\nProxy-Authenticate: Basic")
	update["Content-Type"] = nil
	Freshen(stored, update)
	update["A"][0] = "changed in place"
	if want := header(body + "A: 3\nB: old\nC: new"); !reflect.DeepEqual(stored, want) {
		t.Errorf("got %v, want %v", stored, want)
	}
}

func FuzzIfNoneMatch(f *testing.F) {
	f.Add(`W/"a", "b,c`, `b`)
	f.Fuzz(func(t *testing.T, list, tag string) {
		etag := `"` + strings.ReplaceAll(tag, `"`, "") + `"`
		if NotModified(http.Header{"If-None-Match": {list}}, etag, 0) && !strings.Contains(list, etag) && trim(list) != "*" {
			t.Errorf("%q matches %q", list, etag)
		}
		if !NotModified(http.Header{"If-None-Match": {"W/" + etag + " ," + list}}, etag, 0) {
			t.Errorf("%q hides the %q before it", list, etag)
		}
		if !Validates(tag, 0, http.Header{"Etag": {tag}}) && tag == trim(tag) {
			t.Errorf("%q does not validate itself", tag)
		}
	})
}
