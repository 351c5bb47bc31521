// Package cache is a shared HTTP cache (RFC 9111). It looks a request up,
// collapses concurrent misses into one fetch, fills and revalidates entries,
// and serves them. Handler makes it net/http middleware.
package cache

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/internal/slice"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/refresh"
	"github.com/respcache/respcache/storage"
)

// Options configures a Cache. Store and Shared are required.
type Options struct {
	// Name is the cache's identity. Caches with different names share no entry.
	Name string
	// Store holds the entries. The caller attaches it to Shared's purge table.
	Store  storage.Storage
	Shared *Shared
	// Refresh runs background fetches, and is closed with the Cache. The
	// default is refresh.NewRequestBound with its defaults.
	Refresh refresh.Scheduler
	Logger  *zap.Logger
	// Now is the clock that entries age by. The default is time.Now.
	Now func() time.Time

	// MaxObjectSize is the largest body that is stored. The default is 8 MiB.
	MaxObjectSize int64
	// LockTimeout is the longest wait for the response header of another
	// request's fetch, and for one's own while a stale entry can stand in. By
	// default each 5 seconds let one more request fetch, and 30 seconds all.
	LockTimeout time.Duration
	// SliceSize, from 64 KiB to 64 MiB, has larger objects stored in slices of
	// that size, whatever MaxObjectSize says. The default is no slices.
	SliceSize int64
	// TagHeaders replaces the list of response headers that carry tags.
	TagHeaders []string

	// RFC9111 adds heuristic freshness, and stores no-cache responses to
	// revalidate them on each use.
	RFC9111 bool
	// HonorRequestDirectives obeys the client's Cache-Control and Pragma.
	HonorRequestDirectives bool
	// StripSetCookie stores responses without their Set-Cookie instead of refusing them.
	StripSetCookie bool
	// DefaultTTL applies when the origin gives no freshness; ForceTTL replaces the origin's.
	DefaultTTL, ForceTTL TTL
	// StaleWhileRevalidate and StaleIfError apply when the origin gives no such window.
	StaleWhileRevalidate, StaleIfError time.Duration
	// ForceStaleWhileRevalidate and ForceStaleIfError apply those beside s-maxage too.
	ForceStaleWhileRevalidate, ForceStaleIfError bool
	// Keep is how long an expired entry with a validator is kept. The default
	// is an hour, and a negative value keeps none.
	Keep time.Duration

	Key KeyRules
	// Encoders compress entries, in order of preference.
	Encoders []Encoder
	// MinCompressSize is the shortest body that they compress. The default is 512 bytes.
	MinCompressSize int64
	// Compressible, if set, picks the responses to compress, and leaves the origin
	// free to compress too. By default the origin is asked for no coding, and
	// text is compressed.
	Compressible func(status int, h http.Header) bool

	// OnGroupPurge is told of each purge that Cache-Group-Invalidation causes.
	OnGroupPurge func(r *http.Request, req purge.Request, res purge.Result, err error)
	// OnUnsafeResponse is given the header of each 2xx or 3xx answer to an unsafe
	// method before the client is, and the host that the client asked for.
	OnUnsafeResponse func(r *http.Request, host string, h http.Header)
}

// TTL is a freshness lifetime for responses with one of Statuses. With no
// Statuses it covers those that RFC 9110 makes heuristically cacheable.
type TTL struct {
	Duration time.Duration
	Statuses []int
}

// Cache is one cache in front of one origin. It is safe for concurrent use.
type Cache struct {
	opts Options
	// identity includes the query rules: a purge made under other rules did not
	// reach the entry that these would choose.
	identity   string
	policy     policy
	store      storage.Storage
	shared     *Shared
	table      *purge.Table
	sliceStore slice.Store

	// A fetch is overdue after patience, and a request waits for others for longestWait.
	patience, longestWait time.Duration
	orphans               atomic.Int64

	// compressor makes copies, and compressing has a place for each new entry that
	// is compressed in the background.
	compressor  refresh.Scheduler
	compressing chan struct{}
	// composes says that some entry has been compiled for a composer.
	composes atomic.Bool
	// background is read-locked by each commit that has left its request, so
	// that Close can wait for them.
	background sync.RWMutex
	loggedAt   atomic.Int64
}

// New returns a Cache, or says what is wrong with opts.
func New(opts Options) (*Cache, error) {
	if opts.Store == nil || opts.Shared == nil {
		return nil, errors.New("a cache needs a Store and a Shared; see storage.NewMemory and NewShared")
	}
	if opts.MaxObjectSize < 0 || opts.LockTimeout < 0 {
		return nil, errors.New("MaxObjectSize and LockTimeout can't be negative; leave them 0 for the defaults")
	}
	if opts.SliceSize != 0 && (opts.SliceSize < slice.MinSize || opts.SliceSize > slice.MaxSize) {
		return nil, errors.New("SliceSize is out of range; give from 64 KiB to 64 MiB, or 0 for no slices")
	}
	if err := opts.Key.Validate(); err != nil {
		return nil, err
	}
	for _, enc := range opts.Encoders {
		if rules.CodingOf(enc.Name)&^rules.Identity == 0 || enc.New == nil {
			return nil, fmt.Errorf("can't encode with %q; use gzip, zstd, br or deflate", enc.Name)
		}
	}
	if err := opts.Shared.learn(opts.Key); err != nil {
		return nil, err
	}
	opts.setDefaults()

	c := &Cache{opts: opts, store: opts.Store, shared: opts.Shared, table: opts.Shared.table}
	c.sliceStore = slice.Store{Storage: opts.Store, Fills: &opts.Shared.slices, Failed: c.storeFailed}
	c.patience, c.longestWait = defaultPatience, cmp.Or(opts.LockTimeout, defaultLongestWait)
	if opts.LockTimeout >= time.Millisecond {
		c.patience = opts.LockTimeout
	}
	digest := sha256.Sum256(fmt.Appendf(nil, "%q %q %t", opts.Name, opts.Key.IgnoreQuery, opts.Key.SortQuery))
	c.identity = string(digest[:16])
	c.policy = policy{maxObjectSize: opts.MaxObjectSize, tagHeaders: opts.TagHeaders, minCompressSize: opts.MinCompressSize, sliceSize: opts.SliceSize}
	c.policy.Policy = rules.Policy{
		RFC9111:              opts.RFC9111,
		StripSetCookie:       opts.StripSetCookie,
		DefaultTTL:           rules.TTL(opts.DefaultTTL),
		ForceTTL:             rules.TTL(opts.ForceTTL),
		WhileRevalidate:      opts.StaleWhileRevalidate,
		IfError:              opts.StaleIfError,
		ForceWhileRevalidate: opts.ForceStaleWhileRevalidate,
		ForceIfError:         opts.ForceStaleIfError,
		Keep:                 max(opts.Keep, 0),
	}
	if len(opts.Encoders) > 0 {
		c.policy.compresses = opts.Compressible
		if opts.Compressible == nil {
			c.policy.compresses = func(_ int, h http.Header) bool { return rules.IsText(h) }
		}
	}
	c.compressing = make(chan struct{}, max(2, runtime.GOMAXPROCS(0)/2))
	c.compressor = refresh.NewRequestBound(cap(c.compressing), compressTimeout, opts.Logger)
	return c, nil
}

func (o *Options) setDefaults() {
	o.MaxObjectSize = cmp.Or(o.MaxObjectSize, 8<<20)
	o.MinCompressSize = cmp.Or(o.MinCompressSize, defaultMinCompressSize)
	o.Keep = cmp.Or(o.Keep, time.Hour)
	o.Key.Headers = canonical(o.Key.Headers)
	o.TagHeaders = canonical(o.TagHeaders)
	if len(o.TagHeaders) == 0 {
		o.TagHeaders = rules.DefaultTagHeaders
	}
	if o.Logger == nil {
		o.Logger = zap.NewNop()
	}
	if o.Now == nil {
		o.Now = time.Now
	}
	if o.Refresh == nil {
		o.Refresh = refresh.NewRequestBound(0, 0, o.Logger)
	}
}

func canonical(names []string) []string {
	keys := make([]string, len(names))
	for i, name := range names {
		keys[i] = http.CanonicalHeaderKey(name)
	}
	return keys
}

// Close waits for background work and starts no more. Requests are still
// answered afterwards. It leaves the store open.
func (c *Cache) Close() error {
	err := errors.Join(c.opts.Refresh.Close(), c.compressor.Close())
	c.background.Lock()
	defer c.background.Unlock()
	return err
}

// storeFailed counts a storage error, and logs one every ten seconds at most.
func (c *Cache) storeFailed(op string, err error) {
	if err == nil || errors.Is(err, storage.ErrNotFound) {
		return
	}
	total := c.shared.counts.storageErrors.Add(1)
	now, last := c.opts.Now().UnixNano(), c.loggedAt.Load()
	if time.Duration(now-last).Abs() >= 10*time.Second && c.loggedAt.CompareAndSwap(last, now) {
		c.opts.Logger.Warn("storage error; answering from the origin",
			zap.String("operation", op), zap.Uint64("errors_so_far", total), zap.Error(err))
	}
}
