package storage

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"go.uber.org/zap"
)

const unusableMessage = "the cache directory can't be used; nothing is cached until it can"

var errUnusable = errors.New("the cache directory can't be used; the log says why")

// tenure is the time for which a store has one directory and one epoch. Entries
// of any other tenure are never served, so ending one drops them all at once.
type tenure struct {
	dir *directory
	// epoch is in the marker file and in every entry file.
	epoch uint64
	// era stands for the epoch in the index. It is never 0.
	era     uint32
	entries atomic.Int64
}

func newEpoch() uint64 { return rand.Uint64() }

func (t *tenure) holds(item *diskItem) bool { return item.Value.era == t.era && !item.Value.doomed }

// current returns the tenure. Loaded under a shard's lock, it is as new as any item of that shard.
func (d *Disk) current() (*tenure, error) {
	if t := d.tenure.Load(); t != nil {
		return t, nil
	}
	if d.closed.Load() {
		return nil, errClosed
	}
	return nil, errUnusable
}

// acquire locks the directory and begins a tenure, which takes over the entries
// there if inherit is set and the marker is sound. Only a store that is opening
// may inherit: later, it may have missed purges. The caller holds mu, or has not yet shared d.
func (d *Disk) acquire(inherit bool) (inherited bool, err error) {
	dir, err := openDirectory(d.path, d.faults)
	if err != nil {
		return false, err
	}
	names, err := dir.list(".")
	epoch := newEpoch()
	if err == nil && inherit {
		epoch, inherited, err = d.readMarker(dir)
	}
	if err != nil {
		return false, errors.Join(err, dir.close())
	}

	var present [len(d.shards)]bool
	for _, name := range names {
		if id := [1]byte{}; parseName(id[:], name, ownPrefix, "") {
			present[id[0]] = true
		}
	}
	for i := range d.shards {
		s := &d.shards[i]
		s.mu.Lock()
		s.scanned.Store(!present[i])
		// The last run may have died before its deletions reached the disk.
		s.unsynced.Store(present[i])
		d.budget.used.Add(-s.dirCost)
		s.dirCost = 0
		s.mu.Unlock()
	}
	t := d.beginTenure(dir, epoch)
	if !inherited {
		d.writeMarker(t)
	}
	if !slices.Contains(names, markerName) {
		names = append(names, markerName)
	}
	d.survey(t, names)
	return inherited, nil
}

// readMarker returns the epoch of the entries in dir, or else a new one.
func (d *Disk) readMarker(dir *directory) (epoch uint64, found bool, err error) {
	marker, err := dir.read(markerName, markerSize)
	if err != nil {
		return newEpoch(), false, unlessMissing(err)
	}
	if epoch, err = parseMarker(marker); err != nil {
		d.log.Load().Warn("the store's marker file is unreadable; the store starts empty", zap.Error(err))
		return newEpoch(), false, nil
	}
	return epoch, true, nil
}

func (d *Disk) beginTenure(dir *directory, epoch uint64) *tenure {
	d.eras++
	t := &tenure{dir: dir, epoch: epoch, era: d.eras}
	d.tenure.Store(t)
	for i := range d.shards {
		d.shards[i].littered.Store(true)
	}
	return t
}

// release ends the tenure, and unlocks the directory once no change is under way.
func (d *Disk) release() error {
	t := d.tenure.Swap(nil)
	for i := range d.shards {
		s := &d.shards[i]
		s.mu.Lock()
		s.changes++
		s.mu.Unlock()
	}
	return t.dir.close()
}

// writeMarker records t's epoch. A missing or torn marker voids every entry just as well.
func (d *Disk) writeMarker(t *tenure) {
	err := d.noteFull(t.dir.overwrite(markerName, encodeMarker(t.epoch)))
	if err == nil {
		err = t.dir.syncFile(markerName)
	}
	d.markerOwed, d.markerErr = err != nil, nil
	if err == nil {
		return
	}
	d.report("the store's marker file can't be written; no entry survives a restart until it can", err)
	if removeErr := t.dir.remove(markerName); removeErr != nil {
		d.markerErr = fmt.Errorf("cleared entries may return after a restart; make %s writable or empty it: %w", d.path, errors.Join(err, removeErr))
		return
	}
	// With no descriptor to flush it, the removal still outlasts the process.
	_ = t.dir.syncDir(".")
}

// Clear implements Durable. The files are deleted in the background.
func (d *Disk) Clear() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.checkTenure(); err != nil {
		return err
	}
	d.writeMarker(d.beginTenure(d.tenure.Load().dir, newEpoch()))
	d.nudge()
	return d.markerErr
}

// Reclaim makes and locks the directory again if it has gone. It fails if the
// store has no directory, or if cleared entries could return after a restart.
// Its error wraps ErrLocked if another process has taken the directory.
func (d *Disk) Reclaim() error {
	_, err := d.reclaim()
	return err
}

func (d *Disk) reclaim() (*tenure, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.checkTenure(); err != nil {
		return nil, err
	}
	return d.tenure.Load(), d.markerErr
}

// unlessEnded returns the fault of a listing that began in t, which may be nil.
// If the store has started afresh since, the listing missed nothing that still counts.
func (d *Disk) unlessEnded(t *tenure, fault error) error {
	if fault == nil {
		return nil
	}
	if now, err := d.reclaim(); err == nil && now != t {
		return nil
	}
	return fault
}

// checkTenure starts afresh if the directory has gone, and retries what has
// failed. It fails if the store is left with no tenure. The caller holds mu.
func (d *Disk) checkTenure() error {
	if d.closed.Load() {
		return errClosed
	}
	t := d.tenure.Load()
	if t != nil {
		_, err := t.dir.root.Lstat(markerName)
		if lost := t.dir.lost() || !d.markerOwed && errors.Is(err, fs.ErrNotExist); !lost {
			if d.markerOwed {
				d.writeMarker(t)
			}
			return nil
		}
		d.report("the cache directory was deleted or replaced; the store starts empty", errors.Join(fs.ErrNotExist, t.dir.disown(), d.release()))
	}
	if _, err := d.acquire(false); err != nil {
		d.report(unusableMessage, err)
		return fmt.Errorf("the cache directory can't be used: %w", err)
	}
	if t == nil {
		d.log.Load().Info("the cache directory is in use again")
	}
	return nil
}
