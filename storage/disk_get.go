package storage

import (
	"errors"
	"fmt"
	"os"
	"strconv"
)

const (
	// metaReadAhead covers the header and metadata of most entries.
	metaReadAhead = 2 << 10
	// maxHotBody bounds what a request reads into RAM before it answers.
	maxHotBody = 8 << 20
)

// Get implements Storage. For a hot entry it allocates nothing and makes no system call.
func (d *Disk) Get(key Key) (*Meta, Body, error) {
	scanned := d.shards[key[0]].scanned.Load()
	item, gap, ok := d.index.Use(key)
	if !ok && !scanned {
		if err := d.discover(key); err != nil {
			return nil, nil, err
		}
		item, gap, ok = d.index.Use(key)
	}
	ep, err := d.current()
	if err != nil {
		return nil, nil, err
	}
	if !ok || !ep.holds(&item) {
		return nil, nil, ErrNotFound
	}
	if meta, body, err := d.hot.Get(key); err == nil {
		if meta.ID == item.ID {
			return meta, body, nil
		}
		_ = body.Close() // never fails
	}
	return d.getCold(key, gap)
}

// reading is an entry file opened under its shard's lock, which is no longer held.
type reading struct {
	*entryFile
	item    diskItem
	changes uint64
}

// read opens the entry under key. An entry that can't be read is dropped.
func (d *Disk) read(key Key, wantBody bool) (reading, error) {
	s := &d.shards[key[0]]
	s.mu.RLock()
	ep, item, err := d.lookUp(key)
	if err != nil {
		s.mu.RUnlock()
		return reading{}, err
	}
	readAhead := int64(metaReadAhead)
	if wantBody && item.Cost <= largeBody {
		readAhead = largeBody
	}
	r := reading{item: item, changes: s.changes}
	r.entryFile, err = ep.openItem(&item, os.O_RDONLY, readAhead)
	s.mu.RUnlock()
	if err != nil {
		return reading{}, d.reject(&item, err)
	}
	return r, nil
}

// lookUp returns the live item under key. The caller holds the shard's lock.
func (d *Disk) lookUp(key Key) (*dirEpoch, diskItem, error) {
	ep, err := d.current()
	if err != nil {
		return nil, diskItem{}, err
	}
	item, ok := d.index.Peek(key)
	if !ok || !ep.holds(&item) {
		return nil, diskItem{}, ErrNotFound
	}
	return ep, item, nil
}

func (ep *dirEpoch) openItem(item *diskItem, flag int, readAhead int64) (*entryFile, error) {
	e, err := ep.openEntry(item.Key, flag, readAhead)
	if err == nil && e.id != item.ID {
		e.close()
		return nil, damage("its file was replaced")
	}
	return e, err
}

// reject drops an item whose file is at fault, and returns ErrNotFound if that worked.
func (d *Disk) reject(item *diskItem, cause error) error {
	if transient(cause) {
		return cause
	}
	d.reportDamage(item.Key, cause)
	if err := d.Delete(item.Key, item.ID); err != nil {
		return err
	}
	return ErrNotFound
}

func (d *Disk) reportDamage(key Key, cause error) {
	d.report("dropped a damaged cache entry", fmt.Errorf("%s: %w", fileName(key, entrySuffix), cause))
}

func (d *Disk) getCold(key Key, gap int64) (*Meta, Body, error) {
	r, err := d.read(key, true)
	if err != nil {
		return nil, nil, err
	}
	hotSize := d.hotSize.Load()
	heat := hotSize > 0 && r.size <= min(hotSize/8, maxHotBody)
	if r.size < largeBody {
		return d.getWhole(r, heat)
	}
	// Reading a large body into RAM pays only if it is used again before it is
	// pushed out. One at a time for each shard bounds the RAM that this takes.
	if s := &d.shards[key[0]]; heat && gap <= hotSize/r.size && s.promoting.CompareAndSwap(false, true) {
		defer s.promoting.Store(false)
		return d.getWhole(r, true)
	}
	if err := d.verify(r); err != nil {
		r.close()
		return nil, nil, d.reject(&r.item, err)
	}
	if !diskFiles.Take() {
		r.close()
		return nil, nil, errNoFiles
	}
	return r.meta, &fileBody{file: r.file, start: r.bodyStart(), size: r.size}, nil
}

// getWhole serves a body from RAM, and also keeps it in the hot tier if heat is set.
func (d *Disk) getWhole(r reading, heat bool) (*Meta, Body, error) {
	data, err := r.readBody()
	r.close()
	if err != nil {
		return nil, nil, d.reject(&r.item, err)
	}
	if heat {
		if meta, body, err := d.promote(r, data); err == nil {
			return meta, body, nil
		}
	}
	return r.meta, &heapBody{data}, nil
}

var errChanged = errors.New("the shard has changed")

func (d *Disk) promote(r reading, data []byte) (*Meta, Body, error) {
	if int64(len(r.start)) == r.info.Size() {
		// It was read along with the header, which the hot tier would not count.
		data = append(make([]byte, 0, len(data)), data...)
	}
	s := &d.shards[r.item.Key[0]]
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.changes != r.changes {
		return nil, nil, errChanged
	}
	if err := d.hot.put(r.meta, data, 0); err != nil {
		return nil, nil, err
	}
	return d.hot.Get(r.item.Key)
}

// verify checks a large body unless its file is unchanged since it was last
// known to be sound. Concurrent readers share one pass.
func (d *Disk) verify(r reading) error {
	stamp := stampOf(r.id, r.info)
	if r.item.Value.stamp == stamp {
		return nil
	}
	key := r.item.Key
	_, err, _ := d.checks.Do(string(key[:])+strconv.FormatUint(stamp, 16), func() (any, error) {
		if item, ok := d.index.Peek(key); ok && item.Value.stamp == stamp {
			return nil, nil
		}
		if err := r.verifyBody(); err != nil {
			return nil, err
		}
		d.index.Edit(key, r.id, func(item *diskItem) { item.Value.stamp = stamp })
		return nil, nil
	})
	return err
}
