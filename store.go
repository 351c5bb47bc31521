package respcache

import (
	"encoding/json"
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"go.uber.org/zap"

	"github.com/respcache/respcache/internal/process"
	"github.com/respcache/respcache/storage"
)

const storeNamespace = "http.handlers.respcache.storage"

// StoreModule is a Caddy module in the namespace
// http.handlers.respcache.storage. It describes a store; respcache opens that
// store once, shares it between handlers and keeps it across reloads, so the
// module's Provision must open nothing. For use in a Caddyfile it also
// implements caddyfile.Unmarshaler.
type StoreModule interface {
	caddy.Module

	// StoreName tells the store from the module's others. It appears in logs
	// and metrics. Like StoreSettings, it may be called before Provision.
	StoreName() string

	// StoreSettings spells the settings, defaults included, for comparing two
	// definitions of one store and showing how they differ. It is empty when
	// the module only refers to a store that may be defined elsewhere.
	StoreSettings() string

	// OpenStore opens the store. An error fails the config. If the store is
	// an io.Closer, it is closed when no config uses it any more.
	OpenStore(log *zap.Logger) (storage.Storage, error)

	// ConfigureStore applies the settings to a store that an earlier config
	// opened under the same name.
	ConfigureStore(store storage.Storage, log *zap.Logger)
}

func storeIDOf(m StoreModule) process.StoreID {
	return process.StoreID{Kind: m.CaddyModule().ID.Name(), Name: m.StoreName()}
}

func loadStore(ctx caddy.Context, o *Options) (StoreModule, error) {
	loaded, err := ctx.LoadModule(o, "StorageRaw")
	if err != nil {
		return nil, err
	}
	module, ok := loaded.(StoreModule)
	if !ok {
		return nil, fmt.Errorf("%s does not implement respcache.StoreModule", caddy.GetModuleID(loaded))
	}
	return module, nil
}

// storeSet holds the stores of one config, each by the mention that defines it.
type storeSet map[process.StoreID]storeMention

type storeMention struct {
	module StoreModule
	where  string
}

// add notes a definition of a store, or a reference to it.
func (s storeSet) add(module StoreModule, where string) error {
	id, settings := storeIDOf(module), module.StoreSettings()
	known, ok := s[id]
	if !ok || known.module.StoreSettings() == "" {
		s[id] = storeMention{module, where}
		return nil
	}
	if other := known.module.StoreSettings(); settings != "" && settings != other {
		return fmt.Errorf("the %s has %s here but %s %s; define it once and give no settings elsewhere, or use two stores",
			id, settings, other, known.where)
	}
	return nil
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
