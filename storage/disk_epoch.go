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

// dirEpoch is a store's locked directory together with its epoch, a random number
// that names the entries written since the store was last cleared. Entries of any
// other epoch are never served, so beginning a new one drops them all at once.
// Only the count of entries changes; the rest is fixed by beginEpoch.
type dirEpoch struct {
	dir *directory
	// epoch is in the marker file and in every entry file.
	epoch uint64
	// epochID stands for the epoch in the index, in half the space. It is never 0.
	epochID uint32
	entries atomic.Int64
}

func newEpoch() uint64 { return rand.Uint64() }

func (ep *dirEpoch) holds(item *diskItem) bool {
	return item.Value.epochID == ep.epochID && !item.Value.deleted
}

// current returns the active epoch. Loaded under a shard's lock, it is as new as any item of that shard.
func (d *Disk) current() (*dirEpoch, error) {
	if ep := d.active.Load(); ep != nil {
		return ep, nil
	}
	if d.closed.Load() {
		return nil, errClosed
	}
	return nil, errUnusable
}

// acquire locks the directory and begins an epoch, which takes over the entries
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
	ep := d.beginEpoch(dir, epoch)
	if !inherited {
		d.writeMarker(ep)
	}
	if !slices.Contains(names, markerName) {
		names = append(names, markerName)
	}
	d.countOverhead(ep, names)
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

func (d *Disk) beginEpoch(dir *directory, epoch uint64) *dirEpoch {
	d.lastEpochID++
	ep := &dirEpoch{dir: dir, epoch: epoch, epochID: d.lastEpochID}
	d.active.Store(ep)
	for i := range d.shards {
		d.shards[i].hasGarbage.Store(true)
	}
	return ep
}

// release ends the active epoch, and unlocks the directory once no change is under way.
func (d *Disk) release() error {
	ep := d.active.Swap(nil)
	for i := range d.shards {
		s := &d.shards[i]
		s.mu.Lock()
		s.changes++
		s.mu.Unlock()
	}
	return ep.dir.close()
}

// writeMarker records ep's epoch. A missing or torn marker invalidates every entry too.
func (d *Disk) writeMarker(ep *dirEpoch) {
	err := d.noteFull(ep.dir.overwrite(markerName, encodeMarker(ep.epoch)))
	if err == nil {
		err = ep.dir.syncFile(markerName)
	}
	d.markerStale, d.markerErr = err != nil, nil
	if err == nil {
		return
	}
	d.report("the store's marker file can't be written; no entry survives a restart until it can", err)
	if removeErr := ep.dir.remove(markerName); removeErr != nil {
		d.markerErr = fmt.Errorf("cleared entries may return after a restart; make %s writable or empty it: %w", d.path, errors.Join(err, removeErr))
		return
	}
	// With no descriptor to flush it, the removal still outlasts the process.
	_ = ep.dir.syncDir(".")
}

// Clear implements Durable. The files are deleted in the background.
func (d *Disk) Clear() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.checkDirectory(); err != nil {
		return err
	}
	d.writeMarker(d.beginEpoch(d.active.Load().dir, newEpoch()))
	d.wakeUpkeep()
	return d.markerErr
}

// Reclaim makes and locks the directory again if it has gone. It fails if the
// store has no directory, or if cleared entries could return after a restart.
// Its error wraps ErrLocked if another process has taken the directory.
func (d *Disk) Reclaim() error {
	_, err := d.reclaim()
	return err
}

func (d *Disk) reclaim() (*dirEpoch, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.checkDirectory(); err != nil {
		return nil, err
	}
	return d.active.Load(), d.markerErr
}

// unlessEnded returns the fault of a listing that began in ep, which may be nil.
// If the store has started afresh since, the listing missed nothing that still counts.
func (d *Disk) unlessEnded(ep *dirEpoch, fault error) error {
	if fault == nil {
		return nil
	}
	if now, err := d.reclaim(); err == nil && now != ep {
		return nil
	}
	return fault
}

// checkDirectory starts afresh if the directory has gone, and retries what has
// failed. It fails if the store is left with no directory. The caller holds mu.
func (d *Disk) checkDirectory() error {
	if d.closed.Load() {
		return errClosed
	}
	ep := d.active.Load()
	if ep != nil {
		_, err := ep.dir.root.Lstat(markerName)
		if lost := ep.dir.lost() || !d.markerStale && errors.Is(err, fs.ErrNotExist); !lost {
			if d.markerStale {
				d.writeMarker(ep)
			}
			return nil
		}
		d.report("the cache directory was deleted or replaced; the store starts empty", errors.Join(fs.ErrNotExist, ep.dir.invalidate(), d.release()))
	}
	if _, err := d.acquire(false); err != nil {
		d.report(unusableMessage, err)
		return fmt.Errorf("the cache directory can't be used: %w", err)
	}
	if ep == nil {
		d.log.Load().Info("the cache directory is in use again")
	}
	return nil
}
