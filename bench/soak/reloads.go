package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/bench/internal/proc"
)

const busyDirectives = `respcache /1* {
storage disk $DIR {
max_size 16MiB
}
refresh background
encode gzip
}
respcache /2* {
storage memory {
max_size 16MiB
}
}`

// reloads reloads Caddy 200 times under hits, misses and refreshes, and compares
// what it holds afterwards with what it held after the first ten.
func (s *soak) reloads(ctx context.Context, title, directives string) error {
	return s.withCaddy(ctx, directives, func(c *proc.Caddy, site string) error {
		for _, count := range []int{10, 200} {
			var served, failed atomic.Int64
			var done atomic.Bool
			var load sync.WaitGroup
			for worker := range 4 {
				load.Go(func() {
					for i := worker; !done.Load() && ctx.Err() == nil; i += 7 {
						if served.Add(1); download(ctx, site, 1000+i%2000, 8<<10, 1) != nil {
							failed.Add(1)
						}
					}
				})
			}
			var err error
			for i := 0; i < count && err == nil; i++ {
				_, err = call(ctx, http.MethodPost, c.Admin+"/load", c.Caddyfile, io.Discard)
				time.Sleep(50 * time.Millisecond)
			}
			done.Store(true)
			if load.Wait(); err != nil {
				return err
			}
			time.Sleep(3 * time.Second) // for old servers and refreshes to end
			goroutines, heap, err := holdings(ctx, c)
			if err != nil {
				return err
			}
			fmt.Printf("%s after %d reloads under %d requests (%d failed): %d goroutines, %d descriptors, %d MiB of live heap\n",
				title, count, served.Load(), failed.Load(), goroutines, c.Descriptors(), heap>>20)
		}
		return nil
	})
}

func holdings(ctx context.Context, c *proc.Caddy) (goroutines, heap int64, err error) {
	for _, figure := range []struct {
		profile, label string
		into           *int64
	}{
		{"goroutine", "total ", &goroutines},
		{"heap", "# HeapAlloc = ", &heap},
		{"heap", "# HeapAlloc = ", &heap}, // pools empty only at a second collection
	} {
		var text strings.Builder
		if _, err := call(ctx, http.MethodGet, c.Admin+"/debug/pprof/"+figure.profile+"?debug=1&gc=1", "", &text); err != nil {
			return 0, 0, err
		}
		_, rest, _ := strings.Cut(text.String(), figure.label)
		if _, err := fmt.Sscan(rest, figure.into); err != nil {
			return 0, 0, fmt.Errorf("reading the %s profile: %w", figure.profile, err)
		}
	}
	return goroutines, heap, nil
}
