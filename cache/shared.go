package cache

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/respcache/respcache/internal/advice"
	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/marker"
	"github.com/respcache/respcache/internal/remote"
	"github.com/respcache/respcache/internal/slice"
	"github.com/respcache/respcache/purge"
)

const maxQueryRules = 256

// Shared is what the caches of one process have in common: the purge table,
// the fetches in flight and the counters. It outlives any one Cache, so that a
// new configuration takes over where the old one was.
type Shared struct {
	table  *purge.Table
	purger atomic.Pointer[purge.Purger]
	remote atomic.Pointer[remote.Store]

	flights flight.Table
	slices  slice.Table
	// markers has the resources whose requests should not wait for one another,
	// attempts how the last fetch for each expired entry went, and refusals the
	// latest reason of each URL, for Explain.
	markers, attempts, refusals marker.Table

	advice   advice.Table
	variants variants
	counts   counts
	// forwarded says that a trusted proxy has named a host other than Host.
	forwarded atomic.Bool

	// queryRules holds every way that a cache has spelled queries. None is
	// forgotten, because its entries may be served again after a later reload.
	queryRules atomic.Pointer[[]KeyRules]
	learning   sync.Mutex
}

// NewShared returns the common state for caches that table invalidates. A table
// has one Shared at most.
func NewShared(table *purge.Table) *Shared {
	s := &Shared{table: table}
	s.counts.init()
	s.queryRules.Store(new([]KeyRules))
	s.SetPurger(table)
	return s
}

// SetPurger sends purges through p, such as a cluster node, from now on. p
// must apply them to the table that s was made with.
func (s *Shared) SetPurger(p purge.Purger) { s.purger.Store(&p) }

func (s *Shared) trusts(generation uint64) bool { return (*s.purger.Load()).Trusts(generation) }

// Purge invalidates what req selects, whatever key rules it was stored under.
func (s *Shared) Purge(ctx context.Context, req purge.Request) (purge.Result, error) {
	return (*s.purger.Load()).Purge(ctx, req)
}

// spellings returns urls and the other forms that key rules give them.
func (s *Shared) spellings(urls ...purge.URL) []purge.URL {
	all := make([]purge.URL, 0, len(urls))
	for _, u := range urls {
		first := len(all)
		all = append(all, u)
		for _, k := range *s.queryRules.Load() {
			other := purge.URL{Host: u.Host, Path: u.Path, Query: k.query(u.Query)}
			if !slices.Contains(all[first:], other) {
				all = append(all, other)
			}
		}
	}
	return all
}

func (s *Shared) learn(k KeyRules) error {
	s.learning.Lock()
	defer s.learning.Unlock()
	known := *s.queryRules.Load()
	same := func(o KeyRules) bool { return o.SortQuery == k.SortQuery && slices.Equal(o.IgnoreQuery, k.IgnoreQuery) }
	if same(KeyRules{}) || slices.ContainsFunc(known, same) {
		return nil
	}
	if len(known) == maxQueryRules {
		return fmt.Errorf("this process has seen %d different sets of ignore_query and sort_query rules; use fewer, or restart it", maxQueryRules)
	}
	known = append(slices.Clip(known), KeyRules{IgnoreQuery: slices.Clone(k.IgnoreQuery), SortQuery: k.SortQuery})
	s.queryRules.Store(&known)
	s.table.Respell(s.spellings)
	return nil
}
