package respcache

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

func (p optionParser) options() []option {
	return []option{
		{name: "storage", parse: p.parseStorage},
		sizeOption("max_object_size", &p.MaxObjectSize),
		durationOption("lock_timeout", &p.LockTimeout),
		{name: "bypass", repeats: true, parse: p.parseBypass},
		listOption("tag_headers", "<field...>", &p.TagHeaders, checkFieldName),
		choiceOption("policy", &p.Policy, policyOrigin, policyRFC9111),
		choiceOption("request_directives", &p.RequestDirectives, directivesIgnore, directivesHonor),
		ttlOption("default_ttl", &p.DefaultTTL),
		ttlOption("force_ttl", &p.ForceTTL),
		flagOption("strip_set_cookie", func() { p.StripSetCookie = new(true) }),
		durationOption("stale_while_revalidate", &p.StaleWhileRevalidate),
		durationOption("stale_if_error", &p.StaleIfError),
		durationOption("keep", &p.Keep),
		{name: "key", parse: p.parseKey},
		{name: "refresh", parse: p.parseRefresh},
		argsOption("encode", "<format...>", 1, anyNumber, p.parseFormats),
		{name: "purge_method", parse: func(d *caddyfile.Dispenser) error {
			p.PurgeMethod = new(PurgeMethod)
			return p.PurgeMethod.unmarshalCaddyfile(d)
		}},
		misplacedOption("max_size", "it belongs to a store; put it in a block after `storage memory` or `storage disk <dir>`"),
	}
}

func (p optionParser) parseStorage(d *caddyfile.Dispenser) error {
	line := d.Token()
	if !d.NextArg() {
		return d.Err("storage: write it as `storage memory [<name>]` or `storage disk <dir>`")
	}
	kind := d.Val()
	if err := oneOf(moduleNames(storeNamespace)...)(kind); err != nil {
		return d.WrapErr(within("storage", err))
	}
	parsed, err := caddyfile.UnmarshalModule(d, storeNamespace+"."+kind)
	if err != nil {
		return err
	}
	module, ok := parsed.(StoreModule)
	if !ok {
		return errorAt(line, fmt.Errorf("storage: %s does not implement respcache.StoreModule", kind))
	}
	if err := p.stores.add(module, fmt.Sprintf("at %s:%d", line.File, line.Line)); err != nil {
		return errorAt(line, err)
	}
	p.StorageRaw = caddyconfig.JSONModuleObject(module, "module", kind, nil)
	return nil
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

func (p optionParser) parseRefresh(d *caddyfile.Dispenser) error {
	r := new(Refresh)
	p.Refresh = r
	d.Args(&r.Mode)
	timeout := positiveDurationOption("timeout", &r.Timeout)
	switch r.Mode {
	case refreshRequestBound:
		return parseBlock(d, "refresh request_bound", countOption("max_concurrent", &r.MaxConcurrent, maxRefreshes), timeout)
	case refreshBackground:
		return parseBlock(d, "refresh background",
			countOption("workers", &r.Workers, maxRefreshWorkers), countOption("queue", &r.Queue, maxRefreshQueue), timeout)
	}
	return d.Err("refresh: write it as `refresh request_bound` or `refresh background`")
}

func (p optionParser) parseFormats(formats []string) error {
	for i, format := range formats {
		if err := oneOf(moduleNames(encoderNamespace)...)(format); err != nil {
			return fmt.Errorf("%w; other formats need their Caddy plugin", err)
		}
		if slices.Contains(formats[:i], format) {
			return fmt.Errorf("%s is listed twice; list each format once", format)
		}
		p.EncodeRaw = append(p.EncodeRaw, caddyconfig.JSONModuleObject(struct{}{}, "format", format, nil))
	}
	return nil
}

func ttlOption(name string, dst **TTL) option {
	return argsOption(name, "<duration> [<status...>]", 1, anyNumber, func(args []string) error {
		lifetime, err := parseDuration(args[0])
		if err != nil {
			return err
		}
		ttl := &TTL{Duration: lifetime}
		for _, arg := range args[1:] {
			status, err := strconv.Atoi(arg)
			if err != nil {
				return fmt.Errorf("%q is not a status; list codes like 200 404, with spaces between them", arg)
			}
			ttl.Statuses = append(ttl.Statuses, status)
		}
		*dst = ttl
		return ttl.validate()
	})
}

// moduleNames lists the modules of a namespace that this build has.
func moduleNames(namespace string) []string {
	var names []string
	for _, info := range caddy.GetModules(namespace) {
		names = append(names, strings.TrimPrefix(string(info.ID), namespace+"."))
	}
	return names
}
