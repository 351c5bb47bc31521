package cluster

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

var goodURLs = map[string]endpoint{
	"redis://localhost":         {addrs: []string{"localhost:6379"}},
	"REDIS://[::1]/\n":          {addrs: []string{"[::1]:6379"}},
	"valkey://:p@ss@r_1:7000/3": {addrs: []string{"r_1:7000"}, password: "p@ss", db: 3},
	"valkeys://me:a%2Fb+c@r?ca_file=/a+b.pem&server_name=n": {
		tls: true, addrs: []string{"r:6379"}, username: "me", password: "a/b+c", caFile: "/a+b.pem", serverName: "n",
	},
	"rediss+sentinel://:p@a,b:1/main/2?sentinel_username=u&sentinel_password=q": {
		topology: sentinel, tls: true, addrs: []string{"a:26379", "b:1"}, primary: "main", db: 2,
		password: "p", sentinelUsername: "u", sentinelPassword: "q",
	},
	"redis+cluster://a:1,[::1]:2,c/0": {topology: sharded, addrs: []string{"a:1", "[::1]:2", "c:6379"}},
}

var badURLs = map[string]string{
	"":                                   "empty",
	"SECRET":                             "scheme",
	"http://:SECRET@r":                   "scheme",
	"redis+SECRET://r":                   "scheme",
	"redis://":                           "host",
	"redis://:SECRET":                    "host",
	"redis://me:SECRET":                  "port",
	"redis://r:70000":                    "port",
	"redis://SECRET@r":                   "colon",
	"redis://me:12/SECRET@r":             "%2F",
	"redis://me:12?SECRET@r":             "%3F",
	"redis://me:12#SECRET@r":             "%23",
	"redis://me:SECRET%zz@r":             "%25",
	"redis://a,b":                        "several hosts",
	"redis://r/SECRET":                   "database",
	"redis://r?password=SECRET":          "parameter",
	"redis://r?SECRET;x":                 "query",
	"redis://r?ca_file=SECRET":           "rediss",
	"rediss://r?key_file=SECRET":         "both",
	"redis://r?sentinel_password=SECRET": "sentinel",
	"redis+sentinel://:SECRET@a":         "primary",
	"redis+cluster://a/1":                "database",
}

func TestURLs(t *testing.T) {
	for raw, want := range goodURLs {
		if got, err := parseEndpoint(raw); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v", raw, got, err)
		}
	}
	for raw, want := range badURLs {
		if err := (Options{URL: raw}).Validate(); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%q: got %v, want a word on %q", raw, err, want)
		}
	}
}

func TestBadOptions(t *testing.T) {
	notPEM := filepath.Join(t.TempDir(), "ca")
	must(t, os.WriteFile(notPEM, []byte("x"), 0o600))
	const address = "redis://localhost"
	for opts, want := range map[Options]string{
		{URL: address, Namespace: "a}b"}:                    "namespace",
		{URL: address, Namespace: "a\r\nb"}:                 "namespace",
		{URL: address, Namespace: strings.Repeat("n", 129)}: "128",
		{URL: address, Wait: -1}:                            "wait",
		{URL: address, Retention: -1}:                       "retention",
		{URL: "rediss://r?ca_file=" + notPEM}:               "PEM",
		{URL: "rediss://r?ca_file=" + notPEM + "-missing"}:  "ca_file",
		{URL: "rediss://r?cert_file=none&key_file=none"}:    "cert_file",
	} {
		if err := opts.Check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want a word on %q", opts, err, want)
		}
	}
}

func FuzzParseEndpoint(f *testing.F) {
	for raw := range goodURLs {
		f.Add(raw)
	}
	for raw := range badURLs {
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		e, err := parseEndpoint(raw)
		if err != nil && strings.Contains(err.Error(), "SECRET") {
			t.Errorf("the error quotes the URL: %v", err)
		}
		if err == nil && (len(e.addrs) == 0 || (e.primary != "") != (e.topology == sentinel)) {
			t.Errorf("accepted as %+v", e)
		}
	})
}
