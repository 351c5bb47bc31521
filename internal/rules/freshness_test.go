package rules

import (
	"net/http"
	"testing"
	"time"
)

func TestLifetime(t *testing.T) {
	const validator = "\nETag: \"a\""
	for fields, want := range map[string]time.Duration{
		"Cache-Control: MAX-AGE=0060":                                     time.Minute,
		`Cache-Control: max-age="60"`:                                     time.Minute,
		`Cache-Control: a="max-age=9, \"", max-age=60`:                    time.Minute,
		"Cache-Control: max-age=600, max-age=60":                          time.Minute,
		"Cache-Control: max-age=1\nCache-Control: s-maxage=60":            time.Minute,
		"Cache-Control: max-age=60\nExpires: 0":                           time.Minute,
		"Cache-Control: s-maxage=1\nCDN-Cache-Control: a, max-age=60;b=1": time.Minute,
		"Cache-Control: max-age=60\nCDN-Cache-Control: max-age=1.5":       time.Minute,
		"Cache-Control: max-age=60\nCDN-Cache-Control: max-age=-1":        time.Minute,
		"CDN-Cache-Control: no-store=?0\nCDN-Cache-Control: max-age=60":   time.Minute,
		"Expires: " + at(time.Minute):                                     time.Minute,
		"Date: soon\nExpires: " + at(time.Minute):                         time.Minute,
		"Date: " + at(time.Hour) + "\nExpires: " + at(61*time.Minute):     time.Minute,
		"Last-Modified: " + at(-10*time.Minute):                           time.Minute,
		"Last-Modified: " + at(-1000*time.Hour):                           maxHeuristic,
		"Cache-Control: max-age=99999999999999999999999":                  longest,
		"Expires: Fri, 31 Dec 9999 23:59:59 GMT":                          longest,
		"Last-Modified: " + at(time.Hour):                                 0,
		"Cache-Control: max-age=60, no-cache":                             0,
		"Cache-Control: max-age=-60":                                      0,
		"Cache-Control: max-age='60'":                                     0,
		"Cache-Control: max-age=60.0":                                     0,
		"Cache-Control: max-age = 60\nExpires: " + at(time.Minute):        0,
		"Cache-Control: max-age":                                          0,
		"Expires: 0":                                                      0,
		"Expires: " + at(time.Minute) + "\nExpires: " + at(2*time.Minute): 0,
		"CDN-Cache-Control: max-age=0\nExpires: " + at(time.Minute):       0,
	} {
		if f, reason := byRFC.Judge(answer(fields + validator)); reason != "" || f.Lifetime != want {
			t.Errorf("%q: got %v %q, want %v", fields, f.Lifetime, reason, want)
		}
	}
}

func TestAgeOnArrival(t *testing.T) {
	const delay = 2 * time.Second
	for fields, want := range map[string]time.Duration{
		"":                                    delay,
		"Age: 30":                             30*time.Second + delay,
		"Age: 30, 0":                          30*time.Second + delay,
		"Age: 0\nAge: 30":                     delay,
		"Age: -30":                            delay,
		"Age: 30.0":                           delay,
		"Age: 99999999999999999999":           longest,
		"Date: " + at(time.Hour):              delay,
		"Age: 30\nDate: " + at(-time.Minute):  59 * time.Second,
		"Date: Mon, 01 Jan 0001 00:00:00 GMT": longest - time.Second,
	} {
		x := answer("Cache-Control: max-age=9999999999\nETag: \"a\"\n" + fields)
		x.Sent = now.Add(-delay)
		if f, reason := byOrigin.Judge(x); reason != "" || now.Sub(f.Born) != want {
			t.Errorf("%q: got %v %q, want %v", fields, now.Sub(f.Born), reason, want)
		}
	}
}

func TestDateResolutionDoesNotExpireAResponse(t *testing.T) {
	x := answer("Cache-Control: max-age=1\nDate: " + at(0))
	x.Sent, x.Received = now.Add(995*time.Millisecond), now.Add(1005*time.Millisecond)
	if f, reason := byOrigin.Judge(x); reason != "" || !f.Born.Equal(x.Sent) {
		t.Errorf("got %+v %q, want it born when the request was sent", f, reason)
	}
}

func TestOperatorsTTLRunsFromArrival(t *testing.T) {
	for _, c := range []struct {
		policy Policy
		fields string
	}{{byDefault, "Age: 500"}, {byForce, "Age: 500\nCache-Control: no-cache, s-maxage=9000"}} {
		f, _ := c.policy.Judge(answer(c.fields))
		if left := f.Born.Add(f.Lifetime).Sub(now); left != time.Minute || now.Sub(f.Born) != 500*time.Second {
			t.Errorf("%q: %v left in %+v", c.fields, left, f)
		}
	}
}

func TestStaleWindowsAndDiscard(t *testing.T) {
	p := Policy{RFC9111: true, WhileRevalidate: 10 * time.Second, IfError: 20 * time.Second, Keep: 100 * time.Second}
	type outcome struct {
		whileRevalidate, ifError, discard time.Duration // in seconds
		never                             bool
	}
	for control, want := range map[string]outcome{
		"max-age=60":                                      {10, 20, 80, false},
		"max-age=0":                                       {10, 20, 20, false},
		"max-age=60, stale-while-revalidate=30":           {30, 20, 90, false},
		"max-age=60, stale-if-error=0":                    {10, 0, 70, false},
		"max-age=60\nAge: 70":                             {10, 20, 10, false},
		"max-age=60\nETag: \"a\"":                         {10, 20, 160, false},
		"max-age=60\nLast-Modified: " + at(0):             {10, 20, 160, false},
		"max-age=60\nLast-Modified: never":                {10, 20, 80, false},
		"max-age=60, stale-if-error=500\nETag: \"a\"":     {10, 500, 560, false},
		"s-maxage=60":                                     {0, 0, 60, true},
		"s-maxage=60, stale-while-revalidate=30":          {30, 0, 90, false},
		"max-age=60, stale-if-error=30, must-revalidate":  {0, 0, 60, true},
		"max-age=60, stale-if-error=30, proxy-revalidate": {0, 0, 60, true},
		"no-cache, stale-if-error=30\nETag: \"a\"":        {0, 0, 100, true},
	} {
		f, reason := p.Judge(answer("Cache-Control: " + control))
		got := outcome{f.WhileRevalidate / time.Second, f.IfError / time.Second, f.Discard.Sub(now) / time.Second, f.NeverStale}
		if reason != "" || got != want {
			t.Errorf("%q: got %d %d %d %t %q, want %+v", control, got.whileRevalidate, got.ifError, got.discard, got.never, reason, want)
		}
	}
}

func TestAnExpiredPersonalPageIsNotKept(t *testing.T) {
	p := Policy{WhileRevalidate: time.Hour, IfError: time.Hour, Keep: time.Hour}
	for _, fields := range []string{"Cache-Control: max-age=0", "Expires: -1"} {
		x := answer(fields)
		x.Cookie, x.Header["Etag"] = true, []string{`"a"`}
		if _, reason := p.Judge(x); reason != Cookie {
			t.Errorf("%q: got %q", fields, reason)
		}
	}
}

func TestParseDate(t *testing.T) {
	want := time.Date(1994, time.November, 6, 8, 49, 37, 0, time.UTC)
	for _, s := range []string{
		"Sun, 06 Nov 1994 08:49:37 GMT", "Sunday, 06-Nov-94 08:49:37 GMT", "Sun Nov  6 08:49:37 1994",
		"Sun Nov 06 08:49:37 1994", " SUN, 06 nov 1994 08:49:37 gmt ",
	} {
		if got, ok := ParseDate(s); !ok || !got.Equal(want) {
			t.Errorf("%q: got %v %t", s, got, ok)
		}
	}
	for _, s := range []string{
		"", "0", "Sun, 06 Nov 1994 08:49:37 UTC", "Sunday, 06-Nov-94 08:49:37 PST", "Sun, 06 Nov 94 08:49:37 GMT",
		"Sun, 06 Nov 1994 8:49:37 GMT", "Sun, 06 Nov 1994  8:49:37 GMT", "Sun, 06 Nov 1994 08:49:37.5 GMT",
		"Sun 06 Nov 1994 08:49:37 GMT", "Sun, 31 Nov 1994 08:49:37 GMT", "Sun, 06-Nov-1994 08:49:37 GMT",
		"Sun, 00 Nov 1994 08:49:37 GMT", "Sun, 29 Feb 1900 08:49:37 GMT", "Sun, 06 Nov 1994 24:00:00 GMT",
		"Sun, 06 anF 1994 08:49:37 GMT", "onT, 06 Nov 1994 08:49:37 GMT", "Sun, 06 Nov 1994 08:49:+7 GMT",
	} {
		if got, ok := ParseDate(s); ok {
			t.Errorf("%q: got %v", s, got)
		}
	}
}

func FuzzParseDate(f *testing.F) {
	f.Add("Fri, 31 Dec 9999 23:59:59 GMT")
	f.Add("Sunday, 06-Nov-94 08:49:37 GMT")
	f.Add("Sun Nov  6 08:49:37 0000")
	f.Add("Tue, 29 Feb 2000 00:00:00 GMT")
	f.Fuzz(func(t *testing.T, s string) {
		got, ok := ParseDate(s)
		if slow, slowOK := parseAnyDate(trim(s)); ok != slowOK || !got.Equal(slow) {
			t.Errorf("%q is %v, but %v without the short cut", s, got, slow)
		}
		if ok {
			again, _ := ParseDate(time.Unix(0, got.UnixNano()).UTC().Format(http.TimeFormat))
			if !again.Equal(got) {
				t.Errorf("%q is %v, but %v after a round trip", s, got, again)
			}
		}
	})
}
