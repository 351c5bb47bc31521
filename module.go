// Package respcache is a shared HTTP response cache for Caddy. Importing it
// adds the respcache directive and global option, the http.handlers.respcache
// module, the /respcache/ admin routes and the caddy respcache command.
package respcache

import (
	"cmp"
	"fmt"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/respcache/respcache/cache"
	_ "github.com/respcache/respcache/internal/cli" // registers caddy respcache
	"github.com/respcache/respcache/internal/esi"
	"github.com/respcache/respcache/internal/routes"
	"github.com/respcache/respcache/storage"
)

func init() {
	caddy.RegisterModule(new(Handler))
}

// Handler answers requests from a cache, and fills it from the handlers that
// follow. It needs no settings: those left out come from the respcache app's
// defaults, or else are built in.
type Handler struct {
	// The identity under which entries are stored. Default: derived from the
	// server's addresses and the matchers that lead here. Set it to keep the
	// entries when those change.
	Name string `json:"name,omitempty"`

	Options

	modules
	app *App
	log *zap.Logger
	// running is nil until App.Start, which alone sets it, after site.
	site    *routes.Site
	esi     *esi.Processor // nil without the option; set with site
	running atomic.Pointer[cache.Cache]
}

// CaddyModule returns the Caddy module information.
func (*Handler) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "http.handlers.respcache",
		New: func() caddy.Module { return new(Handler) },
	}
}

// Provision loads the guest modules and adds the handler to the app. It
// opens nothing, because caddy validate runs it beside the live server.
func (h *Handler) Provision(ctx caddy.Context) error {
	h.log = ctx.Logger()
	loaded, err := ctx.App(appName)
	if err != nil {
		return err
	}
	app, ok := loaded.(*App)
	if !ok {
		return fmt.Errorf("the %s app is a %T; remove the other plugin of that name", appName, loaded)
	}
	h.app = app

	if h.modules, err = h.load(ctx, app.modules); err != nil {
		return err
	}
	h.inherit(&app.Defaults)
	return app.addHandler(h)
}

// Validate checks the settings.
func (h *Handler) Validate() error {
	return cmp.Or(within("name", ifSet(h.Name, checkName)), h.validate())
}

// core returns the handler's cache. Caddy starts apps in any order, so a
// request can be the first to need it.
func (h *Handler) core() (*cache.Cache, error) {
	if c := h.running.Load(); c != nil {
		return c, nil
	}
	if err := h.app.Start(); err != nil {
		return nil, err
	}
	return h.running.Load(), nil
}

// newCache builds the cache that the handler's options describe.
func (h *Handler) newCache(found routes.Findings, store storage.Storage) (*cache.Cache, error) {
	opts := h.cacheOptions()
	opts.Name, opts.Store, opts.Shared = found.Identity, store, state.Shared
	opts.Logger, opts.Encoders, opts.OnGroupPurge = h.log, h.encoders, auditGroupPurge
	if h.PurgeMethod != nil {
		opts.OnUnsafeResponse = obeyCacheInvalidate
	}
	if h.encoders == nil && found.Encode != nil {
		useSiteEncode(&opts, found.Encode)
	}
	h.esi = h.ESI.processor(opts.Encoders, h.log)
	opts.Refresh = valueOf(h.Refresh).scheduler(h.log)
	c, err := cache.New(opts)
	if err != nil {
		_ = opts.Refresh.Close() // it has run nothing
	}
	return c, err
}

// Interface guards
var (
	_ caddy.Provisioner           = (*Handler)(nil)
	_ caddy.Validator             = (*Handler)(nil)
	_ caddyhttp.MiddlewareHandler = (*Handler)(nil)
)
