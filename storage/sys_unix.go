//go:build unix

package storage

import (
	"errors"
	"io/fs"
	"syscall"
)

// openFlags changes nothing for a regular file, and spares the four calls with
// which package os would switch the mode on and off again.
const openFlags = syscall.O_NONBLOCK

// allocated returns the bytes in the blocks that a file has.
func allocated(info fs.FileInfo) int64 {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return stat.Blocks * 512
	}
	return 0
}

func diskFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}
