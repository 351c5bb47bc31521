package storage

import (
	"errors"
	"io/fs"
	"syscall"

	"golang.org/x/sys/windows"
)

const openFlags = 0

// allocated returns the least that a file or directory is taken to use.
func allocated(fs.FileInfo) int64 { return blockSize }

func diskFull(err error) bool {
	return errors.Is(err, windows.ERROR_DISK_FULL) || errors.Is(err, windows.ERROR_HANDLE_DISK_FULL) ||
		errors.Is(err, syscall.ENOSPC)
}
