package respcache

import (
	"encoding/json"
	"fmt"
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
//		storage memory [<name>] | disk <dir> { ... }
//		max_object_size <size>
//		lock_timeout <duration>
//		bypass <matcher tokens> | @<name> | { <matchers> }
//		tag_headers <field...>
//		policy origin|rfc9111
//		request_directives ignore|honor
//		default_ttl <duration> [<status...>]
//		force_ttl <duration> [<status...>]
//		strip_set_cookie
//		stale_while_revalidate <duration>
//		stale_if_error <duration>
//		keep <duration>
//		key { ... }
//		refresh request_bound|background { ... }
//		encode <format...>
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
	options := append(p.options(), valueOption("name", "<identity>", func(name string) error {
		h.Name = name
		return checkName(name)
	}))
	for _, global := range new(App).options() {
		options = append(options, misplacedOption(global.name, "it applies to the whole process; move it to respcache in the global options block"))
	}
	return parseBlock(d, "respcache [<matcher>]", options...)
}

// parseGlobalOption reads:
//
//	respcache {
//		<any option of the directive but name>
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
	options = append(options, misplacedOption("name", "it identifies one directive; move it to respcache in a site"))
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

func (a *App) parseCluster(d *caddyfile.Dispenser) error {
	// No message quotes an argument, which may hold a password.
	const usage = "cluster redis <url>"
	args := d.RemainingArgs()
	if len(args) != 2 || args[0] != "redis" {
		return d.Errf("cluster: write it as `%s`", usage)
	}
	c := &Cluster{Redis: args[1]}
	a.Cluster = c

	// A placeholder has its value only where Caddy runs.
	url := c.Redis
	if strings.Contains(url, "{") {
		url = "redis://localhost"
	}
	if err := c.options(url).Validate(); err != nil {
		return d.WrapErr(within("cluster", err))
	}
	options := []option{
		valueOption("namespace", "<name>", func(name string) error {
			c.Namespace = name
			return checkName(name)
		}),
		positiveDurationOption("retention", &c.Retention),
		durationOption("wait", &c.Wait),
		choiceOption("on_disconnect", &c.OnDisconnect, disconnectServe, disconnectBypass),
	}
	for i, o := range options {
		options[i].parse = func(d *caddyfile.Dispenser) error {
			if err := o.parse(d); err != nil {
				return err
			}
			if err := c.options(url).Validate(); err != nil {
				return d.WrapErr(err)
			}
			return nil
		}
	}
	return parseBlock(d, usage, options...)
}

// mentionedStores returns the stores of the Caddyfile so far, so that a second
// definition is refused with its line. Provision catches those that it misses.
func mentionedStores(site httpcaddyfile.Helper) storeSet {
	const key = "respcache.stores"
	if stores, ok := site.State[key].(storeSet); ok {
		return stores
	}
	stores := storeSet{}
	if module := globalStore(site); module != nil {
		stores[storeIDOf(module)] = storeMention{module, "in the global options"}
	}
	if site.State != nil {
		site.State[key] = stores
	}
	return stores
}

// globalStore reads back the global option's store, which Caddy keeps only as JSON.
func globalStore(site httpcaddyfile.Helper) StoreModule {
	global, _ := site.Option(appName).(httpcaddyfile.App)
	var app App
	var inline struct{ Module string }
	if json.Unmarshal(global.Value, &app) != nil || json.Unmarshal(app.Defaults.StorageRaw, &inline) != nil {
		return nil
	}
	info, err := caddy.GetModule(fmt.Sprintf("%s.%s", storeNamespace, inline.Module))
	if err != nil {
		return nil
	}
	module, ok := info.New().(StoreModule)
	if !ok || json.Unmarshal(app.Defaults.StorageRaw, module) != nil {
		return nil
	}
	return module
}

// Interface guard
var _ caddyfile.Unmarshaler = (*Handler)(nil)
