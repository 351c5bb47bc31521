package purge

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"runtime"

	"github.com/respcache/respcache/storage"
)

const (
	journalName = "purge.journal"
	// compactSlack is how many frames a journal may gain, beyond twice the
	// table's size, before it is compacted.
	compactSlack = 4096
)

// file is the part of an os.File that journals write through.
type file interface {
	io.WriteCloser
	Sync() error
	Truncate(size int64) error
	Stat() (fs.FileInfo, error)
}

// fileSystem is where tests make the faults that a real disk won't.
type fileSystem struct {
	open   func(path string, flag int) (file, error)
	rename func(from, to string) error
	remove func(path string) error
}

var disk = fileSystem{
	open: func(path string, flag int) (file, error) {
		return os.OpenFile(path, flag, 0o600)
	},
	rename: os.Rename,
	remove: os.Remove,
}

// journalHost is what a store can offer beyond storage.Durable, so that a fault of its
// journal costs less. storage.Disk describes the methods.
type journalHost interface {
	Reclaim() error
	LimitGeneration(limit uint64)
}

var _ journalHost = (*storage.Disk)(nil)

// journal keeps a copy of the table beside one durable store. Whenever the file
// is readable, it has every acknowledged purge that the store's entries need.
//
// It is in one of these states, which change only under Table.flushing:
//   - healthy (err is nil): purges are appended, and the file is sometimes rewritten;
//   - kept: the file can't be written, but it lacks no purge so far;
//   - revoked: it lacked a purge and was emptied or deleted, so a restart keeps no entry;
//   - failed (err alone): it could not be revoked either, so a missed purge clears the store.
//
// A successful rewrite makes it healthy again.
type journal struct {
	store storage.Durable
	fs    fileSystem
	path  string

	file     file        // nil until the next rewrite
	identity fs.FileInfo // of the file last read or written; nil once it is given up
	size     int64
	checksum uint32
	ceiling  uint64
	head     runHead
	appended int // frames since the last rewrite

	// clearReason says why the store must be cleared before its journal is written again.
	// It is empty if there is no such need.
	clearReason string
	old         bool  // the store may hold entries from before it was attached
	revoked     bool  // the file is known to be gone or empty
	err         error // why the file can't be written
	kept        bool  // despite err, the file lacks no purge
}

func newJournal(store storage.Durable, files fileSystem) *journal {
	return &journal{
		store: store, fs: files, path: filepath.Join(store.Dir(), journalName),
		// A store that opened empty may have been filled and detached since.
		old: store.Inherited() || store.Stats().Entries > 0,
	}
}

func (j *journal) holdsOldEntries() bool { return j.old && j.clearReason == "" }

func (j *journal) requireClear(reason string) { j.clearReason = reason }

// load reads the journal from a file, and marks the store for clearing if it can't.
func (j *journal) load(path string) (state, error) {
	info, statErr := os.Stat(path)
	saved, err := readJournal(path)
	if err == nil && statErr == nil && path == j.path {
		j.identity, j.size, j.ceiling, j.head = info, info.Size(), saved.ceiling, saved.history.head()
	}
	if err == nil || errors.Is(err, fs.ErrNotExist) && !j.old {
		return saved, nil
	}
	j.requireClear("its purge journal is lost or damaged: " + err.Error())
	return state{}, fmt.Errorf("the entries in %s were dropped, because their purge journal is lost or damaged: %w", j.store.Dir(), err)
}

func readJournal(path string) (state, error) {
	f, err := os.Open(path)
	if err != nil {
		return state{}, err
	}
	defer func() { _ = f.Close() }()
	return decode(f)
}

// appendable reports whether the file can be brought up to date without a
// rewrite. records is the size of the table.
func (j *journal) appendable(records int) bool {
	return j.file != nil && j.clearReason == "" && j.appended <= 2*records+compactSlack
}

// extend appends the changes in tail. After an error the file needs a rewrite.
func (j *journal) extend(tail state) error {
	if len(tail.changes) > 0 || tail.ceiling > j.ceiling+reservation/2 {
		if len(tail.history) > 0 {
			tail.history = history{tail.history.head()}
		}
		e := encoder{checksum: j.checksum}
		e.batch(tail)
		if err := writeAndSync(j.file, e.out); err != nil {
			return err
		}
		j.size += int64(len(e.out))
		j.appended += len(e.out) / frameSize
		j.checksum, j.ceiling, j.head = e.checksum, tail.ceiling, tail.history.head()
	}
	if !j.inPlace() {
		return errors.New("the file was deleted or changed")
	}
	return nil
}

// inPlace reports whether the next start would find what was written.
func (j *journal) inPlace() bool {
	named, err := os.Stat(j.path)
	return err == nil && j.identity != nil && os.SameFile(j.identity, named) && named.Size() == j.size
}

// outdated returns why the file lacks a purge, or nil.
func (j *journal) outdated() error {
	if j.kept {
		return nil
	}
	return j.err
}

// rewrite replaces the file with s. If it can't, it keeps a file that lacks no
// purge. Otherwise it sees to it that the next start keeps no entry: by revoking
// the file, or else by clearing the store.
func (j *journal) rewrite(s state) {
	err := j.clearIfRequired()
	if err == nil && (j.err != nil || j.file != nil && !j.inPlace()) {
		err = j.reclaimDir()
	}
	storeIsSound := err == nil
	if storeIsSound {
		err = j.replace(s)
	}
	if err == nil {
		j.err, j.kept = nil, false
		j.limitGeneration(math.MaxUint64)
		return
	}
	j.err = fmt.Errorf("the purge journal %s can't be written; check the disk's space and permissions: %w", j.path, err)
	// The next start continues from the file's ceiling, so its purges would miss
	// an entry stamped above that.
	j.kept = storeIsSound && j.head == s.history.head() && j.inPlace() && j.limitGeneration(j.ceiling)
	if j.kept {
		j.close()
		return
	}
	if !j.revoked && !errors.Is(err, storage.ErrLocked) { // or the file is another process's
		j.revoked = j.revoke()
	}
	j.close()
	j.identity = nil
	if j.revoked {
		j.limitGeneration(math.MaxUint64)
	}
	if !j.revoked && j.clearReason == "" && (j.head != s.history.head() || j.ceiling+reservation/2 < s.ceiling) {
		j.requireClear("a purge could not be journalled")
		_ = j.clearIfRequired() // tried again at the next rewrite
	}
}

// reclaimDir fails unless the store has its directory, which may be gone or
// another process's by now.
func (j *journal) reclaimDir() error {
	if h, ok := j.store.(journalHost); ok {
		return h.Reclaim()
	}
	// This proves as much, but also fails for an entry that can't be deleted.
	return j.store.Sync()
}

// limitGeneration reports whether the store applies the limit.
func (j *journal) limitGeneration(limit uint64) bool {
	h, ok := j.store.(journalHost)
	if ok {
		h.LimitGeneration(limit)
	}
	return ok
}

func (j *journal) clearIfRequired() error {
	if j.clearReason == "" {
		return nil
	}
	if err := j.store.Clear(); err != nil {
		return fmt.Errorf("clearing the store: %w", err)
	}
	j.clearReason, j.old = "", false
	return nil
}

func (j *journal) replace(s state) error {
	var e encoder
	e.header()
	e.batch(s)

	temp := j.path + ".new"
	_ = j.fs.remove(temp) // left by a crash, if it is there
	f, err := j.fs.open(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL)
	if err != nil {
		return err
	}
	if err = errors.Join(writeAndSync(f, e.out), f.Close()); err == nil {
		j.close() // Windows renames no open file
		j.revoked = false
		err = j.fs.rename(temp, j.path)
	}
	if err != nil {
		_ = j.fs.remove(temp)
		return err
	}
	if err := j.syncDir(); err != nil {
		return err
	}
	if f, err = j.fs.open(j.path, os.O_WRONLY|os.O_APPEND); err != nil {
		return err
	}
	info, err := f.Stat()
	if err != nil {
		return errors.Join(err, f.Close())
	}
	j.file, j.identity, j.size, j.appended = f, info, int64(len(e.out)), 0
	j.checksum, j.ceiling, j.head = e.checksum, s.ceiling, s.history.head()
	return nil
}

// revoke makes the file unreadable for good. Emptying it needs neither space
// nor a descriptor.
func (j *journal) revoke() bool {
	if j.file != nil && j.file.Truncate(0) == nil && j.file.Sync() == nil {
		if j.size = 0; j.inPlace() {
			return true
		}
	}
	j.close()
	if err := j.fs.remove(j.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false
	}
	// A missing directory may be a disk that comes back with the file on it.
	return j.syncDir() == nil
}

func (j *journal) syncDir() error {
	dir, err := j.fs.open(j.store.Dir(), os.O_RDONLY)
	if err != nil {
		return err
	}
	if runtime.GOOS != "windows" { // which has no such call
		err = dir.Sync()
	}
	return errors.Join(err, dir.Close())
}

func (j *journal) close() {
	if j.file != nil {
		_ = j.file.Close() // all that counts was synced
		j.file = nil
	}
}

func writeAndSync(f file, data []byte) error {
	if _, err := f.Write(data); err != nil {
		return err
	}
	return f.Sync()
}
