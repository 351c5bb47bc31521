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

// departure is a durable store that was detached. Its entries are still on
// disk, and a later run could open them knowing nothing of this one's purges.
type departure struct {
	journal *journal
	file    fs.FileInfo // the journal as it was left
	renamed bool
}

// depart notes that j's store was detached. The caller holds flushing and mu.
func (t *Table) depart(j *journal) {
	if left, err := os.Stat(j.path); err == nil {
		t.departed[j.path] = &departure{journal: j, file: left}
	}
}

// outdateDeparted keeps the journals that lack a purge from vouching for their
// stores. The caller holds flushing.
func (t *Table) outdateDeparted(head epoch) (err error) {
	for path, d := range t.departed {
		if d.renamed || head == (epoch{}) || (history{d.journal.head}).includes(history{head}) {
			continue
		}
		if failure := d.rename(); failure != nil {
			err = errors.Join(err, fmt.Errorf("%s is no longer in use and can't be marked as out of date; delete it: %w", path, failure))
		}
	}
	return err
}

func (d *departure) rename() error {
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
	if d := t.departed[j.path]; d == nil || !d.renamed {
		// What the journal does know may still concern other stores.
		j.condemn("an earlier run made purges after it had dropped the store")
	}
	return j.load(j.path + missedSuffix)
}
