package respcache

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/refresh"
)

// Options are the settings that a handler can take from the app's defaults.
// One that a handler sets replaces the default of that name whole, even with
// a zero or an empty list.
type Options struct {
	// Where entries are kept. Default: the memory store named "default".
	StorageRaw json.RawMessage `json:"storage,omitempty" caddy:"namespace=http.handlers.respcache.storage inline_key=module"`

	// The largest body to store. Default: 8MiB.
	MaxObjectSize Size `json:"max_object_size,omitempty"`

	// Store larger objects in slices of this size, from 64KiB to 64MiB, whatever
	// max_object_size says. Default: 0, which is no slices.
	Slice *Size `json:"slice,omitempty"`

	// The longest wait for the response headers of another request's fetch,
	// and for one's own while a stale entry can stand in. By default each 5s
	// let one more request fetch, and 30s all.
	LockTimeout *caddy.Duration `json:"lock_timeout,omitempty"`

	// A request that matches any of these sets neither reads nor fills the cache.
	BypassRaw caddyhttp.RawMatcherSets `json:"bypass,omitzero" caddy:"namespace=http.matchers"`

	// The response headers that carry tags, in place of the built-in list.
	TagHeaders []string `json:"tag_headers,omitempty"`

	// "origin" (default) stores only what has explicit freshness. "rfc9111"
	// adds heuristic freshness, and stores no-cache responses to revalidate
	// them on each use.
	Policy string `json:"policy,omitempty"`

	// Whether to "ignore" (default) or "honor" a request's Cache-Control and Pragma.
	RequestDirectives string `json:"request_directives,omitempty"`

	// The freshness of a response that states none.
	DefaultTTL *TTL `json:"default_ttl,omitempty"`

	// A freshness that replaces the origin's, and its no-cache.
	ForceTTL *TTL `json:"force_ttl,omitempty"`

	// Store responses without their Set-Cookie, which only the fetching
	// client gets, instead of refusing them.
	StripSetCookie *bool `json:"strip_set_cookie,omitempty"`

	// How long an expired entry is served during its refresh, when the origin
	// does not say.
	StaleWhileRevalidate *caddy.Duration `json:"stale_while_revalidate,omitempty"`

	// How long an expired entry stands in for a failing origin, when the
	// origin does not say.
	StaleIfError *caddy.Duration `json:"stale_if_error,omitempty"`

	// Apply those two windows beside s-maxage too, which otherwise turns them
	// off. Each goes with the window that is set in the same place.
	ForceStaleWhileRevalidate bool `json:"force_stale_while_revalidate,omitempty"`
	ForceStaleIfError         bool `json:"force_stale_if_error,omitempty"`

	// How long an expired entry with a validator is kept. Default: 1h.
	Keep *caddy.Duration `json:"keep,omitempty"`

	// Changes to the cache key.
	Key *Key `json:"key,omitempty"`

	// How stale entries are refreshed.
	Refresh *Refresh `json:"refresh,omitempty"`

	// The formats in which to keep compressed copies.
	EncodeRaw []json.RawMessage `json:"encode,omitzero" caddy:"namespace=http.encoders inline_key=format"`

	// Compose pages from Edge Side Includes. Off unless present.
	ESI *ESI `json:"esi,omitempty"`

	// Accept PURGE and its relatives on the site. Off unless present.
	PurgeMethod *PurgeMethod `json:"purge_method,omitempty"`
}

// TTL is a freshness lifetime and the statuses that get it.
type TTL struct {
	// The lifetime. 0 turns the option off.
	Duration caddy.Duration `json:"duration"`

	// Default: the statuses that RFC 9110 makes heuristically cacheable.
	Statuses []int `json:"statuses,omitempty"`
}

// Refresh says how stale entries are revalidated off the request path.
type Refresh struct {
	// "request_bound" (default) starts a goroutine for each refresh;
	// "background" keeps a pool of workers.
	Mode string `json:"mode,omitempty"`

	// For request_bound, the most refreshes at once. Default: 64.
	MaxConcurrent int `json:"max_concurrent,omitempty"`

	// For background, the size of the pool. Default: 4.
	Workers int `json:"workers,omitempty"`

	// For background, the most refreshes waiting. Default: 1024.
	Queue int `json:"queue,omitempty"`

	// The longest that one refresh may take. Default: 30s.
	Timeout caddy.Duration `json:"timeout,omitempty"`
}

const (
	policyOrigin, policyRFC9111            = "origin", "rfc9111"
	directivesIgnore, directivesHonor      = "ignore", "honor"
	refreshRequestBound, refreshBackground = "request_bound", "background"
)

// modules are the loaded forms of the options that name Caddy modules.
type modules struct {
	store    StoreModule
	bypass   caddyhttp.MatcherSets
	encoders []cache.Encoder
}

// load provisions the modules that o names, and returns them over defaults.
func (o *Options) load(ctx caddy.Context, defaults modules) (modules, error) {
	g := defaults
	var err error
	if o.StorageRaw != nil {
		if g.store, err = loadStore(ctx, o); err != nil {
			return g, fmt.Errorf("storage: %w", err)
		}
	}
	if o.BypassRaw != nil {
		g.bypass = nil
		sets, err := ctx.LoadModule(o, "BypassRaw")
		if err == nil {
			err = g.bypass.FromInterface(sets)
		}
		if err != nil {
			return g, fmt.Errorf("bypass: %w", err)
		}
	}
	if o.EncodeRaw != nil {
		if g.encoders, err = loadEncoders(ctx, o); err != nil {
			return g, fmt.Errorf("encode: %w", err)
		}
	}
	if o.PurgeMethod != nil {
		return g, o.PurgeMethod.provision(ctx)
	}
	return g, nil
}

// inherit fills in the options that are not set, other than the modules.
func (o *Options) inherit(defaults *Options) {
	o.MaxObjectSize = cmp.Or(o.MaxObjectSize, defaults.MaxObjectSize)
	o.Slice = cmp.Or(o.Slice, defaults.Slice)
	o.LockTimeout = cmp.Or(o.LockTimeout, defaults.LockTimeout)
	if o.TagHeaders == nil {
		o.TagHeaders = defaults.TagHeaders
	}
	o.Policy = cmp.Or(o.Policy, defaults.Policy)
	o.RequestDirectives = cmp.Or(o.RequestDirectives, defaults.RequestDirectives)
	o.DefaultTTL = cmp.Or(o.DefaultTTL, defaults.DefaultTTL)
	o.ForceTTL = cmp.Or(o.ForceTTL, defaults.ForceTTL)
	o.StripSetCookie = cmp.Or(o.StripSetCookie, defaults.StripSetCookie)
	if o.StaleWhileRevalidate == nil {
		o.StaleWhileRevalidate = defaults.StaleWhileRevalidate
		o.ForceStaleWhileRevalidate = o.ForceStaleWhileRevalidate || defaults.ForceStaleWhileRevalidate
	}
	if o.StaleIfError == nil {
		o.StaleIfError = defaults.StaleIfError
		o.ForceStaleIfError = o.ForceStaleIfError || defaults.ForceStaleIfError
	}
	o.Keep = cmp.Or(o.Keep, defaults.Keep)
	o.Key = cmp.Or(o.Key, defaults.Key)
	o.ESI = cmp.Or(o.ESI, defaults.ESI)
	o.Refresh = cmp.Or(o.Refresh, defaults.Refresh)
	o.PurgeMethod = cmp.Or(o.PurgeMethod, defaults.PurgeMethod)
}

// validate repeats for JSON the checks that the Caddyfile parser makes.
func (o *Options) validate() error {
	return errors.Join(
		within("max_object_size", ifSet(o.MaxObjectSize, checkSize)),
		within("slice", ifSet(valueOf(o.Slice), checkSliceSize)),
		within("lock_timeout", checkDuration(valueOf(o.LockTimeout))),
		within("tag_headers", each(o.TagHeaders, checkFieldName)),
		within("policy", ifSet(o.Policy, oneOf(policyOrigin, policyRFC9111))),
		within("request_directives", ifSet(o.RequestDirectives, oneOf(directivesIgnore, directivesHonor))),
		within("default_ttl", valueOf(o.DefaultTTL).validate()),
		within("force_ttl", valueOf(o.ForceTTL).validate()),
		within("stale_while_revalidate", checkDuration(valueOf(o.StaleWhileRevalidate))),
		within("stale_if_error", checkDuration(valueOf(o.StaleIfError))),
		within("keep", checkDuration(valueOf(o.Keep))),
		within("key", valueOf(o.Key).validate()),
		within("esi", valueOf(o.ESI).validate()),
		within("refresh", valueOf(o.Refresh).validate()),
	)
}

func (t TTL) validate() error {
	return errors.Join(checkDuration(t.Duration), each(t.Statuses, checkStatus))
}

func (r Refresh) validate() error {
	switch {
	case r.Mode == refreshBackground && r.MaxConcurrent != 0:
		return errors.New("max_concurrent belongs to request_bound; background takes workers and queue")
	case r.Mode != refreshBackground && (r.Workers != 0 || r.Queue != 0):
		return errors.New(`workers and queue need "mode": "background"; request_bound takes max_concurrent`)
	}
	return errors.Join(
		within("mode", ifSet(r.Mode, oneOf(refreshRequestBound, refreshBackground))),
		within("max_concurrent", ifSet(r.MaxConcurrent, upTo(maxRefreshes))),
		within("workers", ifSet(r.Workers, upTo(maxRefreshWorkers))),
		within("queue", ifSet(r.Queue, upTo(maxRefreshQueue))),
		within("timeout", checkDuration(r.Timeout)),
	)
}

// valueOf returns what p points to, or zero for nil.
func valueOf[T any](p *T) (v T) {
	if p != nil {
		v = *p
	}
	return v
}

const defaultMaxObjectSize Size = 8 << 20

// cacheOptions spells the plain settings as package cache does, where zero
// asks for the default.
func (o *Options) cacheOptions() cache.Options {
	opts := cache.Options{
		MaxObjectSize:          int64(cmp.Or(o.MaxObjectSize, defaultMaxObjectSize)),
		SliceSize:              int64(valueOf(o.Slice)),
		TagHeaders:             canonicalFields(o.TagHeaders),
		RFC9111:                o.Policy == policyRFC9111,
		HonorRequestDirectives: o.RequestDirectives == directivesHonor,
		StripSetCookie:         valueOf(o.StripSetCookie),
		DefaultTTL:             valueOf(o.DefaultTTL).ttl(),
		ForceTTL:               valueOf(o.ForceTTL).ttl(),
		StaleWhileRevalidate:   time.Duration(valueOf(o.StaleWhileRevalidate)),
		StaleIfError:           time.Duration(valueOf(o.StaleIfError)),
		Key:                    valueOf(o.Key).rules(),
	}
	opts.ForceStaleWhileRevalidate, opts.ForceStaleIfError = o.ForceStaleWhileRevalidate, o.ForceStaleIfError
	if o.LockTimeout != nil {
		opts.LockTimeout = cmp.Or(time.Duration(*o.LockTimeout), time.Nanosecond)
	}
	if o.Keep != nil {
		opts.Keep = cmp.Or(time.Duration(*o.Keep), -1)
	}
	return opts
}

func (t TTL) ttl() cache.TTL {
	return cache.TTL{Duration: time.Duration(t.Duration), Statuses: t.Statuses}
}

func (r Refresh) scheduler(log *zap.Logger) refresh.Scheduler {
	if r.Mode == refreshBackground {
		return refresh.NewBackground(r.Workers, r.Queue, time.Duration(r.Timeout), log)
	}
	return refresh.NewRequestBound(r.MaxConcurrent, time.Duration(r.Timeout), log)
}

func canonicalFields(names []string) []string {
	var fields []string
	for _, name := range names {
		fields = append(fields, http.CanonicalHeaderKey(name))
	}
	return fields
}
