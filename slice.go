package respcache

import (
	"fmt"

	"github.com/respcache/respcache/internal/slice"
)

const defaultSliceSize Size = 1 << 20

func sliceOption(dst **Size) option {
	return argsOption("slice", "[<size>]", 0, 1, func(args []string) (err error) {
		size := defaultSliceSize
		if *dst = &size; len(args) == 1 {
			if size, err = parseSize(args[0]); err != nil {
				return err
			}
		}
		return ifSet(size, checkSliceSize)
	})
}

func checkSliceSize(size Size) error {
	if size < slice.MinSize || size > slice.MaxSize {
		return fmt.Errorf("%s is out of range; give a size from 64KiB to 64MiB, or 0 for no slices", size.exact())
	}
	return nil
}
