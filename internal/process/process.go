// Package process holds what outlives a config reload: the open stores, the
// purge table and the cluster node.
package process

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/internal/adminapi"
	"github.com/respcache/respcache/internal/gcpace"
	"github.com/respcache/respcache/internal/share"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/purge/cluster"
	"github.com/respcache/respcache/storage"
)

// startWait is how long a purge waits for the first config to start.
const startWait = 10 * time.Second

// Config is what one Caddy config asks of the process. It is expected after
// Expect, live after an Admit that succeeds, and gone after Release or an Admit
// that fails. Its owner makes those calls, and changes no field after Admit.
type Config struct {
	Stores  map[StoreID]StoreOpener
	Purge   purge.Options
	Cluster cluster.Options // zero outside a cluster
	Share   share.Options   // zero unless entries are shared
	Log     *zap.Logger
	// Started is closed by the owner once the config has started, or never will.
	Started chan struct{}
}

// StoreID names a store within the process.
type StoreID struct{ Kind, Name string }

func (id StoreID) String() string { return fmt.Sprintf("%s store %q", id.Kind, id.Name) }

// StoreOpener is the part of respcache.StoreModule that the process calls.
type StoreOpener interface {
	OpenStore(*zap.Logger) (storage.Storage, error)
	ConfigureStore(storage.Storage, *zap.Logger)
}

// State is idle with no live config, running with one, and reloading with more.
// Only Admit and Release move it between those. While it reloads, the oldest
// config's settings hold for all that they share, so a reload that fails has
// changed nothing.
type State struct {
	Table  *purge.Table
	Shared *cache.Shared
	Log    *zap.Logger // writes to configLog

	configLog atomic.Pointer[zap.Logger] // the oldest live config's, or nil

	mu       sync.Mutex // guards what follows; held while a config starts or goes
	expected []*Config
	live     []*Config // oldest first
	open     openStores
	node     *cluster.Node
	joined   cluster.Options // node's settings
	entries  *share.Store
	sharing  share.Options // entries' settings
}

type openStores map[StoreID]*openStore

type openStore struct {
	store storage.Storage
	owner *Config // whose settings the store has
}

// New returns an idle State.
func New() *State {
	p := &State{open: openStores{}}
	p.Log = zap.New(followingCore{log: &p.configLog}).Named("respcache")
	p.Table = purge.NewTable(purge.Options{Logger: p.Log})
	p.Shared = cache.NewShared(p.Table)
	return p
}

// Expect notes a config that may be about to start.
func (p *State) Expect(c *Config) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.expected = append(p.expected, c)
}

// Admit opens a config's stores, calls build with a way to find them, and joins
// its cluster. If a step fails, it undoes them all.
func (p *State) Admit(c *Config, build func(store func(StoreID) storage.Storage) error) error {
	gcpace.Start(p.bytesInRAM)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.expected = without(p.expected, c)
	p.live = append(p.live, c)

	before := len(p.open)
	err := p.openStoresOf(c)
	if err == nil {
		err = build(func(id StoreID) storage.Storage { return p.open[id].store })
	}
	// The cluster comes last, so that the purges it brings follow the new key rules.
	if p.node != nil && len(p.open) > before {
		p.node.StoresChanged()
	}
	if err == nil {
		err = p.joinAndShare()
	}
	if err != nil {
		p.live = without(p.live, c)
		return errors.Join(err, p.reconcile())
	}
	return nil
}

func (p *State) openStoresOf(c *Config) error {
	p.applyOldest()
	opened := openStores{}
	for id, opener := range c.Stores {
		if p.open[id] != nil {
			continue
		}
		store, err := opener.OpenStore(p.Log)
		if err != nil {
			return errors.Join(fmt.Errorf("opening the %s: %w", id, err), opened.close())
		}
		opened[id] = &openStore{store: store, owner: c}
	}
	// Attaching replays journals into the table, so it waits until all are open.
	for id, o := range opened {
		if err := p.Table.Attach(o.store); err != nil {
			p.Log.Error("loading the purge journal", zap.Stringer("store", id), zap.Error(err))
		}
		p.open[id] = o
	}
	return nil
}

// Release forgets a config, whether or not it started.
func (p *State) Release(c *Config) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.expected = without(p.expected, c)
	if !slices.Contains(p.live, c) {
		return nil
	}
	p.live = without(p.live, c)
	return p.reconcile()
}

// reconcile closes what no config uses, and gives the rest its oldest user's settings.
func (p *State) reconcile() error {
	p.applyOldest()
	var errs []error
	if p.entries != nil && (len(p.live) == 0 || p.joined != p.live[0].Cluster || p.sharing != p.live[0].Share) {
		p.Shared.SetRemote(nil)
		errs = append(errs, failure("closing the shared entries", p.entries.Close()))
		p.entries = nil
	}
	// The node goes first: it keeps its position and outbox in the stores.
	if p.node != nil && (len(p.live) == 0 || p.joined != p.live[0].Cluster) {
		errs = append(errs, failure("leaving the cluster", p.node.Close()))
		p.node = nil
	}

	unused := openStores{}
	for id, o := range p.open {
		i := slices.IndexFunc(p.live, func(c *Config) bool { return c.Stores[id] != nil })
		if i < 0 {
			unused[id] = o
		} else if c := p.live[i]; c != o.owner {
			c.Stores[id].ConfigureStore(o.store, p.Log)
			o.owner = c
		}
	}
	if len(unused) > 0 {
		errs = append(errs, failure("journalling purges", p.Table.Flush()))
		for id, o := range unused {
			p.Table.Detach(o.store)
			delete(p.open, id)
		}
		if p.node != nil {
			p.node.StoresChanged()
		}
	}
	return errors.Join(append(errs, unused.close(), p.joinAndShare())...)
}

// applyOldest puts the oldest config's log and purge settings in force.
func (p *State) applyOldest() {
	if len(p.live) == 0 {
		p.configLog.Store(nil)
		return
	}
	p.configLog.Store(p.live[0].Log)
	opts := p.live[0].Purge
	opts.Logger = p.Log
	p.Table.Configure(opts)
}

// joinAndShare joins the oldest config's cluster, and shares entries if it says so.
func (p *State) joinAndShare() error {
	if err := p.join(); err != nil || p.entries != nil || len(p.live) == 0 || p.live[0].Share.URL == "" {
		return err
	}
	entries, err := share.Open(p.node, p.live[0].Share, p.Log.Named("cluster"))
	if err != nil {
		return fmt.Errorf("sharing entries: %w", err)
	}
	p.entries, p.sharing = entries, p.live[0].Share
	p.Shared.SetRemote(entries)
	return nil
}

// join makes sure that purges go where the oldest config sends them.
func (p *State) join() error {
	// With no config left, a closed node stays, to say that a late purge did not spread.
	if p.node != nil || len(p.live) == 0 {
		return nil
	}
	wanted := p.live[0].Cluster
	if wanted.URL == "" {
		p.Shared.SetPurger(p.Table)
		return nil
	}
	opts := wanted
	opts.Logger = p.Log.Named("cluster")
	node, err := cluster.Join(p.Table, opts)
	if err != nil {
		return fmt.Errorf("joining the cluster: %w", err)
	}
	p.node, p.joined = node, wanted
	p.Shared.SetPurger(node)
	return nil
}

func (s openStores) close() error {
	var errs []error
	for id, o := range s {
		if closer, ok := o.store.(io.Closer); ok {
			errs = append(errs, failure("closing the "+id.String(), closer.Close()))
		}
	}
	return errors.Join(errs...)
}

func without(configs []*Config, c *Config) []*Config {
	return slices.DeleteFunc(configs, func(other *Config) bool { return other == c })
}

// Ready returns nil once a purge would reach the journals and the cluster. The
// admin endpoint opens before the apps start, so it waits for one that is on
// its way; it can't start that one, whose handlers may not all be loaded yet.
func (p *State) Ready() error {
	live, coming := p.startStatus()
	if !live && coming != nil {
		select {
		case <-coming:
			live, _ = p.startStatus()
		case <-time.After(startWait):
			return errors.New("respcache is still starting; try again")
		}
	}
	if !live {
		return errors.New("the running config does not use respcache; add the directive to a site and reload")
	}
	return nil
}

func (p *State) startStatus() (live bool, coming <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if n := len(p.expected); n > 0 {
		coming = p.expected[n-1].Started
	}
	return len(p.live) > 0, coming
}

// Stats reads the counters of the caches, the stores, the table and the node.
func (p *State) Stats() adminapi.Stats {
	stats := adminapi.Stats{Cache: p.Shared.Stats(), Purge: p.Table.Stats(), Stores: []adminapi.StoreStats{}}
	p.mu.Lock()
	defer p.mu.Unlock()
	for id, o := range p.open {
		stats.Stores = append(stats.Stores, adminapi.StoreStats{Name: id.Name, Kind: id.Kind, Stats: o.store.Stats()})
	}
	slices.SortFunc(stats.Stores, func(a, b adminapi.StoreStats) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Name, b.Name))
	})
	if p.node != nil {
		stats.Cluster = new(p.node.Stats())
	}
	return stats
}

// InCluster reports whether purges go to other nodes too.
func (p *State) InCluster() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.node != nil
}

// Configs counts the configs that are expected or live.
func (p *State) Configs() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.expected) + len(p.live)
}

// failure says what was being done when err, if any, came.
func failure(doing string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", doing, err)
}
