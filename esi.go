package respcache

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/internal/esi"
	"github.com/respcache/respcache/internal/origin"
)

// ESI has pages composed from Edge Side Includes.
type ESI struct {
	// Process every text/html response, and not only those that the origin marks
	// with Surrogate-Control.
	Always bool `json:"always,omitempty"`

	// How deep includes may be nested. Default: 5.
	MaxDepth int `json:"max_depth,omitempty"`

	// The most includes for one page, all depths together. Default: 256.
	MaxIncludes int `json:"max_includes,omitempty"`

	// How many fragments of one page are fetched at once. Default: 8.
	Concurrency int `json:"concurrency,omitempty"`

	// The longest that one fragment may take. Default: 10s.
	Timeout caddy.Duration `json:"timeout,omitempty"`

	// Whether a failed include that has no onerror makes the page "fail"
	// (default), or lets it "continue".
	OnError string `json:"on_error,omitempty"`
}

const (
	maxESIDepth, maxESIIncludes, maxESIConcurrency = 32, 4096, 64
	onErrorFail, onErrorContinue                   = "fail", "continue"
)

// esiCounts lasts as long as the process, like the other metrics.
var esiCounts esi.Counts

// parseESI reads:
//
//	esi [always] {
//		max_depth <number>
//		max_includes <number>
//		concurrency <number>
//		timeout <duration>
//		on_error fail|continue
//	}
func (p optionParser) parseESI(d *caddyfile.Dispenser) error {
	e := new(ESI)
	p.ESI = e
	if d.NextArg() {
		if e.Always = d.Val() == "always"; !e.Always {
			d.Prev()
		}
	}
	return parseBlock(d, "esi [always]",
		countOption("max_depth", &e.MaxDepth, maxESIDepth),
		countOption("max_includes", &e.MaxIncludes, maxESIIncludes),
		countOption("concurrency", &e.Concurrency, maxESIConcurrency),
		positiveDurationOption("timeout", &e.Timeout),
		choiceOption("on_error", &e.OnError, onErrorFail, onErrorContinue),
	)
}

func (e ESI) validate() error {
	return errors.Join(
		within("max_depth", ifSet(e.MaxDepth, upTo(maxESIDepth))),
		within("max_includes", ifSet(e.MaxIncludes, upTo(maxESIIncludes))),
		within("concurrency", ifSet(e.Concurrency, upTo(maxESIConcurrency))),
		within("timeout", checkDuration(e.Timeout)),
		within("on_error", ifSet(e.OnError, oneOf(onErrorFail, onErrorContinue))),
	)
}

func (e *ESI) processor(encoders []cache.Encoder, log *zap.Logger) *esi.Processor {
	if e == nil {
		return nil
	}
	return &esi.Processor{
		Always: e.Always, Continue: e.OnError == onErrorContinue,
		MaxDepth: cmp.Or(e.MaxDepth, 5), MaxIncludes: cmp.Or(e.MaxIncludes, 256), Concurrency: cmp.Or(e.Concurrency, 8),
		Timeout: cmp.Or(time.Duration(e.Timeout), 10*time.Second),
		Gzip:    slices.ContainsFunc(encoders, func(enc cache.Encoder) bool { return enc.Name == "gzip" }),
		Counts:  &esiCounts, Log: log,
	}
}

// serveESI is the cache's Serve, with the response composed if it is an ESI page.
func (h *Handler) serveESI(core *cache.Cache, w http.ResponseWriter, r *http.Request, route origin.Route, next origin.Handler) error {
	server, ok := r.Context().Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if !ok || server == nil {
		return core.Serve(w, r, route, next)
	}
	visit := esi.Visit{Server: server, Target: route.URI, Host: r.Host, Keeps: belongsToConnection, Plain: h.site.ReadsBody(w)}
	if route.Forwarded {
		visit.Host = cmp.Or(r.Header.Get("X-Forwarded-Host"), r.Host)
	}
	err := h.esi.Serve(w, r, visit, func(w http.ResponseWriter, composer origin.Composer) error {
		route.Composer = composer
		return core.Serve(w, r, route, next)
	})
	if _, failed := errors.AsType[esi.FailedError](err); failed {
		return caddyhttp.Error(http.StatusBadGateway, err)
	}
	return err
}

func belongsToConnection(key any) bool {
	return key == http.LocalAddrContextKey || key == http.ServerContextKey || key == caddyhttp.ConnCtxKey
}
