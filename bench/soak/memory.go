package main

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/respcache/respcache/bench/internal/proc"
)

// hugeBody has readers download one body at once, cold and then again.
func (s *soak) hugeBody(ctx context.Context, title, directive string, size, readers int, wantFetches int64) error {
	return s.withCaddy(ctx, directive, func(c *proc.Caddy, site string) error {
		s.fetches.Store(0)
		for range 2 {
			errs := make([]error, readers)
			var wg sync.WaitGroup
			for i := range readers {
				wg.Go(func() { errs[i] = download(ctx, site, 0, size, 3600) })
			}
			if wg.Wait(); errors.Join(errs...) != nil {
				return errors.Join(errs...)
			}
		}
		if got := s.fetches.Load(); got != wantFetches {
			return fmt.Errorf("%s: %d fetches, want %d", title, got, wantFetches)
		}
		fmt.Printf("%s, %d reading at once, twice: peak resident memory %d MiB\n", title, readers, c.PeakMemory()>>20)
		return nil
	})
}
