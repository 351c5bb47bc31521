//go:build !linux

package storage

import (
	"errors"
	"os"
)

const hasRAMFiles = false

func newRAMFile([]byte) (*os.File, error) { return nil, errors.ErrUnsupported }

func reopenRAMFile(*os.File) (*os.File, error) { return nil, errors.ErrUnsupported }

func syncFileSystem(*os.File) error { return errors.ErrUnsupported }
