package storage

import (
	"strings"
	"time"
)

// upkeepInterval is how often a store checks its directory and retries what has failed.
const upkeepInterval = time.Second

func (d *Disk) wakeUpkeep() {
	select {
	case d.wake <- struct{}{}:
	default:
	}
}

// runUpkeep is the store's one goroutine.
func (d *Disk) runUpkeep() {
	tick := time.NewTicker(upkeepInterval)
	defer tick.Stop()
	for {
		d.tidy(tick.C)
		select {
		case <-d.stop:
			return
		case <-d.wake:
		case <-tick.C:
			d.inspect()
		}
	}
}

// tidy scans, deletes what is of no use and evicts what does not fit. That can
// take minutes, so it inspects the directory on each tick meanwhile.
func (d *Disk) tidy(tick <-chan time.Time) {
	for shard := 0; shard < len(d.shards) && d.active.Load() != nil; shard++ {
		select {
		case <-d.stop:
			return
		case <-tick:
			d.inspect()
		default:
		}
		if err := d.scan(shard); err != nil && !d.closed.Load() {
			d.report("part of the cache directory can't be scanned", err)
		}
		if err := d.sweep(shard); err != nil {
			d.report("a dropped cache entry can't be deleted", err)
		}
	}
	d.evictTo(d.budget.limit.Load)
}

func (d *Disk) evictTo(target func() int64) {
	for d.budget.used.Load() > target() && !d.closed.Load() {
		if d.evict() != nil {
			return
		}
	}
}

// sweep deletes a shard's files that are marked deleted or of an earlier epoch.
func (d *Disk) sweep(shard int) error {
	s := &d.shards[shard]
	if !s.hasGarbage.Load() {
		return nil
	}
	isGarbage := func(ep *dirEpoch, item *diskItem) bool { return !ep.holds(item) }
	if err := d.unlinkAll(shard, isGarbage); err != nil {
		return err
	}
	// Sync relies on hasGarbage, so it is cleared only while nothing can add garbage.
	d.mu.Lock()
	defer d.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if ep := d.active.Load(); ep != nil {
		s.hasGarbage.Store(len(d.index.Select(shard, func(item *diskItem) bool { return isGarbage(ep, item) })) > 0)
	}
	return nil
}

// inspect recovers from a lost directory or a full disk, and counts the files that are no entries.
func (d *Disk) inspect() {
	d.mu.Lock()
	if d.checkDirectory() == nil {
		ep := d.active.Load()
		if names, err := ep.dir.list("."); err == nil {
			d.countOverhead(ep, names)
		}
	}
	d.mu.Unlock()

	if d.full.Swap(false) {
		d.log.Load().Warn("the disk is full, so entries are evicted early; free some space or lower max_size")
		used := d.budget.used.Load()
		d.evictTo(func() int64 { return used - used/16 })
	}
}

// countOverhead deletes orphaned temp files among names, and counts the space of the
// directory itself, the marker and the journal. The caller holds mu.
func (d *Disk) countOverhead(ep *dirEpoch, names []string) {
	overhead := ep.dir.cost(".")
	for _, name := range names {
		if name == markerName || strings.HasPrefix(name, journalPrefix) || strings.HasPrefix(name, clusterPrefix) ||
			d.temps.orphan(name) && ep.dir.remove(name) != nil {
			overhead += ep.dir.cost(name)
		}
	}
	d.budget.pin(overhead - d.overhead)
	d.overhead = overhead
}
