package purge

import (
	"context"
	"slices"
	"time"
)

const (
	// maxRoomWait bounds a purge's whole wait for room, and maxPinWait the part
	// of it in which fetches in flight keep a sweep from retiring anything.
	maxRoomWait = 30 * time.Second
	maxPinWait  = 5 * time.Second
)

// MakeRoom sweeps until req fits in the table without a fold. It returns at once
// if req fits already or never could, and otherwise gives up when ctx ends, a
// sweep fails, fetches in flight have held it up for 5 seconds, or after 30.
func (t *Table) MakeRoom(ctx context.Context, req Request) {
	var buf [8]selector
	selectors := t.respelled(req).appendSelectors(buf[:0])
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.fits(selectors) {
		t.awaitRoom(ctx, selectors)
	}
}

// fits reports whether the selectors can be recorded without a fold. The caller holds mu.
func (t *Table) fits(selectors []selector) bool {
	limit := t.options.Load().MaxRecords
	if slices.Max(t.index.count[:])+len(selectors) <= limit {
		return true
	}
	count := t.index.count
	for s := range distinct(selectors) {
		if t.index.find(s) == (record{}) {
			count[s.scope]++
		}
		if count[s.scope] > limit {
			return false
		}
	}
	return true
}

func distinct(selectors []selector) map[selector]struct{} {
	set := make(map[selector]struct{}, len(selectors))
	for _, s := range selectors {
		set[s] = struct{}{}
	}
	return set
}

// awaitRoom is called with mu held and returns with it held, so that no other
// purge can take the room that it made.
func (t *Table) awaitRoom(ctx context.Context, selectors []selector) {
	var need [scopes]int
	for s := range distinct(selectors) {
		need[s.scope]++
	}
	// Without a store there is no entry for a fold to cost.
	if slices.Max(need[:]) > t.options.Load().MaxRecords || len(t.Stores()) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, maxRoomWait)
	defer cancel()

	full := func() bool { return !t.fits(selectors) }
	for waited := time.Duration(0); waited < maxPinWait && full(); {
		t.mu.Unlock()
		progress, err := t.sweepIf(ctx, full)
		if err == nil && !progress {
			pause := min(time.Millisecond+waited/4, 100*time.Millisecond)
			waited += pause
			err = sleep(ctx, pause)
		}
		t.mu.Lock()
		if err != nil {
			return
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
