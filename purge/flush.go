package purge

import (
	"context"
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"
)

const (
	// reservation is how far ahead of the table a journal's ceiling stands.
	// Entries are stamped with generations that are not journalled yet, and the
	// next run must start above them all.
	reservation = 1_000_000_000
	// maxBacklog bounds the queue; past it, the journals are rewritten instead.
	maxBacklog = 1 << 17
	// journalCheckInterval is how often a journal is checked, or retried after a fault.
	journalCheckInterval = time.Second
)

// backlog is what has yet to be written to the journals: either a list of changes,
// or a request to rewrite them whole. Purges add to it and flush empties it, both
// under Table.mu.
type backlog struct {
	changes []change
	rewrite bool
	// queued counts what was ever added, and written how much of it a finished
	// flush has dealt with.
	queued, written uint64
}

// enqueue notes a change for the journals. The caller holds mu.
func (t *Table) enqueue(c change) {
	switch b := &t.backlog; {
	case len(t.journals) == 0:
	case b.rewrite || len(b.changes) >= maxBacklog:
		t.rewriteJournals()
	default:
		b.changes = append(b.changes, c)
		b.queued++
	}
}

// rewriteJournals has the next flush write the whole table. The caller holds mu.
func (t *Table) rewriteJournals() {
	t.backlog.changes, t.backlog.rewrite = nil, true
	t.backlog.queued++
}

// Flush returns once every purge applied so far is in every journal. Concurrent
// calls share one fsync. After an error the purges hold in memory, and the
// store has been made to lose its entries at the next start.
func (t *Table) Flush() error {
	t.mu.Lock()
	target, head := t.backlog.queued, t.history.head()
	t.mu.Unlock()

	t.flushing.Lock()
	defer t.flushing.Unlock()
	if t.backlog.written < target {
		t.flush()
	}
	err := t.markDetachedOutdated(head)
	for _, j := range t.journals {
		err = errors.Join(err, j.outdated())
	}
	return err
}

// reserve raises the journals' ceilings before the table jumps to a
// generation. The caller holds flushing.
func (t *Table) reserve(generation uint64) {
	t.floor = max(t.floor, generation)
	t.flush()
}

// flush brings every journal up to date, or else makes its store safe. The
// caller holds flushing.
func (t *Table) flush() {
	t.mu.Lock()
	b, records := t.backlog, t.index.total()
	t.backlog.changes, t.backlog.rewrite = nil, false
	tail := state{max(t.generation.Load(), t.floor) + reservation, t.retired, slices.Clone(t.history), b.changes}
	t.mu.Unlock()

	var whole *state
	for _, j := range t.journals {
		if !b.rewrite && j.appendable(records) {
			err := j.extend(tail)
			if err == nil {
				continue
			}
			t.log().Warn("replacing the purge journal", zap.String("dir", j.store.Dir()), zap.Error(err))
		}
		if whole == nil {
			// It may be ahead of tail. Those purges are then written twice, which is harmless.
			t.mu.Lock()
			whole = new(t.state())
			t.mu.Unlock()
			whole.ceiling = max(whole.ceiling, t.floor) + reservation
		}
		t.rewrite(j, *whole)
	}

	t.mu.Lock()
	t.backlog.written = b.queued
	t.mu.Unlock()
}

// rewrite replaces a journal, and logs each change in its health.
func (t *Table) rewrite(j *journal, s state) {
	dir, wasFailing, wasOutdated := zap.String("dir", j.store.Dir()), j.err != nil, j.outdated() != nil
	if j.clearReason != "" && !wasOutdated {
		t.log().Warn("clearing the disk store, since it may hold purged entries", dir, zap.String("reason", j.clearReason))
	}
	wasKept := j.kept
	j.rewrite(s)
	if wasKept && j.revoked {
		j.rewrite(s) // on a full disk, the new file may fit where the old one was
	}
	switch {
	case j.kept && !wasFailing:
		t.log().Error("the purge journal can't be written; until it can, a purge may fail and empty the store", dir, zap.Error(j.err))
	case j.outdated() != nil && !wasOutdated:
		t.log().Error("the purge journal can't be written; until it can, a restart empties the store", dir, zap.Error(j.err))
	case j.err == nil && wasFailing:
		t.log().Info("the purge journal is written again", dir)
	}
	if j.err != nil {
		t.mu.Lock()
		t.counts.JournalErrors++
		t.mu.Unlock()
	}
}

// maintainJournals writes what Apply has queued, and replaces a journal that has
// failed or vanished.
func (t *Table) maintainJournals(ctx context.Context) {
	ticker := time.NewTicker(journalCheckInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-t.flushSoon:
			_ = t.Flush() // logged where it happened
		case <-ticker.C:
			t.flushing.Lock()
			t.flush()
			t.flushing.Unlock()
		}
	}
}
