package storage

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/respcache/respcache/internal/index"
)

// discover brings the entry under key into the index ahead of the scan.
func (d *Disk) discover(key Key) error {
	s := &d.shards[key[0]]
	if s.scanned.Load() {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	ep, err := d.current()
	if err != nil {
		return err
	}
	return d.indexFile(ep, key)
}

// indexFile indexes the file under key if the index lacks it, or deletes it if it
// is of no use. It fails only when it can't tell. The caller holds the shard's lock.
func (d *Disk) indexFile(ep *dirEpoch, key Key) error {
	if _, ok := d.index.Peek(key); ok {
		return nil
	}
	e, err := ep.openEntry(key, os.O_RDONLY, metaReadAhead)
	if err != nil {
		return d.refuse(ep, key, err)
	}
	e.close()
	item := diskItem{
		Key: key, ID: e.id, Cost: diskCost(e.info), Discard: e.meta.Discard,
		Value: diskEntry{epochID: ep.epochID, spilled: e.spilled()},
	}
	if e.spilled() {
		item.Cost += ep.dir.cost(fileName(key, spillSuffix))
	}
	d.index.Inherit(item, e.info.ModTime().UnixNano())
	d.budget.used.Add(item.Cost)
	ep.entries.Add(1)
	if item.Discard <= time.Now().UnixNano() {
		_ = d.deleteItem(ep, item) // upkeep retries, and reports it
	}
	return nil
}

// refuse deletes the file under key, which could not be indexed for that cause.
func (d *Disk) refuse(ep *dirEpoch, key Key, cause error) error {
	if transient(cause) {
		return cause
	}
	info, err := ep.dir.root.Lstat(fileName(key, entrySuffix))
	if err != nil || !info.Mode().IsRegular() {
		return unlessMissing(err)
	}
	var epochID uint32 // stays 0 for a file of an earlier epoch, which no run would serve
	if !errors.Is(cause, errCleared) {
		epochID = ep.epochID
		d.reportDamage(key, cause)
	}
	_ = d.deleteItem(ep, d.indexAsDeleted(ep, key, epochID)) // upkeep retries, and reports it
	return nil
}

// indexAsDeleted indexes the file under key as deleted, without reading it.
func (d *Disk) indexAsDeleted(ep *dirEpoch, key Key, epochID uint32) diskItem {
	item := diskItem{
		Key: key, Cost: ep.dir.cost(fileName(key, entrySuffix)),
		Value: diskEntry{epochID: epochID, deleted: true, spilled: true},
	}
	d.index.Inherit(item, 0)
	d.budget.used.Add(item.Cost)
	return item
}

// listShard returns the keys of a shard's entry and spill files whose names start with prefix.
func (ep *dirEpoch) listShard(shard int, prefix string) (entries, spills []Key, err error) {
	names, err := ep.dir.list(shardName(shard))
	for _, name := range names {
		var key Key
		switch {
		case !strings.HasPrefix(name, prefix):
		case parseName(key[:], name, "", entrySuffix) && int(key[0]) == shard:
			entries = append(entries, key)
		case parseName(key[:], name, "", spillSuffix) && int(key[0]) == shard:
			spills = append(spills, key)
		}
	}
	return entries, spills, unlessMissing(err)
}

// scan indexes every entry of a shard, unless that is done.
func (d *Disk) scan(shard int) error {
	s := &d.shards[shard]
	ep, err := d.current()
	if err != nil || s.scanned.Load() {
		return err
	}
	entries, spills, err := ep.listShard(shard, "")
	for i := 0; err == nil && i < len(entries); i++ {
		if err = d.discover(entries[i]); d.closed.Load() {
			return errClosed
		}
	}
	if err != nil {
		return fmt.Errorf("scanning the cache directory: %w", err)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if now := d.active.Load(); now == nil || now.dir != ep.dir {
		return errUnusable
	}
	for _, key := range spills {
		if item, ok := d.index.Peek(key); !ok || !item.Value.spilled {
			_ = ep.dir.remove(fileName(key, spillSuffix)) // or else the next scan does
		}
	}
	d.index.Settle(shard)
	s.scanned.Store(true)
	d.measureShard(ep, shard)
	d.pruneShard(ep, shard)
	return nil
}

// Keys implements Storage. Until the scan has reached the URL's shard, it lists that directory.
func (d *Disk) Keys(url URLID) ([]Key, error) {
	ep, err := d.current()
	if err != nil {
		return nil, d.unlessEnded(ep, err)
	}
	if !d.shards[url[0]].scanned.Load() {
		keys, _, err := ep.listShard(int(url[0]), hex.EncodeToString(url[:]))
		for i := 0; err == nil && i < len(keys); i++ {
			err = d.discover(keys[i])
		}
		if err != nil {
			return nil, d.unlessEnded(ep, err)
		}
	}
	return keysOf(d.index, url, ep.holds), nil
}

// Walk implements Storage. It reads the metadata of each entry that is not hot
// from its file, and carries on past one that it can neither read nor delete.
func (d *Disk) Walk(after Key, visit func(*Meta) bool) error {
	ep := d.active.Load()
	var fault error
	more := true
	for shard := int(after[0]); more && shard < index.Shards; shard++ {
		fault = cmp.Or(fault, d.scan(shard))
		more = d.index.Walk(shard, after, func(key index.Key) bool {
			meta, err := d.peek(key)
			if err == nil {
				return visit(meta)
			}
			if !errors.Is(err, ErrNotFound) {
				fault = cmp.Or(fault, err)
			}
			return d.active.Load() != nil
		})
		if d.shards[shard].hasGarbage.Load() {
			fault = cmp.Or(fault, d.unlinkAll(shard, awaitsUnlink))
		}
	}
	return d.unlessEnded(ep, fault)
}

// peek returns an entry's metadata without counting a use.
func (d *Disk) peek(key Key) (*Meta, error) {
	s := &d.shards[key[0]]
	s.mu.RLock()
	_, _, err := d.lookUp(key)
	hot, isHot := d.hot.index.Peek(key)
	s.mu.RUnlock()
	if err != nil {
		return nil, err
	}
	if isHot {
		return hot.Value.meta, nil
	}
	r, err := d.read(key, false)
	if err != nil {
		return nil, err
	}
	r.close()
	return r.meta, nil
}
