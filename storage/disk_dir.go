package storage

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"time"

	"github.com/gofrs/flock"
)

// ErrLocked reports that another process owns a store's directory.
var ErrLocked = errors.New("another process is using this cache directory; stop it, or give each process a directory of its own")

var errNoFiles = errors.New("too many cache files are open; raise the process's open-file limit")

// blockSize is the unit in which file systems are assumed to hand out space.
const blockSize = 4096

func wholeBlocks(n int64) int64 { return (n + blockSize - 1) &^ (blockSize - 1) }

// diskCost is the space that a file takes, or will once it is written back.
func diskCost(info fs.FileInfo) int64 { return max(wholeBlocks(info.Size()), allocated(info)) }

// transient reports whether err says nothing about the file that it concerns.
func transient(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) ||
		errors.Is(err, syscall.ENOMEM) || errors.Is(err, fs.ErrClosed)
}

// fileOp is a kind of file-system call.
type fileOp string

const (
	opOpen   fileOp = "open"   // takes a descriptor
	opChange fileOp = "change" // opens for writing, renames or makes a directory
	opWrite  fileOp = "write"
	opRemove fileOp = "remove"
	opSync   fileOp = "sync"
)

// faults lets tests fail the calls for which a real fault is hard to make.
type faults func(op fileOp, name string) error

// directory is a store's locked directory. Calls go through its descriptor, so
// none can reach a new directory that another process has made under the same path.
type directory struct {
	root   *os.Root
	lock   *flock.Flock
	faults faults
}

func openDirectory(path string, inject faults) (*directory, error) {
	d := &directory{lock: flock.New(filepath.Join(path, lockName), flock.SetPermissions(0o600)), faults: inject}
	err := d.fault(opOpen, ".")
	if err == nil {
		err = os.MkdirAll(path, 0o700)
	}
	if err == nil {
		d.root, err = os.OpenRoot(path)
	}
	if err != nil {
		return nil, err
	}
	locked, err := d.lock.TryLock()
	if err == nil && !locked {
		err = fmt.Errorf("%s: %w", path, ErrLocked)
	}
	if err != nil {
		return nil, errors.Join(err, d.close())
	}
	return d, nil
}

func (d *directory) close() error { return errors.Join(d.root.Close(), d.lock.Close()) }

// lost reports whether the lock no longer guards the directory at the store's path.
func (d *directory) lost() bool {
	held, err := d.lock.Stat()
	if err != nil {
		return false
	}
	differs := func(info fs.FileInfo, err error) bool {
		return errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(held, info)
	}
	return differs(os.Stat(d.lock.Path())) || differs(d.root.Stat(lockName))
}

// invalidate invalidates the entries of a lost directory. It may have been moved, and
// would lack later purges if it were put back.
func (d *directory) invalidate() error {
	held, err := d.lock.Stat()
	if err != nil {
		return err
	}
	if found, err := d.root.Stat(lockName); err == nil && !os.SameFile(held, found) {
		return nil // another process has taken it over
	}
	if err := d.remove(markerName); err != nil {
		return err
	}
	return d.syncDir(".")
}

func (d *directory) fault(op fileOp, name string) error {
	if d.faults == nil {
		return nil
	}
	return d.faults(op, name)
}

func (d *directory) open(name string, flag int) (*os.File, error) {
	err := d.fault(opOpen, name)
	if err == nil && flag != os.O_RDONLY {
		err = d.fault(opChange, name)
	}
	if err != nil {
		return nil, err
	}
	return d.root.OpenFile(name, flag|openFlags, 0o600)
}

// read returns the first limit bytes of a file.
func (d *directory) read(name string, limit int64) ([]byte, error) {
	f, err := d.open(name, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, limit))
}

func (d *directory) list(name string) ([]string, error) {
	f, err := d.open(name, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Readdirnames(0)
}

func (d *directory) writeAt(f *os.File, p []byte, off int64) error {
	err := d.fault(opWrite, f.Name())
	if err == nil {
		_, err = f.WriteAt(p, off)
	}
	return err
}

// overwrite writes the start of a file in place, which needs no free space.
func (d *directory) overwrite(name string, p []byte) error {
	f, err := d.open(name, os.O_WRONLY|os.O_CREATE)
	if err != nil {
		return err
	}
	return errors.Join(d.writeAt(f, p, 0), f.Close())
}

// publish renames a temp file into a shard, and makes the shard's directory if need be.
func (d *directory) publish(temp string, key Key, suffix string) error {
	name := fileName(key, suffix)
	if err := d.fault(opChange, name); err != nil {
		return err
	}
	err := d.root.Rename(temp, name)
	if errors.Is(err, fs.ErrNotExist) {
		if err = d.root.Mkdir(shardName(int(key[0])), 0o700); err == nil {
			err = d.root.Rename(temp, name)
		}
	}
	return err
}

// remove deletes a file or an empty directory. A missing one is no error.
func (d *directory) remove(name string) error {
	err := d.fault(opRemove, name)
	if err == nil {
		err = d.root.Remove(name)
	}
	return unlessMissing(err)
}

func (d *directory) setModTime(name string, ep time.Time) error {
	return d.root.Chtimes(name, time.Time{}, ep)
}

// cost returns the space that a file takes, or 0 if that can't be told.
func (d *directory) cost(name string) int64 {
	info, err := d.root.Lstat(name)
	if err != nil {
		return 0
	}
	return diskCost(info)
}

// syncFile flushes a file. A missing one is no error.
func (d *directory) syncFile(name string) error {
	return d.flush(name, os.O_WRONLY, (*os.File).Sync)
}

func (d *directory) syncDir(name string) error {
	if runtime.GOOS == "windows" {
		return nil // it can't flush a directory; NTFS journals them
	}
	return d.flush(name, os.O_RDONLY, (*os.File).Sync)
}

func (d *directory) flush(name string, flag int, sync func(*os.File) error) error {
	if err := d.fault(opSync, name); err != nil {
		return err
	}
	f, err := d.open(name, flag)
	if err != nil {
		return unlessMissing(err)
	}
	defer f.Close()
	return sync(f)
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nil
	}
	return err
}
