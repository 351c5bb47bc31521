package respcache

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"unicode"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"go.uber.org/zap"

	"github.com/respcache/respcache/storage"
)

func init() {
	caddy.RegisterModule(DiskStore{})
}

const (
	defaultDiskStoreSize   Size = 1 << 30
	defaultDiskStoreMemory Size = 64 << 20
)

// DiskStore keeps entries, and the purges that cover them, in a directory.
// With only the directory, it refers to the store that is defined elsewhere.
type DiskStore struct {
	// The directory, which one process owns at a time. It is created if need
	// be, and may contain global placeholders such as {env.CACHE_DIR}.
	Dir string `json:"dir,omitempty"`

	// The most that the entries may cost, all told. Default: 1GiB.
	MaxSize Size `json:"max_size,omitempty"`

	// How much RAM holds copies of hot entries; 0 for none. Default: 64MiB.
	Memory *Size `json:"memory,omitempty"`

	// "lru" (default) or "tinylfu".
	Eviction string `json:"eviction,omitempty"`

	// path is Dir made absolute, with its placeholders replaced.
	path string
}

// CaddyModule returns the Caddy module information.
func (DiskStore) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  storeNamespace + ".disk",
		New: func() caddy.Module { return new(DiskStore) },
	}
}

// Provision works out the directory's path, without touching it.
func (s *DiskStore) Provision(caddy.Context) error {
	dir, err := caddy.NewReplacer().ReplaceOrErr(s.Dir, true, true)
	if err != nil {
		return fmt.Errorf("dir %q: %w; set it, or write the path out", s.Dir, err)
	}
	if err = checkStoreDir(dir); err == nil {
		s.path, err = filepath.Abs(dir)
	}
	return within("dir", err)
}

// Validate checks the settings.
func (s *DiskStore) Validate() error {
	return errors.Join(
		within("max_size", ifSet(s.MaxSize, checkSize)),
		within("eviction", ifSet(s.Eviction, checkEviction)),
	)
}

// UnmarshalCaddyfile reads:
//
//	disk <dir> {
//		max_size <size>
//		memory <size>
//		eviction lru|tinylfu
//	}
func (s *DiskStore) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	d.Args(&s.Dir)
	if err := checkStoreDir(s.Dir); err != nil {
		return d.WrapErr(within("storage disk", err))
	}
	return parseBlock(d, "storage disk <dir>",
		sizeOption("max_size", &s.MaxSize),
		valueOption("memory", "<size>", func(text string) error {
			size, err := parseSize(text)
			s.Memory = &size
			return err
		}),
		choiceOption("eviction", &s.Eviction, string(storage.LRU), string(storage.TinyLFU)),
	)
}

func checkStoreDir(dir string) error {
	switch {
	case strings.TrimSpace(dir) == "":
		return errors.New("the directory is missing; give one like /var/cache/respcache")
	case strings.ContainsFunc(dir, unicode.IsControl):
		return fmt.Errorf("%q contains a control character; give a path like /var/cache/respcache", dir)
	case strings.HasPrefix(dir, "~"):
		return fmt.Errorf("the ~ in %q is not expanded; write {env.HOME} or the whole path", dir)
	}
	return nil
}

// StoreName implements StoreModule. Before Provision, placeholders stay as
// they are, since a Caddyfile may be adapted in another environment.
func (s *DiskStore) StoreName() string { return cmp.Or(s.path, filepath.Clean(s.Dir)) }

// StoreSettings implements StoreModule.
func (s *DiskStore) StoreSettings() string {
	if s.MaxSize == 0 && s.Memory == nil && s.Eviction == "" {
		return ""
	}
	opts := s.options(nil)
	return fmt.Sprintf("{max_size %s, memory %s, eviction %s}", s.capacity().exact(), Size(opts.Memory).exact(), opts.Eviction)
}

// OpenStore implements StoreModule.
func (s *DiskStore) OpenStore(log *zap.Logger) (storage.Storage, error) {
	disk, err := storage.OpenDisk(s.path, s.options(log))
	if errors.Is(err, storage.ErrLocked) {
		return nil, fmt.Errorf("%w (a second path to it, such as a symbolic link, counts as another owner)", err)
	}
	if err != nil {
		return nil, err
	}
	return disk, nil
}

// ConfigureStore implements StoreModule.
func (s *DiskStore) ConfigureStore(store storage.Storage, log *zap.Logger) {
	if disk, ok := store.(*storage.Disk); ok {
		disk.Configure(s.options(log))
	}
}

func (s *DiskStore) capacity() Size { return cmp.Or(s.MaxSize, defaultDiskStoreSize) }

func (s *DiskStore) options(log *zap.Logger) storage.DiskOptions {
	return storage.DiskOptions{
		MaxSize:  int64(s.capacity()),
		Memory:   int64(*cmp.Or(s.Memory, new(defaultDiskStoreMemory))),
		Eviction: cmp.Or(storage.Eviction(s.Eviction), storage.LRU),
		Logger:   log,
	}
}

// Interface guards
var (
	_ StoreModule           = (*DiskStore)(nil)
	_ caddy.Provisioner     = (*DiskStore)(nil)
	_ caddy.Validator       = (*DiskStore)(nil)
	_ caddyfile.Unmarshaler = (*DiskStore)(nil)
)
