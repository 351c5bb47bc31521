package respcache

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/internal/process"
	"github.com/respcache/respcache/internal/routes"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

func init() {
	caddy.RegisterModule(new(App))
}

const appName = "respcache"

// exitGrace is how long an exiting process waits for refreshes in flight.
const exitGrace = 3 * time.Second

// state is what outlives a reload. Every config of the process shares it.
var state = process.New()

// App holds what the respcache handlers of a config have in common. It is
// loaded whenever there is such a handler, configured or not.
type App struct {
	// Settings for every handler that does not give its own.
	Defaults Options `json:"defaults,omitzero"`

	// The most purge records in one scope. Default: 65536.
	MaxPurgeRecords int `json:"max_purge_records,omitempty"`

	// How often purged and expired entries are swept out. Default: 5m.
	ReapInterval caddy.Duration `json:"reap_interval,omitempty"`

	// Share purges with other processes.
	Cluster *Cluster `json:"cluster,omitempty"`

	ctx      caddy.Context
	modules  modules
	stores   storeSet
	handlers []*Handler
	config   process.Config

	// An App is provisioned, and takes handlers, until the first Start or
	// Cleanup runs start. It is then running or failed for good:
	// config.Started is closed and startErr and caches are final.
	start    sync.Once
	startErr error
	caches   []*cache.Cache // one for each handler, once running
}

// CaddyModule returns the Caddy module information.
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  appName,
		New: func() caddy.Module { return new(App) },
	}
}

// Provision loads the defaults and registers the metrics. It opens nothing.
func (a *App) Provision(ctx caddy.Context) (err error) {
	a.ctx, a.stores = ctx, storeSet{}
	a.config = process.Config{
		Stores:  map[process.StoreID]process.StoreOpener{},
		Purge:   purge.Options{MaxRecords: a.MaxPurgeRecords, ReapInterval: time.Duration(a.ReapInterval)},
		Log:     ctx.Logger(),
		Started: make(chan struct{}),
	}

	if a.modules, err = a.Defaults.load(ctx, modules{}); err != nil {
		return within("defaults", err)
	}
	if a.modules.store != nil {
		if err := a.stores.add(a.modules.store, "in the defaults"); err != nil {
			return err
		}
	}
	if a.Cluster != nil {
		if a.config.Cluster, err = a.Cluster.resolve(); err != nil {
			return within("cluster", err)
		}
		if a.config.Share, err = a.Cluster.ShareEntries.resolve(a.config.Cluster); err != nil {
			return within("cluster", within("share_entries", err))
		}
	}
	state.Expect(&a.config)
	return within("registering metrics", ctx.GetMetricsRegistry().Register(metricsCollector{}))
}

// Validate checks the settings.
func (a *App) Validate() error {
	return errors.Join(
		within("defaults", a.Defaults.validate()),
		within("max_purge_records", ifSet(a.MaxPurgeRecords, upTo(maxRecordsPerScope))),
		within("reap_interval", checkDuration(a.ReapInterval)),
	)
}

// addHandler adds a handler for Start to build a cache for.
func (a *App) addHandler(h *Handler) error {
	select {
	case <-a.config.Started:
		return errors.New("respcache can't be added to a config that has started; load it with the config")
	default:
	}
	if h.store == nil {
		h.store = new(MemoryStore)
	}
	a.handlers = append(a.handlers, h)
	return within("storage", a.stores.add(h.store, "in another respcache"))
}

// Start opens the stores, joins the cluster and builds each handler's cache.
// Only the first call does anything.
func (a *App) Start() error {
	a.start.Do(func() {
		defer close(a.config.Started)
		a.startErr = a.startCaches()
	})
	return a.startErr
}

func (a *App) servers() map[string]*caddyhttp.Server {
	loaded, _ := a.ctx.AppIfConfigured("http")
	if httpApp, ok := loaded.(*caddyhttp.App); ok {
		return httpApp.Servers
	}
	return nil
}

const warnObjectSize = "max_object_size is more than the store can hold; lower it or raise max_size"

// analyse returns what the config says about each of a.handlers.
func (a *App) analyse() []routes.Findings {
	directives := make([]routes.Directive, len(a.handlers))
	for i, h := range a.handlers {
		key := valueOf(h.Key).rules()
		directives[i] = routes.Directive{
			Handler: h, Name: h.Name, Bypass: h.bypass, AcceptsPurges: h.PurgeMethod != nil,
			Key: routes.Key{Headers: key.Headers, Cookies: key.Cookies, IgnoreQuery: key.IgnoreQuery, Values: valueOf(h.Key).Values},
		}
	}
	findings := routes.Analyse(a.servers(), directives)
	for i, h := range a.handlers {
		id, largest := storeIDOf(h.store), cmp.Or(h.MaxObjectSize, defaultMaxObjectSize)
		if store, ok := a.stores[id].module.(interface{ capacity() Size }); ok && largest > store.capacity() {
			cause := fmt.Sprintf("max_object_size is %s and the %s holds %s", largest.exact(), id, store.capacity().exact())
			findings[i].Warnings = append(findings[i].Warnings, routes.Warning{Message: warnObjectSize, Cause: cause})
		}
	}
	return findings
}

func (a *App) startCaches() error {
	// A reload joins only once the old config is gone, too late to fail.
	if a.Cluster != nil {
		if err := a.config.Cluster.Check(); err != nil {
			return within("cluster", err)
		}
	}
	findings := a.analyse()

	for id, mention := range a.stores {
		a.config.Stores[id] = mention.module
	}
	var caches []*cache.Cache
	err := state.Admit(&a.config, func(store func(process.StoreID) storage.Storage) error {
		for i, h := range a.handlers {
			c, err := h.newCache(findings[i], store(storeIDOf(h.store)))
			if err != nil {
				return err
			}
			caches = append(caches, c)
		}
		return nil
	})
	if err != nil {
		closeCaches(caches)
		return err
	}
	a.caches = caches
	for i, h := range a.handlers {
		h.site = findings[i].Site
		h.running.Store(caches[i])
		for _, w := range findings[i].Warnings {
			a.config.Log.Warn(w.Message, zap.String("directive", findings[i].Label), zap.String("cause", w.Cause))
		}
	}
	return nil
}

// Stop does nothing: the HTTP app may stop later and still have requests to
// finish. Cleanup follows once every app has stopped.
func (a *App) Stop() error { return nil }

// Cleanup gives up the config's share of the stores and the cluster, which
// lets the settings of the config that replaces it take effect.
func (a *App) Cleanup() error {
	a.start.Do(func() {
		a.startErr = errors.New("the config was unloaded before respcache started")
		if a.config.Started != nil {
			close(a.config.Started)
		}
	})
	closed := closeCaches(a.caches)
	if caddy.Exiting() {
		select {
		case <-closed:
		case <-time.After(exitGrace):
		}
	}
	return state.Release(&a.config)
}

// closeCaches works in the background, because Close waits for refreshes and
// a reload must not.
func closeCaches(caches []*cache.Cache) (done <-chan struct{}) {
	var closing sync.WaitGroup
	for _, c := range caches {
		closing.Go(func() {
			if err := c.Close(); err != nil {
				state.Log.Warn("closing a cache", zap.Error(err))
			}
		})
	}
	closed := make(chan struct{})
	go func() {
		closing.Wait()
		close(closed)
	}()
	return closed
}

// Interface guards
var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.Validator    = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)
