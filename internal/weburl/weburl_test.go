package weburl

import (
	"errors"
	"net/url"
	"strings"
	"testing"
)

var pasted = []struct{ raw, host, path, query string }{
	{"example.com", "example.com", "/", ""},
	{" HTTPS://Example.COM.:8443/A?b=C#top\n", "example.com", "/A", "b=C"},
	{"//example.com?x=1", "example.com", "/", "x=1"},
	{"example.com/a?", "example.com", "/a", ""},
	{"http://user:p@ss@example.com/a@b", "example.com", "/a@b", ""},
	{"example.com/go?to=https://other.test/", "example.com", "/go", "to=https://other.test/"},
	{"bücher.example:443/é", "xn--bcher-kva.example", "/%C3%A9", ""},
	{"example.com/%c3%a9?q=%c3%A9", "example.com", "/%C3%A9", "q=%C3%A9"},
	{"example.com/%7Ea%2fb", "example.com", "/~a%2Fb", ""},
	{"example.com/a b?x[]='", "example.com", "/a%20b", "x%5B%5D=%27"},
	{"example.com/100%?%zz%4", "example.com", "/100%25", "%25zz%254"},
	{"example.com//a/../b/", "example.com", "//a/../b/", ""},
	{"my_host:80/", "my_host", "/", ""},
	{"127.0.0.1:8080/a", "127.0.0.1", "/a", ""},
	{"http://[2001:DB8:0::1]:80/a", "2001:db8::1", "/a", ""},
	{"http://[fe80::1%25eth0]/", "fe80::1", "/", ""},
	{"::1", "::1", "/", ""},
}

func TestParse(t *testing.T) {
	for _, c := range pasted {
		host, path, query, err := Parse(c.raw)
		if err != nil || host != c.host || path != c.path || query != c.query {
			t.Errorf("Parse(%q) = %q, %q, %q, %v; want %q, %q, %q", c.raw, host, path, query, err, c.host, c.path, c.query)
		}
	}
}

func TestParseNamesTheMistake(t *testing.T) {
	for raw, want := range map[string]string{
		"":                    "no host",
		"https:///a":          "no host",
		"ftp://example.com/":  "scheme",
		"https:/example.com/": "two slashes",
		"*.example.com":       "wildcards",
		"exa mple.com":        "not a host name",
		"example.com:http/":   "not a port",
		"a.test/\nb.test/":    "one URL at a time",
		"\u0301.example":      "not a host name",
	} {
		if _, _, _, err := Parse(raw); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Parse(%q) gave %v, want an error with %q", raw, err, want)
		}
	}
	if _, _, _, err := Parse("/blog"); !errors.Is(err, ErrNoHost) {
		t.Errorf("a bare path gave %v, want ErrNoHost", err)
	}
}

func TestHostHeaders(t *testing.T) {
	for _, c := range []struct{ scheme, header, host, origin string }{
		{"http", "Example.com:80", "example.com", "http://example.com"},
		{"https", "Example.com:80", "example.com", "https://example.com:80"},
		{"https", "example.com.:443", "example.com", "https://example.com."},
		{"https", "[::1]:443", "::1", "https://[::1]"},
		{"http", "[0::1]", "::1", "http://[0::1]"},
	} {
		if host, origin := Host(c.header), Origin(c.scheme, c.header); host != c.host || origin != c.origin {
			t.Errorf("%s %q gave %q and %q, want %q and %q", c.scheme, c.header, host, origin, c.host, c.origin)
		}
	}
}

func TestUniformTextCostsNoAllocation(t *testing.T) {
	if n := testing.AllocsPerRun(10, func() {
		Host("example.com:443")
		Split("/caf%C3%A9/menu?day=1")
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// FuzzParse holds that a parsed URL is spelled as a request for it would be.
func FuzzParse(f *testing.F) {
	for _, c := range pasted {
		f.Add(c.raw)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		host, path, query, err := Parse(raw)
		if err != nil {
			return
		}
		header := host
		if strings.Contains(host, ":") {
			header = "[" + host + "]"
		}
		if got := Host(header + ":8080"); got != host {
			t.Fatalf("the host %q is %q in a request", host, got)
		}
		h, p, q, err := Parse("https://" + header + path + "?" + query)
		if err != nil || h != host || p != path || q != query {
			t.Fatalf("%q %q %q parsed again is %q %q %q, %v", host, path, query, h, p, q, err)
		}
	})
}

func FuzzEscape(f *testing.F) {
	for _, c := range pasted {
		f.Add(c.raw)
	}
	f.Fuzz(func(t *testing.T, s string) {
		once := Escape(s)
		if twice := Escape(once); twice != once {
			t.Fatalf("%q became %q and then %q", s, once, twice)
		}
		after, err := url.PathUnescape(once)
		if err != nil {
			t.Fatal(err)
		}
		if before, err := url.PathUnescape(s); err == nil && before != after {
			t.Fatalf("%q means %q, but %q means %q", s, before, once, after)
		}
	})
}
