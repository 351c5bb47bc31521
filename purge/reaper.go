package purge

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/respcache/respcache/storage"
)

// earlyPause is the wait before another early sweep, after one that failed or
// could retire nothing.
const earlyPause = time.Second

// reap sweeps at each interval, and early when a scope is half full.
func (t *Table) reap(ctx context.Context) {
	ticker := time.NewTicker(t.options.Load().ReapInterval)
	defer ticker.Stop()
	halfFull := func() bool { return slices.Max(t.index.count[:scopeAll]) > t.options.Load().MaxRecords/2 }
	early := t.sweepSoon
	var resume <-chan time.Time
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-t.reconfigured:
			ticker.Reset(t.options.Load().ReapInterval)
		case <-ticker.C:
			err = t.Sweep(ctx)
		case <-resume:
			early = t.sweepSoon
		case <-early:
			var progress bool
			if progress, err = t.sweepIf(ctx, halfFull); !progress {
				early, resume = nil, time.After(earlyPause)
			}
		}
		if err != nil && ctx.Err() == nil {
			t.log().Warn("a sweep failed, so no purge record was retired", zap.Error(err))
		}
	}
}

// Sweep makes one pass of the reaper now. It drops expired entries, applies the
// records to every store, and retires those that no fetch in flight needs.
func (t *Table) Sweep(ctx context.Context) error {
	now := t.options.Load().Now()
	for _, store := range t.Stores() {
		store.DropExpired(now)
	}
	_, err := t.sweepIf(ctx, nil)
	return err
}

// sweepIf applies the records and retires them. Given a condition, which runs
// under mu, it walks the stores only if that holds and a record could go.
// progress says that the condition is false or that some purge was retired.
func (t *Table) sweepIf(ctx context.Context, needed func() bool) (progress bool, err error) {
	select {
	case t.sweeping <- struct{}{}:
		defer func() { <-t.sweeping }()
	case <-ctx.Done():
		return false, ctx.Err()
	}

	t.mu.Lock()
	if needed != nil && !needed() {
		t.mu.Unlock()
		return true, nil
	}
	through, limit := t.unpinned()
	storeChanges, stores := t.storeChanges, t.Stores()
	idle := t.index.total() == 0 || needed != nil && !t.index.retirable(through)
	if idle && needed == nil {
		t.counts.Sweeps++
	}
	t.mu.Unlock()
	if idle {
		return false, nil
	}

	var reaped uint64
	for _, store := range stores {
		n, failure := t.applyTo(ctx, store, limit)
		reaped += n
		err = errors.Join(err, failure)
	}
	// A journal that lagged behind a retirement would cost its store a Clear
	// after a crash. One that fails has made its store safe, and is logged.
	_ = t.Flush()

	t.mu.Lock()
	t.counts.Sweeps++
	t.counts.Reaped += reaped
	if err == nil && storeChanges == t.storeChanges {
		progress = t.retire(through)
	}
	t.mu.Unlock()
	_ = t.Flush()
	return progress, err
}

// retire forgets the purges that a sweep has applied. The caller holds mu.
func (t *Table) retire(through func(selector) uint64) bool {
	if !t.index.retirable(through) {
		return false
	}
	t.horizon.Add(1)
	gone, newest := t.index.retire(through)
	t.counts.Retired += uint64(gone)
	t.retired = max(t.retired, newest)
	t.absent = nil
	t.rewriteJournals()
	return true
}

// applyTo makes a store's entries say what the records say of them.
//
// An entry of generation limit or later gets no soft mark. Its records stay
// anyway, and the mark could overwrite a 304 that has the same generation.
func (t *Table) applyTo(ctx context.Context, store storage.Storage, limit uint64) (reaped uint64, err error) {
	walkErr := store.Walk(storage.Key{}, func(m *storage.Meta) bool {
		if ctx.Err() != nil {
			return false
		}
		v := t.Check(m)
		if !v.Purged && (v.StaleSince == m.SoftPurged || m.Generation >= limit || markStale(store, m, v.StaleSince)) {
			return true
		}
		if failure := store.Delete(m.Key, m.ID); failure == nil {
			reaped++
		} else if err == nil {
			err = fmt.Errorf("deleting a purged entry: %w", failure)
		}
		return true
	})
	if err = errors.Join(err, walkErr, ctx.Err()); err != nil {
		return reaped, err
	}
	if durable, ok := store.(storage.Durable); ok {
		return reaped, durable.Sync()
	}
	return reaped, nil
}

func markStale(store storage.Storage, m *storage.Meta, since int64) bool {
	stale := m.Clone()
	stale.SoftPurged = since
	err := store.Update(stale)
	return err == nil || errors.Is(err, storage.ErrNotFound)
}
