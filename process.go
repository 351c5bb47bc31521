package respcache

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/purge/cluster"
	"github.com/respcache/respcache/storage"
)

// startWait is how long a purge waits for the first config to start.
const startWait = 10 * time.Second

var process = newProcessState()

// processState is what outlives a reload. While two configs overlap, the older
// one's settings hold for all that both use, so a reload that fails has
// changed nothing.
type processState struct {
	table  *purge.Table
	shared *cache.Shared
	log    *zap.Logger
	sink   *logSink

	mu       sync.Mutex // guards what follows; held while a config starts or goes
	expected []*App     // provisioned but not started
	live     []*App     // oldest first
	open     openStores
	node     *cluster.Node
	joined   cluster.Options // node's settings
}

type openStores map[storeID]*openStore

type openStore struct {
	store storage.Storage
	// owner is the config whose settings the store has.
	owner *App
}

func newProcessState() *processState {
	p := &processState{sink: new(logSink), open: openStores{}}
	p.log = zap.New(followingCore{sink: p.sink}).Named(appName)
	p.table = purge.NewTable(purge.Options{Logger: p.log})
	p.shared = cache.NewShared(p.table)
	return p
}

// expect notes a config that may be about to start.
func (p *processState) expect(a *App) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.expected = append(p.expected, a)
}

// admit takes what a config needs and calls build, or gives it all back.
func (p *processState) admit(a *App, build func(openStores) error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.expected = withoutApp(p.expected, a)
	p.live = append(p.live, a)

	before := len(p.open)
	err := p.take(a)
	if err == nil {
		err = build(p.open)
	}
	// The cluster comes last, so that the purges it brings follow the new key rules.
	if p.node != nil && len(p.open) > before {
		p.node.StoresChanged()
	}
	if err == nil {
		err = p.join()
	}
	if err != nil {
		p.live = withoutApp(p.live, a)
		return errors.Join(err, p.settle())
	}
	return nil
}

func (p *processState) take(a *App) error {
	p.configureTable()
	opened := openStores{}
	for id, mention := range a.stores {
		if p.open[id] != nil {
			continue
		}
		store, err := mention.module.OpenStore(p.log)
		if err != nil {
			return errors.Join(fmt.Errorf("opening the %s: %w", id, err), opened.close())
		}
		opened[id] = &openStore{store: store, owner: a}
	}
	// Attaching replays journals into the table, so it waits until all are open.
	for id, o := range opened {
		if err := p.table.Attach(o.store); err != nil {
			p.log.Error("loading the purge journal", zap.Stringer("store", id), zap.Error(err))
		}
		p.open[id] = o
	}
	return nil
}

// release forgets a config, whether or not it started.
func (p *processState) release(a *App) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.expected = withoutApp(p.expected, a)
	if !slices.Contains(p.live, a) {
		return nil
	}
	p.live = withoutApp(p.live, a)
	return p.settle()
}

// settle closes what no config uses, and hands the rest to its oldest user.
func (p *processState) settle() error {
	p.configureTable()
	var errs []error
	// The node goes first: it keeps its position and outbox in the stores.
	if p.node != nil && p.joined != p.wantedCluster() {
		errs = append(errs, within("leaving the cluster", p.node.Close()))
		p.node = nil
	}

	unused := openStores{}
	for id, o := range p.open {
		i := slices.IndexFunc(p.live, func(a *App) bool { return a.stores[id].module != nil })
		if i < 0 {
			unused[id] = o
		} else if a := p.live[i]; a != o.owner {
			a.stores[id].module.ConfigureStore(o.store, p.log)
			o.owner = a
		}
	}
	if len(unused) > 0 {
		errs = append(errs, within("journalling purges", p.table.Flush()))
		for id, o := range unused {
			p.table.Detach(o.store)
			delete(p.open, id)
		}
		if p.node != nil {
			p.node.StoresChanged()
		}
	}
	return errors.Join(append(errs, unused.close(), p.join())...)
}

func (p *processState) configureTable() {
	if len(p.live) == 0 {
		p.sink.follow(nil)
		return
	}
	a := p.live[0]
	p.sink.follow(a.log)
	p.table.Configure(purge.Options{MaxRecords: a.MaxPurgeRecords, ReapInterval: time.Duration(a.ReapInterval), Logger: p.log})
}

func (p *processState) wantedCluster() cluster.Options {
	if len(p.live) == 0 {
		return cluster.Options{}
	}
	return p.live[0].cluster
}

// join makes sure that purges go where the oldest config sends them.
func (p *processState) join() error {
	// With no config left, a closed node stays, to say that a late purge did not spread.
	if p.node != nil || len(p.live) == 0 {
		return nil
	}
	wanted := p.wantedCluster()
	if wanted.URL == "" {
		p.shared.SetPurger(p.table)
		return nil
	}
	opts := wanted
	opts.Logger = p.log.Named("cluster")
	node, err := cluster.Join(p.table, opts)
	if err != nil {
		return within("joining the cluster", err)
	}
	p.node, p.joined = node, wanted
	p.shared.SetPurger(node)
	return nil
}

func (s openStores) close() error {
	var errs []error
	for id, o := range s {
		if closer, ok := o.store.(io.Closer); ok {
			errs = append(errs, within("closing the "+id.String(), closer.Close()))
		}
	}
	return errors.Join(errs...)
}

func withoutApp(apps []*App, a *App) []*App {
	return slices.DeleteFunc(apps, func(other *App) bool { return other == a })
}

// ready returns nil once a purge would reach the journals and the cluster. The
// admin endpoint opens before the apps start, so it waits for one that is on
// its way; it can't start that one, whose handlers may not all be loaded yet.
func (p *processState) ready() error {
	live, coming := p.progress()
	if !live && coming != nil {
		select {
		case <-coming:
			live, _ = p.progress()
		case <-time.After(startWait):
			return errors.New("respcache is still starting; try again")
		}
	}
	if !live {
		return errors.New("the running config does not use respcache; add the directive to a site and reload")
	}
	return nil
}

func (p *processState) progress() (live bool, coming <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if n := len(p.expected); n > 0 {
		coming = p.expected[n-1].begun
	}
	return len(p.live) > 0, coming
}

// storeStats describes one open store.
type storeStats struct {
	Name string `json:"name"`
	Kind string `json:"kind"`
	storage.Stats
}

// stores describes the open stores, by kind and name.
func (p *processState) stores() []storeStats {
	p.mu.Lock()
	defer p.mu.Unlock()
	stats := make([]storeStats, 0, len(p.open))
	for id, o := range p.open {
		stats = append(stats, storeStats{Name: id.name, Kind: id.kind, Stats: o.store.Stats()})
	}
	slices.SortFunc(stats, func(a, b storeStats) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Name, b.Name))
	})
	return stats
}

// clusterStats returns nil outside a cluster.
func (p *processState) clusterStats() *cluster.Stats {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.node == nil {
		return nil
	}
	return new(p.node.Stats())
}
