package storage

import (
	"strings"
	"time"
)

// upkeepInterval is how often a store checks its directory and retries what has failed.
const upkeepInterval = time.Second

func (d *Disk) nudge() {
	select {
	case d.wake <- struct{}{}:
	default:
	}
}

// keepUp is the store's one goroutine.
func (d *Disk) keepUp() {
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
	for shard := 0; shard < len(d.shards) && d.tenure.Load() != nil; shard++ {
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

// sweep deletes a shard's files that are doomed or of an earlier tenure.
func (d *Disk) sweep(shard int) error {
	s := &d.shards[shard]
	if !s.littered.Load() {
		return nil
	}
	litter := func(t *tenure, item *diskItem) bool { return !t.holds(item) }
	if err := d.unlinkAll(shard, litter); err != nil {
		return err
	}
	// Sync trusts the mark, so it comes off only when nothing can be adding litter.
	d.mu.Lock()
	defer d.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if t := d.tenure.Load(); t != nil {
		s.littered.Store(len(d.index.Select(shard, func(item *diskItem) bool { return litter(t, item) })) > 0)
	}
	return nil
}

// inspect recovers from a lost directory or a full disk, and counts the files that are no entries.
func (d *Disk) inspect() {
	d.mu.Lock()
	if d.checkTenure() == nil {
		t := d.tenure.Load()
		if names, err := t.dir.list("."); err == nil {
			d.survey(t, names)
		}
	}
	d.mu.Unlock()

	if d.full.Swap(false) {
		d.log.Load().Warn("the disk is full, so entries are evicted early; free some space or lower max_size")
		used := d.budget.used.Load()
		d.evictTo(func() int64 { return used - used/16 })
	}
}

// survey deletes orphaned temp files among names, and counts the space of the
// directory itself, the marker and the journal. The caller holds mu.
func (d *Disk) survey(t *tenure, names []string) {
	overhead := t.dir.cost(".")
	for _, name := range names {
		if name == markerName || strings.HasPrefix(name, journalPrefix) || strings.HasPrefix(name, clusterPrefix) ||
			d.temps.orphan(name) && t.dir.remove(name) != nil {
			overhead += t.dir.cost(name)
		}
	}
	d.budget.pin(overhead - d.overhead)
	d.overhead = overhead
}
