package respcache

import (
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"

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

// storeID names a store within the process.
type storeID struct{ kind, name string }

func storeIDOf(m StoreModule) storeID {
	return storeID{m.CaddyModule().ID.Name(), m.StoreName()}
}

func (id storeID) String() string { return fmt.Sprintf("%s store %q", id.kind, id.name) }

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
type storeSet map[storeID]storeMention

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
