package rules

import (
	"net/http"
	"time"
)

// maxHeuristic bounds a lifetime guessed from Last-Modified.
const maxHeuristic = 24 * time.Hour

// Freshness says how long a stored response is good for. Its times fit Unix
// nanoseconds, and the sum of its durations fits a Duration.
type Freshness struct {
	// Born is when the response's age was zero; Discard, when it is of no more use.
	Born, Discard time.Time
	// Lifetime counts from Born, and both windows from the end of Lifetime.
	Lifetime, WhileRevalidate, IfError time.Duration
	// NeverStale forbids use after Lifetime, whatever a client would accept.
	NeverStale bool
	// WindowsOff says that s-maxage has turned off a window of the Policy.
	WindowsOff bool
	// Omit names fields that must not be stored.
	Omit []string
}

func (p *Policy) freshness(x *Exchange, d *directives) (Freshness, Reason) {
	date := x.date()
	age := initialAge(x, date)
	lifetime, reason := p.lifetime(x, d, date, age)
	if reason != "" {
		return Freshness{}, reason
	}
	forced := p.ForceTTL.covers(x.Status)
	if !forced {
		lifetime = min(lifetime, d.ceiling)
	}
	validateAlways := d.has(noCache) && !forced
	if validateAlways {
		lifetime = 0
	}
	// Origins mark one user's page with "max-age=0" or "Expires: 0" too. Neither
	// a stale window nor a 304 to its Last-Modified may hand it to the next.
	shared := d.has(public) || d.sMaxAge != absent || d.whileRevalidate > 0 || d.ifError > 0
	if lifetime == 0 && !shared && x.personal() != "" {
		return Freshness{}, x.personal()
	}
	f := Freshness{Born: clampTime(x.Received.Add(-age)), Lifetime: lifetime}

	// s-maxage implies proxy-revalidate (RFC 9111, 5.2.2.10), except for a
	// window that the origin names beside it or the operator insists on.
	window := func(stated, option time.Duration, insisted bool) time.Duration {
		switch {
		case stated != absent:
			return stated
		case lifetime == 0 && x.personal() != "":
			return 0
		case d.sMaxAge != absent && !insisted:
			f.WindowsOff = f.WindowsOff || option > 0
			return 0
		}
		return clamp(option)
	}
	if f.NeverStale = validateAlways || d.has(mustRevalidate); !f.NeverStale {
		f.WhileRevalidate = window(d.whileRevalidate, p.WhileRevalidate, p.ForceWhileRevalidate || d.has(bareWhileRevalidate))
		f.IfError = window(d.ifError, p.IfError, p.ForceIfError || d.has(bareIfError))
		f.NeverStale = d.sMaxAge != absent && f.WhileRevalidate+f.IfError == 0
	}

	afterlife := max(f.WhileRevalidate, f.IfError)
	if revalidatable(x) {
		afterlife = max(afterlife, clamp(p.Keep))
	}
	switch {
	case age < lifetime+afterlife:
		f.Discard = clampTime(f.Born.Add(lifetime + afterlife))
		return f, ""
	case lifetime > 0 && age-clamp(x.Received.Sub(x.Sent)) < lifetime:
		// Only the fetch itself has used up its life, so those who waited for it can have it.
		f.Discard = clampTime(x.Received.Add(time.Second))
		return f, ""
	case validateAlways:
		return Freshness{}, NoCache
	}
	return Freshness{}, Expired
}

// lifetime picks the freshness lifetime (RFC 9111, 4.2.1). An operator's TTL
// runs from arrival, so the age on arrival is added to it.
func (p *Policy) lifetime(x *Exchange, d *directives, date time.Time, age time.Duration) (time.Duration, Reason) {
	switch {
	case p.ForceTTL.covers(x.Status):
		return age + clamp(p.ForceTTL.Duration), ""
	case d.statesLifetime(x.Header):
		return d.lifetime(x.Header, date), ""
	case p.DefaultTTL.covers(x.Status):
		return age + clamp(p.DefaultTTL.Duration), x.personal()
	case p.RFC9111 && (heuristicallyCacheable(x.Status) || d.has(public)):
		if d.has(noCache) {
			return 0, x.personal()
		}
		if modified, ok := dateOf(x.Header["Last-Modified"]); ok {
			return min(clamp(date.Sub(modified))/10, maxHeuristic), x.personal()
		}
	}
	return 0, NoFreshness
}

func (d *directives) statesLifetime(h http.Header) bool {
	return d.sMaxAge != absent || d.maxAge != absent || !d.targeted && len(h["Expires"]) > 0
}

// lifetime returns the lifetime that a response states.
func (d *directives) lifetime(h http.Header, date time.Time) time.Duration {
	switch {
	case d.sMaxAge != absent:
		return d.sMaxAge
	case d.maxAge != absent:
		return d.maxAge
	}
	if expires, ok := dateOf(h["Expires"]); ok {
		return clamp(expires.Sub(date))
	}
	return 0 // An invalid Expires is in the past (RFC 9111, 5.3).
}

func (x *Exchange) date() time.Time {
	if date, ok := dateOf(x.Header["Date"]); ok {
		return date
	}
	return x.Received
}

// initialAge is the corrected initial age of RFC 9111, 4.2.3.
func initialAge(x *Exchange, date time.Time) time.Duration {
	// Date is rounded down, so up to a second of the difference is not age.
	apparent := clamp(x.Received.Sub(date)) - time.Second
	var stated int64
	for member := range members(x.Header["Age"]...) {
		// Only the first member counts, and only if valid (RFC 9111, 5.1).
		stated, _ = number(member)
		break
	}
	return clamp(max(apparent, seconds(stated)+clamp(x.Received.Sub(x.Sent))))
}

// revalidatable reports whether the origin could answer 304 for the response.
// Only a 2xx is subject to preconditions (RFC 9110, 13.2.1).
func revalidatable(x *Exchange) bool {
	if x.Status/100 != 2 {
		return false
	}
	if first(x.Header["Etag"]) != "" {
		return true
	}
	_, dated := dateOf(x.Header["Last-Modified"])
	return dated
}

// RetryAfter returns how long a response asks clients to wait (RFC 9110, 10.2.3), or 0.
func RetryAfter(h http.Header, now time.Time) time.Duration {
	if date, ok := dateOf(h["Retry-After"]); ok {
		return clamp(date.Sub(now))
	}
	n, _ := number(first(h["Retry-After"]))
	return seconds(n)
}
