package respcache

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"go.uber.org/zap"

	"github.com/respcache/respcache/storage"
)

func init() {
	caddy.RegisterModule(MemoryStore{})
}

const defaultMemoryStoreSize Size = 256 << 20

var checkEviction = oneOf(string(storage.LRU), string(storage.TinyLFU))

// MemoryStore keeps entries in RAM. They survive a reload but not a restart.
// With only a name, it refers to the store that is defined elsewhere.
type MemoryStore struct {
	// Handlers that give the same name share the store. Default: "default".
	Name string `json:"name,omitempty"`

	// The most that the entries may cost, all told. Default: 256MiB.
	MaxSize Size `json:"max_size,omitempty"`

	// "lru" (default) or "tinylfu".
	Eviction string `json:"eviction,omitempty"`
}

// CaddyModule returns the Caddy module information.
func (MemoryStore) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  storeNamespace + ".memory",
		New: func() caddy.Module { return new(MemoryStore) },
	}
}

// Validate checks the settings.
func (m *MemoryStore) Validate() error {
	return errors.Join(
		within("name", ifSet(m.Name, checkName)),
		within("max_size", ifSet(m.MaxSize, checkSize)),
		within("eviction", ifSet(m.Eviction, checkEviction)),
	)
}

// UnmarshalCaddyfile reads:
//
//	memory [<name>] {
//		max_size <size>
//		eviction lru|tinylfu
//	}
func (m *MemoryStore) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if d.Args(&m.Name) {
		if err := checkName(m.Name); err != nil {
			return d.WrapErr(within("storage memory", err))
		}
	}
	return parseBlock(d, "storage memory [<name>]",
		sizeOption("max_size", &m.MaxSize),
		choiceOption("eviction", &m.Eviction, string(storage.LRU), string(storage.TinyLFU)),
	)
}

// StoreName implements StoreModule.
func (m *MemoryStore) StoreName() string { return cmp.Or(m.Name, "default") }

// StoreSettings implements StoreModule.
func (m *MemoryStore) StoreSettings() string {
	if m.MaxSize == 0 && m.Eviction == "" {
		return ""
	}
	return fmt.Sprintf("{max_size %s, eviction %s}", m.capacity().exact(), m.options().Eviction)
}

// OpenStore implements StoreModule.
func (m *MemoryStore) OpenStore(*zap.Logger) (storage.Storage, error) {
	return storage.NewMemory(m.options()), nil
}

// ConfigureStore implements StoreModule.
func (m *MemoryStore) ConfigureStore(store storage.Storage, _ *zap.Logger) {
	if memory, ok := store.(*storage.Memory); ok {
		memory.Configure(m.options())
	}
}

func (m *MemoryStore) capacity() Size { return cmp.Or(m.MaxSize, defaultMemoryStoreSize) }

func (m *MemoryStore) options() storage.MemoryOptions {
	return storage.MemoryOptions{MaxSize: int64(m.capacity()), Eviction: cmp.Or(storage.Eviction(m.Eviction), storage.LRU)}
}

// Interface guards
var (
	_ StoreModule           = (*MemoryStore)(nil)
	_ caddy.Validator       = (*MemoryStore)(nil)
	_ caddyfile.Unmarshaler = (*MemoryStore)(nil)
)
