package respcache

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func init() {
	httpcaddyfile.RegisterHandlerDirective(appName, parseDirective)
	// Any earlier, and hits would skip auth or a deny rule inside a handle block.
	httpcaddyfile.RegisterDirectiveOrder(appName, httpcaddyfile.Before, "reverse_proxy")
	httpcaddyfile.RegisterGlobalOption(appName, parseGlobalOption)
}

// optionParser reads the options that the directive and the global option share.
type optionParser struct {
	*Options
	// site resolves named matchers. It is nil outside a site.
	site *httpcaddyfile.Helper
	// stores are those that the Caddyfile has mentioned so far.
	stores storeSet
}

func parseDirective(site httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
	h := new(Handler)
	return h, h.parse(site.Dispenser, optionParser{&h.Options, &site, mentionedStores(site)})
}

// UnmarshalCaddyfile reads:
//
//	respcache [<matcher>] {
//		name <identity>
//		preset wordpress|mediawiki
//		storage memory [<name>] | disk <dir> { ... }
//		max_object_size <size>
//		slice [<size>]
//		lock_timeout <duration>
//		bypass <matcher tokens> | @<name> | { <matchers> }
//		tag_headers <field...>
//		policy origin|rfc9111
//		request_directives ignore|honor
//		default_ttl <duration> [<status...>]
//		force_ttl <duration> [<status...>]
//		strip_set_cookie
//		stale_while_revalidate <duration> [force]
//		stale_if_error <duration> [force]
//		keep <duration>
//		key { ... }
//		refresh request_bound|background { ... }
//		encode <format...>
//		esi [always] { ... }
//		purge_method { ... }
//	}
func (h *Handler) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return h.parse(d, optionParser{&h.Options, nil, storeSet{}})
}

func (h *Handler) parse(d *caddyfile.Dispenser, p optionParser) error {
	if err := checkTypography(d); err != nil {
		return err
	}
	d.Next()
	var preset string
	options := append(p.options(), presetOption(&preset), valueOption("name", "<identity>", func(name string) error {
		h.Name = name
		return checkName(name)
	}))
	for _, global := range new(App).options() {
		options = append(options, misplacedOption(global.name, "it applies to the whole process; move it to respcache in the global options block"))
	}
	if err := parseBlock(d, "respcache [<matcher>]", options...); err != nil {
		return err
	}
	return p.applyPreset(preset)
}

// parseGlobalOption reads:
//
//	respcache {
//		<any option of the directive but name and preset>
//		max_purge_records <number>
//		reap_interval <duration>
//		cluster redis <url> {
//			namespace <name>
//			retention <duration>
//			wait <duration>
//			on_disconnect serve|bypass
//		}
//	}
func parseGlobalOption(d *caddyfile.Dispenser, earlier any) (any, error) {
	if err := checkTypography(d); err != nil {
		return nil, err
	}
	d.Next()
	if earlier != nil {
		return nil, d.Err("respcache is already in the global options; put all its options in one block")
	}
	app := new(App)
	options := append(optionParser{&app.Defaults, nil, storeSet{}}.options(), app.options()...)
	options = append(options, misplacedOption("name", "it identifies one directive; move it to respcache in a site"),
		misplacedOption("preset", "it describes one application; move it to respcache in that site"))
	if err := parseBlock(d, "respcache", options...); err != nil {
		return nil, err
	}
	value, err := json.Marshal(app)
	return httpcaddyfile.App{Name: appName, Value: value}, err
}

func (a *App) options() []option {
	return []option{
		countOption("max_purge_records", &a.MaxPurgeRecords, maxRecordsPerScope),
		positiveDurationOption("reap_interval", &a.ReapInterval),
		{name: "cluster", parse: a.parseCluster},
	}
}

// options lists the lines of the block. One with settings of its own has its
// type, parser and checks in a file of its own, as key has in key.go.
func (p optionParser) options() []option {
	return []option{
		{name: "storage", parse: p.parseStorage},
		sizeOption("max_object_size", &p.MaxObjectSize),
		sliceOption(&p.Slice),
		durationOption("lock_timeout", &p.LockTimeout),
		{name: "bypass", repeats: true, parse: p.parseBypass},
		listOption("tag_headers", "<field...>", &p.TagHeaders, checkFieldName),
		choiceOption("policy", &p.Policy, policyOrigin, policyRFC9111),
		choiceOption("request_directives", &p.RequestDirectives, directivesIgnore, directivesHonor),
		ttlOption("default_ttl", &p.DefaultTTL),
		ttlOption("force_ttl", &p.ForceTTL),
		flagOption("strip_set_cookie", func() { p.StripSetCookie = new(true) }),
		windowOption("stale_while_revalidate", &p.StaleWhileRevalidate, &p.ForceStaleWhileRevalidate),
		windowOption("stale_if_error", &p.StaleIfError, &p.ForceStaleIfError),
		durationOption("keep", &p.Keep),
		{name: "key", parse: p.parseKey},
		{name: "esi", parse: p.parseESI},
		{name: "refresh", parse: p.parseRefresh},
		argsOption("encode", "<format...>", 1, anyNumber, p.parseFormats),
		{name: "purge_method", parse: func(d *caddyfile.Dispenser) error {
			p.PurgeMethod = new(PurgeMethod)
			return p.PurgeMethod.unmarshalCaddyfile(d)
		}},
		misplacedOption("max_size", "it belongs to a store; put it in a block after `storage memory` or `storage disk <dir>`"),
	}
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

func windowOption(name string, dst **caddy.Duration, force *bool) option {
	return argsOption(name, "<duration> [force]", 1, 2, func(args []string) error {
		if *force = len(args) == 2; *force && args[1] != "force" {
			return fmt.Errorf("unexpected %q; only force may follow the duration", args[1])
		}
		d, err := parseDuration(args[0])
		*dst = &d
		return err
	})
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

// Interface guard
var _ caddyfile.Unmarshaler = (*Handler)(nil)
