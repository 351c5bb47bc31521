package purge

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// missedSuffix marks the journal of a detached store that has missed a purge.
// Only the table that renamed it knows which; any other clears the store.
const missedSuffix = ".missed"

// detachedJournal is the journal of a durable store that was detached. The entries
// are still on disk, and a later run could open them knowing nothing of this one's
// purges. It is up to date until the first purge that it misses, when Flush renames
// it. Attaching the store again removes it from the table. Table.flushing guards it.
type detachedJournal struct {
	journal *journal
	file    fs.FileInfo // the journal as it was left
	renamed bool
}

// noteDetached notes that j's store was detached. The caller holds flushing and mu.
func (t *Table) noteDetached(j *journal) {
	if left, err := os.Stat(j.path); err == nil {
		t.detached[j.path] = &detachedJournal{journal: j, file: left}
	}
}

// markDetachedOutdated renames each detached store's journal that lacks a purge, so
// that a later run does not take it for complete. The caller holds flushing.
func (t *Table) markDetachedOutdated(head runHead) (err error) {
	for path, d := range t.detached {
		if d.renamed || head == (runHead{}) || (history{d.journal.head}).includes(history{head}) {
			continue
		}
		if failure := d.rename(); failure != nil {
			err = errors.Join(err, fmt.Errorf("%s is no longer in use and can't be marked as out of date; delete it: %w", path, failure))
		}
	}
	return err
}

func (d *detachedJournal) rename() error {
	j := d.journal
	now, err := os.Stat(j.path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(now, d.file) {
		return nil // deleted, or taken over by another process
	}
	if err := j.fs.rename(j.path, j.path+missedSuffix); err != nil {
		return err
	}
	d.renamed = true
	return j.syncDir()
}

// load reads the journal of a store that is being attached. The caller holds flushing.
func (t *Table) load(j *journal) (state, error) {
	_, missing := os.Stat(j.path)
	if _, err := os.Stat(j.path + missedSuffix); missing == nil || err != nil {
		return j.load(j.path)
	}
	if d := t.detached[j.path]; d == nil || !d.renamed {
		// What the journal does know may still concern other stores.
		j.requireClear("an earlier run made purges after it had dropped the store")
	}
	return j.load(j.path + missedSuffix)
}
