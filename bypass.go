package respcache

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

const bypassUsage = "write it as `bypass <matcher> <args...>`, `bypass @<name>` or `bypass` with a block of matchers"

func (p optionParser) parseBypass(d *caddyfile.Dispenser) error {
	line := d.Token()
	tokens := d.NextSegment()
	if p.site == nil {
		// Caddy expands shorthands like {cookie.id} only in sites. Left as it
		// is, one would quietly never match.
		httpcaddyfile.NewShorthandReplacer().ApplyToSegment(&tokens)
	}
	set, err := p.bypassSet(tokens)
	if err == nil {
		err = checkMatchers(set)
	}
	if err != nil {
		return errorAt(line, within("bypass", err))
	}
	p.BypassRaw = append(p.BypassRaw, set)
	return nil
}

func (p optionParser) bypassSet(tokens caddyfile.Segment) (caddy.ModuleMap, error) {
	if len(tokens) < 2 {
		return nil, errors.New(bypassUsage)
	}
	d := caddyfile.NewDispenser(tokens)
	d.Next()

	if first := tokens[1].Text; strings.HasPrefix(first, "@") || strings.HasPrefix(first, "/") {
		if len(tokens) > 2 {
			return nil, fmt.Errorf("nothing may follow %s; give each name or path a bypass line of its own", first)
		}
		if p.site == nil && first[0] == '@' {
			return nil, fmt.Errorf("%s is unknown outside a site; write its matchers here instead", first)
		}
		set, _, err := valueOf(p.site).WithDispenser(d).MatcherToken()
		if err != nil {
			return nil, fmt.Errorf("%w; define it in this site", err)
		}
		return set, nil
	}

	set, err := caddyhttp.ParseCaddyfileNestedMatcherSet(d)
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w; the matchers are %s", err, strings.Join(moduleNames("http.matchers"), ", "))
	case len(set) == 0:
		return nil, errors.New(bypassUsage)
	}
	return set, nil
}

// checkMatchers loads a set's patterns and ranges while their line is still
// known. Other matchers, and placeholders, may need a running config.
func checkMatchers(set caddy.ModuleMap) error {
	for _, name := range []string{"path_regexp", "header_regexp", "vars_regexp", "remote_ip", "client_ip"} {
		if raw, ok := set[name]; ok && !bytes.Contains(raw, []byte("{env.")) && !bytes.Contains(raw, []byte("{file.")) {
			ctx, cancel := caddy.NewContext(caddy.Context{Context: context.Background()})
			_, err := ctx.LoadModuleByID("http.matchers."+name, raw)
			cancel()
			if err != nil {
				return err
			}
		}
	}
	return nil
}
