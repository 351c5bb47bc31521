package main

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/respcache/respcache/bench/internal/proc"
)

// fullStore sends twice a memory store's size through it, asking for each body
// three times, and holds the process to 1.3 times max_size plus 48 MiB.
func (s *soak) fullStore(ctx context.Context, maxSize int64) error {
	const size, clients = 1_000_000, 4
	directive := fmt.Sprintf("respcache {\nstorage memory {\nmax_size %d\n}\n}", maxSize)
	return s.withCaddy(ctx, directive, func(c *proc.Caddy, site string) error {
		var errs [clients]error
		var peaks [clients]int64
		var wg sync.WaitGroup
		for i := range clients {
			wg.Go(func() {
				for id := i; id < int(2*maxSize/size) && errs[i] == nil; id += clients {
					for range 3 {
						errs[i] = errors.Join(errs[i], download(ctx, site, id, size, 3600))
					}
					if id%64 < clients {
						peaks[i] = max(peaks[i], c.MemoryFiles())
					}
				}
			})
		}
		if wg.Wait(); errors.Join(errs[:]...) != nil {
			return errors.Join(errs[:]...)
		}
		peak, target := c.PeakMemory()+max(peaks[0], peaks[1], peaks[2], peaks[3]), maxSize*13/10+48<<20
		fmt.Printf("A full store of %d MiB: peak memory %d MiB, target %d MiB\n", maxSize>>20, peak>>20, target>>20)
		if peak > target {
			return errors.New("the process took more memory than its target")
		}
		return nil
	})
}
