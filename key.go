package respcache

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/respcache/respcache/cache"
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
}

func (p optionParser) parseKey(d *caddyfile.Dispenser) error {
	k := new(Key)
	p.Key = k
	return parseBlock(d, "key",
		listOption("ignore_query", "<glob...>", &k.IgnoreQuery, checkGlob).repeatable(),
		flagOption("sort_query", func() { k.SortQuery = true }),
		listOption("header", "<field...>", &k.Headers, checkKeyHeader).repeatable(),
		listOption("cookie", "<name...>", &k.Cookies, checkCookieName).repeatable(),
	)
}

func (k Key) validate() error {
	return errors.Join(
		within("ignore_query", each(k.IgnoreQuery, checkGlob)),
		within("headers", each(k.Headers, checkKeyHeader)),
		within("cookies", each(k.Cookies, checkCookieName)),
	)
}

func (k Key) rules() cache.KeyRules {
	return cache.KeyRules{IgnoreQuery: k.IgnoreQuery, SortQuery: k.SortQuery, Headers: canonicalFields(k.Headers), Cookies: k.Cookies}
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
