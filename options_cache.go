package respcache

import (
	"cmp"
	"net/http"
	"time"

	"go.uber.org/zap"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/refresh"
	"github.com/respcache/respcache/storage"
)

const defaultMaxObjectSize Size = 8 << 20

// newCache builds the cache that the handler's options describe.
func (h *Handler) newCache(identity string, store storage.Storage) (*cache.Cache, error) {
	opts := h.cacheOptions()
	opts.Name, opts.Store, opts.Shared = identity, store, process.shared
	opts.Logger, opts.Encoders, opts.OnGroupPurge = h.log, h.encoders, auditGroupPurge
	opts.Refresh = valueOf(h.Refresh).scheduler(h.log)
	c, err := cache.New(opts)
	if err != nil {
		_ = opts.Refresh.Close() // it has run nothing
	}
	return c, err
}

// cacheOptions spells the plain settings as package cache does, where zero
// asks for the default.
func (o *Options) cacheOptions() cache.Options {
	opts := cache.Options{
		MaxObjectSize:          int64(cmp.Or(o.MaxObjectSize, defaultMaxObjectSize)),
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

func (k Key) rules() cache.KeyRules {
	return cache.KeyRules{IgnoreQuery: k.IgnoreQuery, SortQuery: k.SortQuery, Headers: canonicalFields(k.Headers), Cookies: k.Cookies}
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
