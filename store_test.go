package respcache

import (
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"go.uber.org/zap"

	"github.com/respcache/respcache/storage"
)

func init() {
	caddy.RegisterModule(pluginStore{})
}

// pluginStore is a store module as another plugin would write it.
type pluginStore struct{}

func (pluginStore) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.respcache.storage.plugin", New: func() caddy.Module { return new(pluginStore) }}
}

func (pluginStore) UnmarshalCaddyfile(*caddyfile.Dispenser) error { return nil }
func (pluginStore) StoreName() string                             { return "only" }
func (pluginStore) StoreSettings() string                         { return "" }
func (pluginStore) ConfigureStore(storage.Storage, *zap.Logger)   {}

// OpenStore returns a store with no more than the methods of storage.Storage.
func (pluginStore) OpenStore(*zap.Logger) (storage.Storage, error) {
	return &struct{ storage.Storage }{storage.NewMemory(storage.MemoryOptions{MaxSize: 1 << 20})}, nil
}

func TestStoreFromAnotherPlugin(t *testing.T) {
	r := newConfigRig(t)
	r.load("", "storage plugin")
	r.expect("MISS")
	r.load("storage plugin", "")
	r.expect("HIT")
	r.expectProcess("records=65536 only=1MiB")
}

func TestStoreReferenceMayPrecedeDefinition(t *testing.T) {
	r := newConfigRig(t)
	r.load("storage disk $DIR/x/../cache/", "storage disk $DIR/cache {|max_size 20MiB|}")
	r.expectProcess("records=65536 cache=20MiB")
}
