package storage

import (
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

const hasRAMFiles = true

// newRAMFile returns a file in RAM that holds data. It is sealed, because
// socket buffers refer to its pages long after sendfile has returned.
func newRAMFile(data []byte) (*os.File, error) {
	fd, err := unix.MemfdCreate("respcache", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return nil, err
	}
	f := os.NewFile(uintptr(fd), "/proc/self/fd/"+strconv.Itoa(fd))
	if _, err = f.Write(data); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_WRITE|unix.F_SEAL_SHRINK|unix.F_SEAL_GROW)
	}
	if err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

// reopenRAMFile opens f again. Unlike dup, that gives an offset of its own.
func reopenRAMFile(f *os.File) (*os.File, error) { return os.Open(f.Name()) }

// syncFileSystem flushes the whole file system that holds f.
func syncFileSystem(f *os.File) error { return unix.Syncfs(int(f.Fd())) }
