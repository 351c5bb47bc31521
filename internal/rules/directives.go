package rules

import (
	"net/http"
	"strings"
	"time"

	"github.com/dunglas/httpsfv"
)

// flags is a set of cache directives.
type flags uint16

const (
	private flags = 1 << iota
	noStore
	noCache
	mustRevalidate // or proxy-revalidate, which lacks only sharesAuthorized
	noTransform
	public
	sharesAuthorized // RFC 9111, 3.5
	mustUnderstand
	onlyIfCached
	malformed
	// These are the stale windows named without a number, as Next.js does.
	bareWhileRevalidate
	bareIfError

	// restrictions are the directives that it is safe to obey in doubt.
	restrictions = private | noStore | noCache | mustRevalidate | noTransform
)

var flagsByName = map[string]flags{
	"private":          private,
	"no-store":         noStore,
	"no-cache":         noCache,
	"must-revalidate":  mustRevalidate | sharesAuthorized,
	"proxy-revalidate": mustRevalidate,
	"no-transform":     noTransform,
	"public":           public | sharesAuthorized,
	"must-understand":  mustUnderstand,
	"only-if-cached":   onlyIfCached,
}

// absent is the value of a duration that no directive gave.
const absent time.Duration = -1

// directives is what a message's Cache-Control says.
type directives struct {
	flags                                     flags
	maxAge, sMaxAge, whileRevalidate, ifError time.Duration
	minFresh, maxStale                        time.Duration
	// ceiling is the longest lifetime that other handlers allow.
	ceiling time.Duration
	// withheld names the fields of no-cache="...".
	withheld []string
	// targeted is set when CDN-Cache-Control spoke, which silences Expires.
	targeted bool
}

func noDirectives() directives {
	return directives{maxAge: absent, sMaxAge: absent, whileRevalidate: absent, ifError: absent, minFresh: absent, maxStale: absent, ceiling: longest}
}

func (d *directives) has(f flags) bool { return d.flags&f != 0 }

// responseDirectives reads the field that governs this cache (RFC 9213, 2.2).
func responseDirectives(h http.Header) directives {
	targeted := h["Cdn-Cache-Control"]
	if d, ok := parseTargeted(targeted); ok {
		return d
	}
	d := parseCacheControl(h["Cache-Control"])
	for _, line := range targeted {
		d.salvage(line)
	}
	return d
}

// parseCacheControl reads all lines as one list (RFC 9111, 5.2).
func parseCacheControl(lines []string) directives {
	d := noDirectives()
	for _, line := range lines {
		wellFormed := true
		for rest := line; ; {
			if rest = strings.TrimLeft(rest, ", \t"); rest == "" {
				break
			}
			name, argument, after, ok := cutDirective(rest)
			if ok {
				d.set(strings.ToLower(name), argument)
			} else if span := d.span(strings.ToLower(name)); span != nil {
				*span = 0
			}
			wellFormed, rest = wellFormed && ok, after
		}
		if !wellFormed {
			d.salvage(line)
		}
	}
	return d
}

// cutDirective splits off the first member of a list. A quoted argument is
// returned without its quotes, but with any backslashes.
func cutDirective(s string) (name, argument, rest string, ok bool) {
	name, rest = cutToken(s)
	ok = name != ""
	if strings.HasPrefix(rest, `="`) {
		end := 2
		for ; end < len(rest) && rest[end] != '"'; end++ {
			if rest[end] == '\\' {
				end++
			}
		}
		if end >= len(rest) {
			return name, "", "", false
		}
		argument, rest = rest[2:end], rest[end+1:]
	} else if strings.HasPrefix(rest, "=") {
		argument, rest = cutToken(rest[1:])
		ok = ok && argument != ""
	}
	junk, rest, _ := strings.Cut(rest, ",")
	return name, argument, rest, ok && trim(junk) == ""
}

// salvage obeys each restriction named anywhere in a line that breaks the
// grammar, so that a stray quote or semicolon never publishes a private page.
func (d *directives) salvage(line string) {
	d.flags |= malformed
	line = strings.ToLower(line)
	for name, f := range flagsByName {
		if strings.Contains(line, name) {
			d.flags |= f & restrictions
		}
	}
}

// span returns where the named directive's duration is kept, if it has one.
func (d *directives) span(name string) *time.Duration {
	switch name {
	case "max-age":
		return &d.maxAge
	case "s-maxage":
		return &d.sMaxAge
	case "stale-while-revalidate":
		return &d.whileRevalidate
	case "stale-if-error":
		return &d.ifError
	case "min-fresh":
		return &d.minFresh
	case "max-stale":
		return &d.maxStale
	}
	return nil
}

func (d *directives) set(name, argument string) {
	switch span := d.span(name); {
	case name == "max-stale" && argument == "":
		d.maxStale = longest
	case name == "stale-while-revalidate" && argument == "":
		d.flags |= bareWhileRevalidate
	case name == "stale-if-error" && argument == "":
		d.flags |= bareIfError
	case span != nil:
		// An invalid number counts as 0, and of two the shorter holds (RFC 9111, 4.2.1).
		n, _ := number(argument)
		if *span == absent || seconds(n) < *span {
			*span = seconds(n)
		}
	case name == "no-cache" && argument != "":
		d.withhold(argument)
	case strings.Contains(name, "'"):
		// 'private, max-age=60' in single quotes is made of valid tokens.
		d.salvage(name)
	default:
		d.flags |= flagsByName[name]
	}
}

// withhold notes the fields of a qualified no-cache (RFC 9111, 5.2.2.4). It
// counts as unqualified when an entry would be wrong without one of them.
func (d *directives) withhold(fields string) {
	before := len(d.withheld)
	for field := range members(fields) {
		switch field = http.CanonicalHeaderKey(field); field {
		case "Vary", "Content-Encoding", "Cache-Control", "Cdn-Cache-Control":
			d.flags |= noCache
		}
		if !isToken(field) {
			d.flags |= noCache
		}
		d.withheld = append(d.withheld, field)
	}
	if len(d.withheld) == before {
		d.flags |= noCache
	}
}

// parseTargeted reads CDN-Cache-Control, and reports whether it is valid and
// not empty (RFC 9213, 2.1).
func parseTargeted(lines []string) (directives, bool) {
	d := noDirectives()
	if len(lines) == 0 {
		return d, false
	}
	dict, err := httpsfv.UnmarshalDictionary(lines)
	if err != nil || len(dict.Names()) == 0 {
		return d, false
	}
	for _, name := range dict.Names() {
		member, _ := dict.Get(name)
		item, _ := member.(httpsfv.Item)
		if item.Params != nil {
			// "max-age=60;private" is valid here, but hardly meant as a parameter.
			for _, parameter := range item.Params.Names() {
				d.flags |= flagsByName[parameter] & restrictions
			}
		}
		if span := d.span(name); span != nil {
			n, ok := item.Value.(int64)
			if !ok || n < 0 {
				return d, false
			}
			*span = seconds(n)
		} else if fields, ok := item.Value.(string); ok && name == "no-cache" {
			d.withhold(fields)
		} else if on, ok := item.Value.(bool); on || !ok {
			d.flags |= flagsByName[name]
		}
	}
	d.targeted = true
	return d, true
}

// Demands is what a client asks of a cache (RFC 9111, 5.2.1).
type Demands struct {
	NoCache, NoStore, OnlyIfCached bool
	// These are -1 when absent. A bare max-stale is 68 years.
	MaxAge, MinFresh, MaxStale time.Duration
}

// RequestDemands reads a request's Cache-Control or, without one, its Pragma.
func RequestDemands(req http.Header) Demands {
	d := parseCacheControl(req["Cache-Control"])
	if len(req["Cache-Control"]) == 0 {
		d.flags = parseCacheControl(req["Pragma"]).flags & noCache
	}
	return Demands{
		NoCache: d.has(noCache) || len(d.withheld) > 0, NoStore: d.has(noStore), OnlyIfCached: d.has(onlyIfCached),
		MaxAge: d.maxAge, MinFresh: d.minFresh, MaxStale: d.maxStale,
	}
}
