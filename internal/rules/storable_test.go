package rules

import (
	"math"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

const fresh = "Cache-Control: max-age=60\n"

var (
	byOrigin  = Policy{Keep: time.Hour}
	byRFC     = Policy{RFC9111: true, Keep: time.Hour}
	byDefault = Policy{DefaultTTL: TTL{Duration: time.Minute}}
	byForce   = Policy{ForceTTL: TTL{Duration: time.Minute}}
	policies  = map[string]Policy{"origin": byOrigin, "rfc9111": byRFC, "default_ttl": byDefault, "force_ttl": byForce}
)

func TestRefusalsThatNoPolicyOverrides(t *testing.T) {
	for fields, want := range map[string]Reason{
		"Cache-Control: max-age=60, private":                              Private,
		"Cache-Control: public, max-age=60, PrIvAtE":                      Private,
		`Cache-Control: max-age=60, private="X-User"`:                     Private,
		fresh + "Cache-Control: private":                                  Private,
		"Cache-Control: max-age=60; private":                              Private,
		"Cache-Control: max-age=60 private":                               Private,
		"Cache-Control: 'private, max-age=60, public'":                    Private,
		`Cache-Control: s-maxage=60, "private"`:                           Private,
		`Cache-Control: max-age=60, a="b, private`:                        Private,
		`Cache-Control: max-age=60, a="b\", private`:                      Private,
		`Cache-Control: max-age=60, a="b, private, c="d"`:                 Private,
		fresh + "CDN-Cache-Control: private":                              Private,
		fresh + "CDN-Cache-Control: Private":                              Private,
		fresh + "CDN-Cache-Control: max-age=60;private":                   Private,
		"Cache-Control: private\nCDN-Cache-Control: max-age=60, &":        Private,
		"Cache-Control: private\nCDN-Cache-Control: max-age=\"60\"":       Private,
		"Cache-Control: private\nCDN-Cache-Control:":                      Private,
		"Cache-Control: max-age=60, no-store":                             NoStore,
		"Cache-Control: max-age=60,,no-store=":                            NoStore,
		"Cache-Control: must-understand, no-store":                        NoStore,
		"Cache-Control: max-age=60, must-understand, a=\"b, no-store":     NoStore,
		fresh + "CDN-Cache-Control: no-store":                             NoStore,
		fresh + "Set-Cookie: a=b":                                         SetCookie,
		"Cache-Control: max-age=60, no-cache=Set-Cookie\nSet-Cookie: a=b": SetCookie,
		fresh + "Vary: *":                                                 VaryStar,
		fresh + "Vary: A\nVary: , *":                                      VaryStar,
		fresh + "Vary: Cookie; Accept":                                    VaryStar,
		fresh + "Content-Type: Text/Event-Stream; charset=utf-8":          EventStream,
		fresh + "Content-Type: multipart/x-mixed-replace; boundary=a":     EventStream,
		fresh + "Trailer: Digest":                                         Trailer,
	} {
		for name, p := range policies {
			if _, got := p.Judge(answer(fields)); got != want {
				t.Errorf("%s, %q: got %q, want %q", name, fields, got, want)
			}
		}
	}
}

func TestWhatEachPolicyStores(t *testing.T) {
	modified := "Last-Modified: " + at(-time.Hour)
	for _, c := range []struct {
		fields                     string
		status                     int
		authorized, cookie         bool
		origin, rfc, ttl, forceTTL Reason
	}{
		{fields: fresh},
		{fields: `Cache-Control: max-age=60, note="private, no-store"`},
		{fields: "Cache-Control: private, no-store\nCDN-Cache-Control: max-age=60"},
		{fields: fresh + "Pragma: no-cache"},
		{fields: "", origin: NoFreshness, rfc: NoFreshness},
		{fields: modified, origin: NoFreshness},
		{fields: fresh + "Expires: " + at(time.Hour) + "\nCDN-Cache-Control: public", origin: NoFreshness, rfc: NoFreshness},
		{fields: "Cache-Control: max-age=0", origin: Expired, rfc: Expired, ttl: Expired},
		{fields: "Cache-Control: max-age=0\nETag: \"a\"", ttl: Expired},
		{fields: "Cache-Control: no-cache\nETag: \"a\"", origin: NoCache, ttl: NoCache},
		{fields: "Cache-Control: max-age=60, no-cache", origin: NoCache, rfc: NoCache, ttl: NoCache},
		{fields: `Cache-Control: max-age=60, no-cache="a, vary"`, origin: NoCache, rfc: NoCache, ttl: NoCache},
		{fields: `Cache-Control: max-age=60, no-cache=""`, origin: NoCache, rfc: NoCache, ttl: NoCache},
		{fields: "Cache-Control: max-age=60, must-understand, no-store", forceTTL: NoStore},
		{fields: "Cache-Control: max-age=60, must-understand", status: 299, origin: Status, rfc: Status, ttl: Status, forceTTL: Status},
		{fields: fresh, status: 503},
		{fields: "Cache-Control: max-age=0\nETag: \"a\"", status: 404, origin: Expired, rfc: Expired, ttl: Expired},
		{fields: "Cache-Control: max-age=0\nLast-Modified: Thu, 01 Jan 1970 00:00:00 GMT", ttl: Expired},
		{fields: fresh + "Date: " + at(0), status: 499},
		{fields: modified, status: 404, origin: NoFreshness},
		{fields: modified, status: 302, origin: NoFreshness, rfc: NoFreshness, ttl: NoFreshness, forceTTL: NoFreshness},
		{fields: "Cache-Control: public\n" + modified, status: 302, origin: NoFreshness, ttl: NoFreshness, forceTTL: NoFreshness},

		{fields: fresh, cookie: true, forceTTL: Cookie},
		{fields: modified, cookie: true, origin: NoFreshness, rfc: Cookie, ttl: Cookie, forceTTL: Cookie},
		{fields: "Cache-Control: no-cache\n" + modified, cookie: true, origin: NoCache, rfc: Cookie, ttl: NoCache, forceTTL: Cookie},
		{fields: fresh, authorized: true, origin: Authorization, rfc: Authorization, ttl: Authorization, forceTTL: Authorization},
		{fields: "Cache-Control: max-age=60, proxy-revalidate", authorized: true, origin: Authorization, rfc: Authorization, ttl: Authorization, forceTTL: Authorization},
		{fields: "Cache-Control: max-age=60, public", authorized: true, forceTTL: Authorization},
		{fields: "Cache-Control: max-age=60, must-revalidate", authorized: true, forceTTL: Authorization},
		{fields: "Cache-Control: s-maxage=60", authorized: true, forceTTL: Authorization},
		{fields: "Cache-Control: public\n" + modified, authorized: true, origin: NoFreshness, rfc: Authorization, ttl: Authorization, forceTTL: Authorization},
	} {
		x := answer(c.fields)
		x.Status, x.Authorized, x.Cookie = max(c.status, http.StatusOK), c.authorized, c.cookie
		for name, want := range map[string]Reason{"origin": c.origin, "rfc9111": c.rfc, "default_ttl": c.ttl, "force_ttl": c.forceTTL} {
			p := policies[name]
			if _, got := p.Judge(x); got != want {
				t.Errorf("%s, %+v: got %q, want %q", name, x, got, want)
			}
		}
	}
}

func TestStatusesNeverStored(t *testing.T) {
	for _, status := range []int{0, 100, 101, 103, 206, 304, 412, 416, 428, 429, 431, 499, 511, 600} {
		p := Policy{ForceTTL: TTL{Duration: time.Minute, Statuses: []int{status}}}
		x := answer(fresh)
		x.Status = status
		if _, got := p.Judge(x); got != Status {
			t.Errorf("status %d: got %q", status, got)
		}
	}
}

func TestTTLStatusesReplaceTheDefaultList(t *testing.T) {
	p := Policy{DefaultTTL: TTL{Duration: time.Minute, Statuses: []int{302}}}
	for status, want := range map[int]Reason{302: "", 200: NoFreshness} {
		x := answer("")
		x.Status = status
		if _, got := p.Judge(x); got != want {
			t.Errorf("status %d: got %q, want %q", status, got, want)
		}
	}
}

func TestOmittedFields(t *testing.T) {
	p := Policy{StripSetCookie: true}
	f, reason := p.Judge(answer("Cache-Control: no-cache=\"x-a, X-B\", max-age=60\nSet-Cookie: a=b"))
	if want := []string{"X-A", "X-B", "Set-Cookie"}; reason != "" || !slices.Equal(f.Omit, want) {
		t.Errorf("got %q and %q, want %q", reason, f.Omit, want)
	}
}

func TestRequestDemands(t *testing.T) {
	for fields, want := range map[string]Demands{
		"":                 {MaxAge: -1, MinFresh: -1, MaxStale: -1},
		"Pragma: no-cache": {NoCache: true, MaxAge: -1, MinFresh: -1, MaxStale: -1},
		"Pragma: no-cache\nCache-Control: max-age=0":           {MinFresh: -1, MaxStale: -1},
		"Cache-Control: No-Cache, no-store, only-if-cached":    {true, true, true, -1, -1, -1},
		"Cache-Control: max-stale":                             {MaxAge: -1, MinFresh: -1, MaxStale: longest},
		`Cache-Control: max-age=1, min-fresh="2", max-stale=3`: {MaxAge: time.Second, MinFresh: 2 * time.Second, MaxStale: 3 * time.Second},
	} {
		if got := RequestDemands(header(fields)); got != want {
			t.Errorf("%q: got %+v, want %+v", fields, got, want)
		}
	}
}

func TestEveryReasonIsADistinctTokenWithAdvice(t *testing.T) {
	seen := map[Reason]bool{}
	for _, r := range Reasons() {
		if seen[r] || !isToken(string(r)) || r.Advice() == "" {
			t.Errorf("%q is repeated, no token or without advice", r)
		}
		seen[r] = true
	}
}

// Nothing written around a restriction may hide it, short of a quoted string.
func FuzzCacheControl(f *testing.F) {
	f.Add("max-age=60", "public")
	f.Add(`max-age=60, a="`, `\`)
	f.Add(`a=`, `"`)
	f.Fuzz(func(t *testing.T, before, after string) {
		line := before + ", private, " + after
		quoted := strings.Contains(before, `="`) && strings.Contains(after, `"`)
		if d := parseCacheControl([]string{line}); !d.has(private) && !quoted {
			t.Errorf("%q hides private", line)
		}
		if d := RequestDemands(http.Header{"Cache-Control": {before, after}}); min(d.MaxAge, d.MinFresh, d.MaxStale) < absent {
			t.Errorf("negative duration in %+v", d)
		}
	})
}

func FuzzJudge(f *testing.F) {
	f.Add("max-age=99999999999999999999, stale-if-error=9999999999", "", "1", at(0), "", int64(math.MaxInt64))
	f.Add("", `max-age=60, no-cache="a";b, c=(1 @2 %"d")`, "", "", "", int64(0))
	f.Add("", "", "99999999999", "Mon, 01 Jan 0001 00:00:00 GMT", "Fri, 31 Dec 9999 23:59:59 GMT", int64(1))
	f.Fuzz(func(t *testing.T, control, targeted, age, date, expires string, option int64) {
		d := time.Duration(option)
		p := Policy{RFC9111: option&1 == 1, WhileRevalidate: d, IfError: d, Keep: d}
		if option&2 != 0 {
			p.ForceTTL.Duration = d
		}
		x := answer(`ETag: "a"`)
		for name, value := range map[string]string{"Cache-Control": control, "CDN-Cache-Control": targeted, "Age": age, "Date": date, "Expires": expires} {
			if value != "" {
				x.Header.Set(name, value)
			}
		}
		got, reason := p.Judge(x)
		if reason != "" {
			if reason.Advice() == "" {
				t.Errorf("unknown reason %q", reason)
			}
			return
		}
		window := max(got.WhileRevalidate, got.IfError)
		born, discard := got.Born.UnixNano(), got.Discard.UnixNano()
		if min(got.Lifetime, got.WhileRevalidate, got.IfError) < 0 || got.NeverStale && window > 0 ||
			born > now.UnixNano() || discard <= now.UnixNano() || discard-born < int64(got.Lifetime+window) || got.Lifetime+window < 0 {
			t.Errorf("inconsistent: %+v", got)
		}
	})
}

func BenchmarkJudge(b *testing.B) {
	x := answer("Cache-Control: public, max-age=600\nContent-Type: text/html\nVary: Accept-Encoding\nETag: \"a\"\nDate: " + at(0))
	b.ReportAllocs()
	for b.Loop() {
		byOrigin.Judge(x)
	}
}

func TestEveryReasonIsDocumented(t *testing.T) {
	manual, err := os.ReadFile("../../docs/caching.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range Reasons() {
		if !regexp.MustCompile("(?m)^\\| [^|]*`" + string(r) + "`").Match(manual) {
			t.Errorf("no row for %q", r)
		}
	}
}
