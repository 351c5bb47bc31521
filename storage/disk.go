package storage

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/sync/singleflight"

	"github.com/respcache/respcache/internal/fdlimit"
	"github.com/respcache/respcache/internal/index"
)

const defaultDiskSize = 1 << 30

var errGeneration = errors.New("nothing is stored until the purge journal can be written; check the disk's space and permissions")

// diskFiles rations the descriptors that bodies and writers of all disk stores keep open.
var diskFiles = fdlimit.Share(4, 1<<16)

// DiskOptions configures a Disk store.
type DiskOptions struct {
	// MaxSize bounds the blocks that the store's files take. Default: 1 GiB.
	MaxSize int64
	// Memory bounds the RAM in which hot entries are also held. 0 holds none.
	Memory int64
	// Eviction chooses what to drop when the store is full. Default: LRU.
	Eviction Eviction
	// Logger gets each kind of fault at most once a minute. It may be nil.
	Logger *zap.Logger
}

// Disk is a store that keeps each entry in a file. One process owns its directory.
//
// A Disk is in one of three states. With its directory locked, it serves. If the
// directory is lost or can't be used, it holds nothing until its background
// goroutine, Clear or Reclaim locks one again and starts empty. After Close it
// stays closed. Its methods are safe for concurrent use.
type Disk struct {
	path      string
	faults    faults
	inherited bool

	index   *index.Index[diskEntry]
	shards  [index.Shards]diskShard
	budget  budget
	hot     *Memory // changed only under the lock of the key's shard
	hotSize atomic.Int64
	temps   tempSet
	checks  singleflight.Group

	// active is nil while the store has no directory.
	active atomic.Pointer[dirEpoch]
	closed atomic.Bool
	full   atomic.Bool // the file system has refused a write
	errors atomic.Uint64
	log    atomic.Pointer[zap.Logger]

	maxGeneration atomic.Uint64

	mu          sync.Mutex // guards the next fields and changes of active
	lastEpochID uint32
	markerStale bool  // the marker does not hold the current epoch
	markerErr   error // set while the marker may hold an earlier one
	overhead    int64 // cost of the directory itself, the marker and the journal

	syncMu sync.Mutex

	wake, stop chan struct{}
	upkeepDone sync.WaitGroup
}

// diskShard is the state of one subdirectory. It is unscanned until the index has
// all its files; until then an entry is indexed when it is first asked for.
// Requests and upkeep both change its files, under mu.
type diskShard struct {
	// mu keeps the shard's files, its items in the index and its hot entries in
	// step. Eviction takes it, so its holder must not reserve room.
	mu      sync.RWMutex
	changes uint64 // lets a reader that released mu see whether the shard has changed
	dirCost int64

	scanned    atomic.Bool // the index has every entry file
	hasGarbage atomic.Bool // the index has items that only await deletion
	unsynced   atomic.Bool
	promoting  atomic.Bool
}

// diskEntry is what the index keeps of an entry. It has no pointers, so the
// collector never reads the index.
type diskEntry struct {
	// stamp is that of the file when its large body was last known to be sound.
	stamp   uint64
	epochID uint32
	// deleted marks an entry that is no longer served, but whose file is still there.
	deleted           bool
	spilled, unsynced bool
}

type diskItem = index.Item[diskEntry]

var _ Durable = (*Disk)(nil)

// OpenDisk opens the store in dir, which it creates if need be. The store
// serves at once while it counts its entries in the background. If another
// process owns dir the error is ErrLocked. After any other fault of the file
// system the store holds nothing until it can start afresh.
func OpenDisk(dir string, opts DiskOptions) (*Disk, error) {
	d, err := openDisk(dir, opts, nil)
	if err == nil {
		d.upkeepDone.Go(d.runUpkeep)
	}
	return d, err
}

func openDisk(dir string, opts DiskOptions, inject faults) (*Disk, error) {
	if dir == "" {
		return nil, errors.New("a disk store needs a directory")
	}
	path, err := filepath.Abs(dir)
	if err != nil {
		return nil, fmt.Errorf("resolving the cache directory: %w", err)
	}
	d := &Disk{
		path: path, faults: inject,
		index: index.New[diskEntry](), hot: NewMemory(MemoryOptions{}),
		wake: make(chan struct{}, 1), stop: make(chan struct{}),
	}
	d.budget.evict = d.evict
	d.LimitGeneration(math.MaxUint64)
	d.Configure(opts)

	d.inherited, err = d.acquire(true)
	if errors.Is(err, ErrLocked) {
		return nil, err
	}
	if err != nil {
		d.inherited = true
		d.report(unusableMessage, err)
	}
	return d, nil
}

// Configure applies new options. A store that has become too large shrinks in the background.
func (d *Disk) Configure(opts DiskOptions) {
	if opts.MaxSize <= 0 {
		opts.MaxSize = defaultDiskSize
	}
	if opts.Logger == nil {
		opts.Logger = zap.NewNop()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.log.Store(opts.Logger.With(zap.String("dir", d.path)).WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core {
		return zapcore.NewSamplerWithOptions(core, time.Minute, 1, 0)
	})))
	d.hotSize.Store(max(opts.Memory, 0))
	d.hot.Configure(MemoryOptions{MaxSize: max(opts.Memory, 1)})
	d.budget.limit.Store(opts.MaxSize)
	d.index.SetPolicy(opts.Eviction == TinyLFU, opts.MaxSize)
	d.wakeUpkeep()
}

// Close releases the directory. Bodies that are open stay whole.
func (d *Disk) Close() error {
	if d.closed.Swap(true) {
		return nil
	}
	close(d.stop)
	d.upkeepDone.Wait()
	defer d.hot.Close()

	d.mu.Lock()
	defer d.mu.Unlock()
	ep := d.active.Load()
	if ep == nil {
		return nil
	}
	// The next run would serve an entry whose file is still there.
	if d.retryDeletions() != nil {
		ep = d.beginEpoch(ep.dir, newEpoch())
		d.markerStale = true
	}
	if d.markerStale {
		d.writeMarker(ep)
	}
	return errors.Join(d.markerErr, d.release())
}

// Dir implements Durable.
func (d *Disk) Dir() string { return d.path }

// Inherited implements Durable.
func (d *Disk) Inherited() bool { return d.inherited }

// LimitGeneration has Commit and Update refuse any entry of a greater Generation.
// Package purge sets a limit while the journal can't reserve more generations.
func (d *Disk) LimitGeneration(limit uint64) { d.maxGeneration.Store(limit) }

// Stats implements Storage. Bytes is what the store takes on disk.
func (d *Disk) Stats() Stats {
	stats := d.budget.stats(0)
	stats.Errors = d.errors.Load()
	if ep := d.active.Load(); ep != nil {
		stats.Entries = ep.entries.Load()
		for i := range d.shards {
			stats.Scanning = stats.Scanning || !d.shards[i].scanned.Load()
		}
	}
	return stats
}

// HotBytes returns what the entries in the hot tier take of RAM.
func (d *Disk) HotBytes() int64 { return d.hot.Stats().Bytes }

// report counts and logs a fault that no caller hears of.
func (d *Disk) report(message string, err error) {
	d.errors.Add(1)
	d.log.Load().Warn(message, zap.Error(err))
}

// noteFull has room made if err says that the disk is full, and returns err.
func (d *Disk) noteFull(err error) error {
	if err != nil && diskFull(err) {
		d.full.Store(true)
	}
	return err
}
