package respcache

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/internal/tracking"
)

// Key changes which requests share an entry.
type Key struct {
	// Globs for query parameters to leave out of the key, and out of any
	// fetch that may be stored.
	IgnoreQuery []string `json:"ignore_query,omitempty"`

	// Let the order of query parameters make no difference.
	SortQuery bool `json:"sort_query,omitempty"`

	// Request headers to add to the key.
	Headers []string `json:"headers,omitempty"`

	// Cookies to add to the key.
	Cookies []string `json:"cookies,omitempty"`

	// Globs for cookies that count neither for Vary nor as outside the key, and
	// are left off any fetch that may be stored. One in Cookies is never ignored.
	IgnoreCookies []string `json:"ignore_cookies,omitempty"`

	// Ignore well-known analytics cookies and campaign parameters.
	IgnoreTracking bool `json:"ignore_tracking,omitempty"`

	// Placeholders whose values are added to the key.
	Values []string `json:"values,omitempty"`
}

func (p optionParser) parseKey(d *caddyfile.Dispenser) error {
	k := new(Key)
	p.Key = k
	values := listOption("value", "<placeholder...>", &k.Values, checkPlaceholder).repeatable()
	if parse := values.parse; p.site == nil {
		// Caddy expands shorthands like {cookie.id} only in sites.
		values.parse = func(d *caddyfile.Dispenser) error {
			tokens := d.NextSegment()
			httpcaddyfile.NewShorthandReplacer().ApplyToSegment(&tokens)
			d = caddyfile.NewDispenser(tokens)
			d.Next()
			return parse(d)
		}
	}
	return parseBlock(d, "key",
		listOption("ignore_query", "<glob...>", &k.IgnoreQuery, checkGlob).repeatable(),
		flagOption("sort_query", func() { k.SortQuery = true }),
		listOption("header", "<field...>", &k.Headers, checkKeyHeader).repeatable(),
		listOption("cookie", "<name...>", &k.Cookies, checkCookieName).repeatable(),
		listOption("ignore_cookie", "<glob...>", &k.IgnoreCookies, checkCookieGlob).repeatable(),
		flagOption("ignore_tracking", func() { k.IgnoreTracking = true }),
		values,
	)
}

func (k Key) validate() error {
	return errors.Join(
		within("ignore_query", each(k.IgnoreQuery, checkGlob)),
		within("headers", each(k.Headers, checkKeyHeader)),
		within("cookies", each(k.Cookies, checkCookieName)),
		within("ignore_cookies", each(k.IgnoreCookies, checkCookieGlob)),
		within("values", each(k.Values, checkPlaceholder)),
	)
}

func (k Key) rules() cache.KeyRules {
	rules := cache.KeyRules{
		IgnoreQuery: k.IgnoreQuery, SortQuery: k.SortQuery, IgnoreCookies: k.IgnoreCookies,
		Headers: canonicalFields(k.Headers), Cookies: slices.Clip(k.Cookies),
	}
	if k.IgnoreTracking {
		rules.IgnoreQuery = slices.Concat(k.IgnoreQuery, tracking.Parameters())
		rules.IgnoreCookies = slices.Concat(k.IgnoreCookies, tracking.Cookies())
	}
	// A value that is a header or a cookie puts that in the key, with all that follows from it.
	for _, value := range k.Values {
		switch m := fieldPlaceholder.FindStringSubmatch(value); {
		case m == nil:
		case m[1] == "header":
			rules.Headers = append(rules.Headers, http.CanonicalHeaderKey(m[2]))
		default:
			rules.Cookies = append(rules.Cookies, m[2])
		}
	}
	return rules
}

var (
	placeholder      = regexp.MustCompile(`^\{[^{}\s]+\}$`)
	fieldPlaceholder = regexp.MustCompile(`^\{http\.request\.(header|cookie)\.([\w.-]+)\}$`)
)

// values returns the name and the value of each placeholder in the key. It is
// not ok if one is unknown: taking it for empty would put all users in one entry.
func (k *Key) values(r *http.Request) (values []string, ok bool) {
	if k == nil || len(k.Values) == 0 {
		return nil, true
	}
	repl, _ := r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	for _, name := range k.Values {
		value, known := repl.GetString(name[1 : len(name)-1])
		// These are set for some requests only.
		if !known && !strings.HasPrefix(name, "{http.auth.user.") && !strings.HasPrefix(name, "{http.regexp.") {
			return nil, false
		}
		values = append(values, name, value)
	}
	return values, true
}

func checkPlaceholder(text string) error {
	if !placeholder.MatchString(text) {
		return fmt.Errorf("%q is not a placeholder; give each by itself, like {vars.tenant}", text)
	}
	return nil
}

func checkCookieGlob(glob string) error {
	if strings.ContainsAny(glob, ";= ") || strings.HasSuffix(glob, ",") {
		return fmt.Errorf("%q is not a cookie name; give names or globs like _ga*, without commas or values", glob)
	}
	return cache.KeyRules{IgnoreCookies: []string{glob}}.Validate()
}

func checkKeyHeader(name string) error {
	return cmp.Or(checkFieldName(name), cache.KeyRules{Headers: canonicalFields([]string{name})}.Validate())
}

func checkCookieName(name string) error {
	if !isPlainToken(name) {
		return fmt.Errorf("%+q is not a cookie name; give whole names like lang, without commas, values or wildcards", name)
	}
	return cache.KeyRules{Cookies: []string{name}}.Validate()
}

func checkGlob(glob string) error {
	if glob == "" || strings.ContainsAny(glob, "&=") || strings.HasSuffix(glob, ",") {
		return fmt.Errorf("%q is not a parameter name; give names or globs like utm_*, without commas or values", glob)
	}
	return cache.KeyRules{IgnoreQuery: []string{glob}}.Validate()
}
