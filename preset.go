package respcache

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
)

// preset is the options for one application.
type preset struct {
	// Requests bypass the cache with one of these request fields, or with one
	// of these texts anywhere in Cookie. All other cookies are ignored.
	fields, cookies []string
	// They also do when one of these regular expressions matches the path or
	// the query, as it was sent or as it was rewritten.
	path, query string
	// tagHeader is where the application puts its tags, if it has any.
	tagHeader string
	// more is further lines of the directive.
	more string
}

var presets = map[string]preset{
	"wordpress": {
		// The REST API answers a GET as whatever method the override names.
		fields: []string{"Authorization", "X-WP-Nonce", "X-HTTP-Method-Override", "Cart-Token"},
		cookies: []string{
			"wordpress_logged_in", "wordpress_sec_", "wp-postpass_", "comment_author_",
			"woocommerce_", "edd_", "PHPSESSID",
		},
		// No anchor at the start, since the site may be in a subdirectory.
		path: `(?i)/(?:wp-(?:admin|content|includes|json/wc)(?:/|$)|(?:wp-[\w-]+|xmlrpc)\.php)`,
		query: `(?i)(?:^|&)(?:(?:preview\w*|customize_\w+|_wpnonce|_method|password|unapproved|add-to-cart|wc-ajax|wc-api|edd_action)(?:[=&]|$)` +
			`|rest_route=(?:/|%2f)wc(?:/|%2f))`,
		tagHeader: "Cache-Tag",
		// WordPress sends anonymous readers no Cache-Control.
		more: "default_ttl 10m 200\nstale_while_revalidate 1h\nstale_if_error 1d",
	},
	"mediawiki": {
		fields: []string{"Authorization"},
		// Each name starts with a prefix of the wiki's own.
		cookies: []string{"session=", "Session=", "Token=", "UserID=", "LoggedOut=", "UseCDNCache="},
		path:    `(?i)/(?:mw-config(?:/|$)|img_auth\.php)`,
	},
}

func presetOption(name *string) option {
	return choiceOption("preset", name, slices.Sorted(maps.Keys(presets))...)
}

// caddyfile spells the preset as the block of a directive.
func (p preset) caddyfile() string {
	var b strings.Builder
	b.WriteString("respcache {\n")
	for _, field := range p.fields {
		fmt.Fprintf(&b, "bypass header %s *\n", field)
	}
	b.WriteString("bypass {\n")
	for _, cookie := range p.cookies {
		fmt.Fprintf(&b, "header Cookie *%s*\n", cookie)
	}
	b.WriteString("}\n")
	for _, uri := range []string{"orig_uri", "uri"} {
		fmt.Fprintf(&b, "bypass vars_regexp preset {http.request.%s.path} `%s`\n", uri, p.path)
		if p.query != "" {
			fmt.Fprintf(&b, "bypass vars_regexp preset {http.request.%s.query} `%s`\n", uri, p.query)
		}
	}
	b.WriteString("key {\nignore_cookie *\nignore_tracking\n}\n" + p.more + "\n}")
	return b.String()
}

// expand adds the preset to a directive's options. A bypass or key in o hides
// the global one, so where the directive has none, the global one is copied in.
func (p preset) expand(o, global *Options) error {
	tokens, err := caddyfile.Tokenize([]byte(p.caddyfile()), "preset")
	if err != nil {
		return err
	}
	// Left to a global default, these two would store what the application
	// has marked as one visitor's.
	added := Options{ForceTTL: new(TTL), StripSetCookie: new(false)}
	d := caddyfile.NewDispenser(tokens)
	d.Next()
	if err := parseBlock(d, "preset", optionParser{Options: &added}.options()...); err != nil {
		return err
	}
	// Without the application's tags, its purges would match nothing.
	if tags := canonicalFields(global.TagHeaders); p.tagHeader != "" && tags != nil && !slices.Contains(tags, p.tagHeader) {
		added.TagHeaders = slices.Concat(tags, []string{p.tagHeader})
	}

	if o.BypassRaw == nil {
		o.BypassRaw = global.BypassRaw
	}
	o.BypassRaw = slices.Concat(o.BypassRaw, added.BypassRaw)
	if o.Key == nil {
		o.Key = global.Key
	}
	key := valueOf(o.Key)
	key.IgnoreCookies = slices.Concat(key.IgnoreCookies, added.Key.IgnoreCookies)
	key.IgnoreTracking = key.IgnoreTracking || added.Key.IgnoreTracking
	o.Key = &key
	o.inherit(&added)
	return nil
}

// applyPreset expands the named preset, if there is a name.
func (p optionParser) applyPreset(name string) error {
	if name == "" {
		return nil
	}
	var app App
	if p.site != nil {
		// Caddy keeps the global option only as JSON.
		if global, ok := p.site.Option(appName).(httpcaddyfile.App); ok {
			if err := json.Unmarshal(global.Value, &app); err != nil {
				return err
			}
		}
	}
	return presets[name].expand(p.Options, &app.Defaults)
}
