package storage

import (
	"errors"
	"os"
)

// Update implements Storage. It overwrites the metadata in place: a write torn
// by a crash fails its checksum, so the entry is lost but never wrong.
func (d *Disk) Update(meta *Meta) error {
	encoded := appendMeta(nil, meta)
	if len(encoded) > maxMetaSize {
		return errMetaSize
	}
	if meta.Generation > d.maxGeneration.Load() {
		return errGeneration
	}
	defer d.budget.trim(fewEvictions)
	s := &d.shards[meta.Key[0]]
	s.mu.Lock()
	defer s.mu.Unlock()
	ep, err := d.current()
	if err != nil {
		return err
	}
	if err := d.indexOrDelete(ep, meta.Key); err != nil {
		return err
	}
	ep, item, err := d.lookUp(meta.Key)
	if err != nil {
		return err
	}
	if item.ID != meta.ID {
		return ErrNotFound
	}
	s.changes++
	err = d.rewrite(ep, &item, meta, encoded)
	if err == nil || errors.Is(err, ErrNotFound) || errors.Is(err, errMismatch) {
		return err
	}
	// The file holds the old metadata, or neither, and must not be served again.
	if dropErr := d.deleteItem(ep, item); dropErr != nil {
		return errors.Join(err, dropErr)
	}
	d.report("dropped a cache entry that could not be updated", err)
	return ErrNotFound
}

// rewrite changes an entry's metadata in its file, the index and the hot tier.
// If it fails, item still tells which files to delete.
func (d *Disk) rewrite(ep *dirEpoch, item *diskItem, meta *Meta, encoded []byte) error {
	e, err := ep.openItem(item, os.O_RDWR, metaReadAhead)
	if err != nil {
		return err
	}
	defer e.close()
	if e.meta.Generation > meta.Generation {
		return ErrNotFound
	}
	if !meta.describes(e.size) {
		return errMismatch
	}
	cost := diskCost(e.info)
	if e.describe(encoded); e.spilled() {
		item.Value.spilled = true
		extra, err := d.spill(ep, meta.Key, encoded)
		if err != nil {
			return err
		}
		cost += extra
		d.measureShard(ep, int(meta.Key[0]))
	}
	if err := d.noteFull(ep.dir.writeAt(e.file, e.front(encoded, 0), 0)); err != nil {
		return err
	}
	if item.Value.spilled && !e.spilled() {
		if err := ep.dir.remove(fileName(meta.Key, spillSuffix)); err != nil {
			return err
		}
	}
	if e.size >= largeBody {
		// This keeps the stamp. If it fails the body is verified once more.
		_ = ep.dir.setModTime(fileName(meta.Key, entrySuffix), e.info.ModTime())
	}
	d.budget.used.Add(cost - item.Cost)
	d.index.Edit(item.Key, item.ID, func(item *diskItem) {
		item.Cost, item.Discard = cost, meta.Discard
		item.Value.spilled, item.Value.unsynced = e.spilled(), true
	})
	d.shards[meta.Key[0]].unsynced.Store(true)
	if d.hot.Update(meta) != nil {
		d.hot.remove(meta.Key, 0)
	}
	return nil
}
