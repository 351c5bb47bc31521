package storage

import (
	"fmt"
	"time"

	"github.com/respcache/respcache/internal/index"
)

// Delete implements Storage. If the file can't be deleted the store keeps
// trying, and Walk and Sync fail until it is gone.
func (d *Disk) Delete(key Key, id uint64) error {
	s := &d.shards[key[0]]
	s.mu.Lock()
	defer s.mu.Unlock()
	ep, err := d.current()
	if err != nil {
		return err
	}
	if err := d.indexOrDelete(ep, key); err != nil {
		return err
	}
	item, ok := d.index.Peek(key)
	if !ok || item.Value.epochID != ep.epochID || !item.Value.deleted && id != 0 && item.ID != id {
		return nil
	}
	return d.deleteItem(ep, item)
}

// indexOrDelete prepares a change ahead of the scan. A file that can't be read
// now would escape the change, so it is deleted. The caller holds the shard's lock.
func (d *Disk) indexOrDelete(ep *dirEpoch, key Key) error {
	if d.shards[key[0]].scanned.Load() || d.indexFile(ep, key) == nil {
		return nil
	}
	return d.deleteItem(ep, d.indexAsDeleted(ep, key, ep.epochID))
}

// deleteItem deletes an item's files, or else marks it deleted so that upkeep retries.
// The caller holds the shard's lock.
func (d *Disk) deleteItem(ep *dirEpoch, item diskItem) error {
	err := d.unlink(ep, &item)
	if err == nil {
		return nil
	}
	if ep.holds(&item) {
		ep.entries.Add(-1)
	}
	d.index.Edit(item.Key, item.ID, func(kept *diskItem) {
		kept.Value.deleted, kept.Value.spilled = true, item.Value.spilled
	})
	d.hot.remove(item.Key, 0)
	s := &d.shards[item.Key[0]]
	s.changes++
	s.hasGarbage.Store(true)
	return err
}

// unlink deletes an item's files and forgets it. The caller holds the shard's lock.
func (d *Disk) unlink(ep *dirEpoch, item *diskItem) error {
	err := ep.dir.remove(fileName(item.Key, entrySuffix))
	if err == nil && item.Value.spilled {
		err = ep.dir.remove(fileName(item.Key, spillSuffix))
	}
	if err != nil {
		return fmt.Errorf("deleting a cache entry: %w", err)
	}
	shard := int(item.Key[0])
	d.shards[shard].changes++
	d.shards[shard].unsynced.Store(true)
	d.hot.remove(item.Key, 0)
	d.index.Remove(item.Key, 0)
	d.uncount(ep, item)
	d.pruneShard(ep, shard)
	return nil
}

func (d *Disk) uncount(ep *dirEpoch, item *diskItem) {
	if ep.holds(item) {
		ep.entries.Add(-1)
	}
	d.budget.used.Add(-item.Cost)
}

// pruneShard deletes a shard's directory once it is empty: all of them would
// fill a small store. The caller holds the shard's lock.
func (d *Disk) pruneShard(ep *dirEpoch, shard int) {
	if s := &d.shards[shard]; s.dirCost > 0 && s.scanned.Load() && d.index.Len(shard) == 0 {
		_ = ep.dir.remove(shardName(shard)) // it stays if somebody else's file is in it
		d.measureShard(ep, shard)
	}
}

// measureShard counts the blocks of a shard's directory. The caller holds the shard's lock.
func (d *Disk) measureShard(ep *dirEpoch, shard int) {
	var cost int64
	if info, err := ep.dir.root.Lstat(shardName(shard)); err == nil && info.IsDir() {
		cost = max(diskCost(info), blockSize)
	}
	s := &d.shards[shard]
	// It is not pinned, since evicting the shard's entries frees it.
	d.budget.used.Add(cost - s.dirCost)
	s.dirCost = cost
}

// unlinkIf deletes the item under key if it matches once its shard is locked.
func (d *Disk) unlinkIf(key Key, match func(*dirEpoch, *diskItem) bool) (bool, error) {
	s := &d.shards[key[0]]
	s.mu.Lock()
	defer s.mu.Unlock()
	ep, err := d.current()
	if err != nil {
		return false, err
	}
	item, ok := d.index.Peek(key)
	if !ok || !match(ep, &item) {
		return false, nil
	}
	err = d.unlink(ep, &item)
	return err == nil, err
}

// unlinkAll deletes the items of a shard that match, up to the first fault.
func (d *Disk) unlinkAll(shard int, match func(*dirEpoch, *diskItem) bool) error {
	s := &d.shards[shard]
	// The lock waits out a commit that began under an earlier epoch.
	s.mu.RLock()
	ep, err := d.current()
	var items []diskItem
	if err == nil {
		items = d.index.Select(shard, func(item *diskItem) bool { return match(ep, item) })
	}
	s.mu.RUnlock()
	for i := 0; err == nil && i < len(items); i++ {
		_, err = d.unlinkIf(items[i].Key, match)
	}
	return err
}

func (d *Disk) evict() error {
	victim, ok := d.index.Victim()
	if !ok {
		return ErrNotFound
	}
	var live bool
	gone, err := d.unlinkIf(victim.Key, func(ep *dirEpoch, item *diskItem) bool {
		live = ep.holds(item)
		return item.ID == victim.ID
	})
	if gone && live {
		d.budget.evictions.Add(1)
	}
	if err != nil {
		d.index.Use(victim.Key) // so that one stuck file does not stop all eviction
	}
	return err
}

// DropExpired implements Storage.
func (d *Disk) DropExpired(now time.Time) {
	deadline := now.UnixNano()
	for shard := 0; shard < index.Shards && d.active.Load() != nil; shard++ {
		err := d.unlinkAll(shard, func(_ *dirEpoch, item *diskItem) bool { return item.Discard <= deadline })
		if err != nil {
			d.report("an expired cache entry can't be deleted", err)
		}
	}
}
