// Package share keeps a fleet's entries in Redis, and judges them by the
// cluster's purge log. docs/internals/shared-entries.md has the design.
package share

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/zap"

	"github.com/respcache/respcache/internal/remote"
	"github.com/respcache/respcache/purge/cluster"
	"github.com/respcache/respcache/storage"
)

const (
	// After maxFailures in a row, requests leave Redis alone until a probe succeeds.
	maxFailures   = 3
	probeInterval = time.Second
	// writeTimeout bounds an exchange that no request waits for.
	writeTimeout = 2 * time.Second
	// maxWrites and maxWriteBytes bound what is on its way to Redis.
	maxWrites, maxWriteBytes = 256, 64 << 20
	// maxUnforgotten bounds the invalidated URLs that Redis has yet to hear of.
	maxUnforgotten = 1 << 16
)

// Options has no defaults. The zero value shares nothing.
type Options struct {
	URL, Namespace string
	// WithLog says that the purge log is in the same Redis.
	WithLog      bool
	MaxEntrySize int64
	Timeout      time.Duration
}

// Store is one node's access to the shared entries. It is in use, or resting
// after failures; only the background probe ends a rest.
type Store struct {
	opts   Options
	node   *cluster.Node
	client redis.UniversalClient
	codec  codec
	log    *zap.Logger

	failures           atomic.Int64 // in a row
	writes, writeBytes atomic.Int64
	stop               context.CancelFunc

	mu      sync.Mutex
	closed  bool
	workers sync.WaitGroup
	// unforgotten has the URLs whose tokens are still to be deleted, each with the
	// number of its last invalidation.
	unforgotten   map[storage.URLID]uint64
	invalidations uint64
	// overflowed is when an invalidation last found no room there, in Unix nanoseconds.
	overflowed atomic.Int64
}

// Open returns without waiting for Redis.
func Open(node *cluster.Node, opts Options, log *zap.Logger) (*Store, error) {
	values, err := newCodec(opts.MaxEntrySize)
	if err != nil {
		return nil, err
	}
	client, err := cluster.Dial(opts.URL, max(writeTimeout, opts.Timeout))
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	s := &Store{opts: opts, node: node, client: client, codec: values, log: log, stop: stop, unforgotten: map[storage.URLID]uint64{}}
	s.workers.Go(func() { s.tend(ctx) })
	return s, nil
}

// Close waits for the writes under way.
func (s *Store) Close() error {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.stop()
	s.workers.Wait()
	return s.client.Close()
}

// Timeout implements remote.Store.
func (s *Store) Timeout() time.Duration { return s.opts.Timeout }

func (s *Store) resting() bool { return s.failures.Load() >= maxFailures }

// note counts the outcome of an exchange, and reports whether it succeeded.
func (s *Store) note(err error) bool {
	if err == nil {
		if !s.resting() {
			s.failures.Store(0)
		}
	} else if s.failures.Add(1) == maxFailures {
		s.log.Warn("cannot use Redis for entries; misses go to the origin until it is back", zap.Error(err))
	}
	return err == nil
}

// key puts the URL in braces, so that its keys share a slot of a Redis Cluster and URLs spread over all.
func (s *Store) key(url storage.URLID) string {
	return fmt.Sprintf("%s:entry:{%x}", s.opts.Namespace, url[:])
}

// Forget implements remote.Store. Until Redis has heard, this node shares nothing of the URL.
func (s *Store) Forget(url storage.URLID) {
	s.mu.Lock()
	if s.invalidations++; len(s.unforgotten) < maxUnforgotten {
		s.unforgotten[url] = s.invalidations
	} else {
		s.overflowed.Store(time.Now().UnixNano())
	}
	number := s.invalidations
	s.mu.Unlock()
	if !s.resting() {
		s.deleteToken(context.Background(), url, number)
	}
}

func (s *Store) deleteToken(ctx context.Context, url storage.URLID, number uint64) bool {
	ctx, cancel := context.WithTimeout(ctx, s.opts.Timeout)
	defer cancel()
	if !s.note(s.client.Del(ctx, s.key(url)).Err()) {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unforgotten[url] == number {
		delete(s.unforgotten, url)
	}
	return true
}

// tend checks the eviction policy, ends rests, and repeats the deletions that failed.
func (s *Store) tend(ctx context.Context) {
	checked := !s.opts.WithLog
	for {
		checked = checked || s.checkPolicy(ctx)
		if s.resting() && s.probe(ctx) {
			s.failures.Store(0)
			s.log.Info("using Redis for entries again")
		}
		s.mu.Lock()
		pending := maps.Clone(s.unforgotten)
		s.mu.Unlock()
		for url, number := range pending {
			if s.resting() || !s.deleteToken(ctx, url, number) {
				break
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(probeInterval):
		}
	}
}

func (s *Store) probe(ctx context.Context) bool {
	if sharded, ok := s.client.(*redis.ClusterClient); ok {
		sharded.ReloadState(ctx) // A dead primary sends no redirection.
	}
	ctx, cancel := context.WithTimeout(ctx, s.opts.Timeout)
	defer cancel()
	return s.client.Del(ctx, s.key(storage.URLID{})).Err() == nil
}

// checkPolicy warns if entries could crowd out the log, and reports whether Redis answered.
func (s *Store) checkPolicy(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	info, err := s.client.Info(ctx, "memory").Result()
	if err != nil {
		return false
	}
	if !strings.Contains(info, "maxmemory_policy:volatile-") || slices.Contains(strings.Fields(info), "maxmemory:0") {
		s.log.Warn("shared entries can crowd the purge log out of this Redis; set maxmemory and maxmemory-policy volatile-lru, or give share_entries another Redis")
	}
	return true
}

// inBackground runs a write of that size, unless too many are under way.
func (s *Store) inBackground(size int64, write func()) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || s.resting() || s.writes.Load() >= maxWrites || s.writeBytes.Load()+size > maxWriteBytes {
		return false
	}
	s.writes.Add(1)
	s.writeBytes.Add(size)
	s.workers.Go(func() {
		write()
		s.writes.Add(-1)
		s.writeBytes.Add(-size)
	})
	return true
}

var _ remote.Store = (*Store)(nil)
