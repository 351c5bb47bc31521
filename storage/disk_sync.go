package storage

import (
	"errors"
	"os"
)

// manyFiles is the number of updated files from which flushing the whole file
// system is quicker than flushing each.
const manyFiles = 1024

// Sync implements Durable. Its error wraps ErrLocked if another process has taken the directory.
func (d *Disk) Sync() error {
	d.syncMu.Lock()
	defer d.syncMu.Unlock()
	ep, err := d.reclaim()
	if err != nil {
		return err
	}
	if err := d.retryDeletions(); err != nil {
		return err
	}

	// The unsynced flags are cleared first, so that a change made meanwhile sets them again.
	var shards []int
	var updated []diskItem
	for i := range d.shards {
		if d.shards[i].unsynced.Swap(false) {
			shards = append(shards, i)
			updated = append(updated, d.index.Select(i, func(item *diskItem) bool { return item.Value.unsynced })...)
		}
	}
	d.markUnsynced(updated, false)
	if err = ep.dir.syncChanges(shards, updated); err != nil {
		d.markUnsynced(updated, true)
		for _, i := range shards {
			d.shards[i].unsynced.Store(true)
		}
	}
	return err
}

func (d *Disk) markUnsynced(items []diskItem, unsynced bool) {
	for i := range items {
		d.index.Edit(items[i].Key, items[i].ID, func(item *diskItem) { item.Value.unsynced = unsynced })
	}
}

func (d *directory) syncChanges(shards []int, updated []diskItem) error {
	if len(updated) >= manyFiles {
		if err := d.flush(".", os.O_RDONLY, syncFileSystem); !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	// A spill file needs no flush: without it the entry is a miss.
	for i := range updated {
		if err := d.syncFile(fileName(updated[i].Key, entrySuffix)); err != nil {
			return err
		}
	}
	for _, shard := range shards {
		if err := d.syncDir(shardName(shard)); err != nil {
			return err
		}
	}
	return d.syncDir(".")
}

// awaitsUnlink matches the items whose files the next run would serve.
func awaitsUnlink(ep *dirEpoch, item *diskItem) bool {
	return item.Value.deleted && item.Value.epochID == ep.epochID
}

// retryDeletions tries again the deletions that have failed, and returns the first fault.
func (d *Disk) retryDeletions() error {
	for shard := range d.shards {
		if !d.shards[shard].hasGarbage.Load() {
			continue
		}
		if err := d.unlinkAll(shard, awaitsUnlink); err != nil {
			return err
		}
	}
	return nil
}
