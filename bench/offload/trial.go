package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/bench/internal/proc"
)

// trial is one scenario through one cache. It is started, played and closed, in
// that order. While it plays, the origin and the clients share it: they change
// only the atomic fields and what mu guards.
type trial struct {
	scenario
	ctx   context.Context
	cache string
	// rng gives each cache the same clients. It is for the goroutine that runs scenario.clients.
	rng *rand.Rand

	addr, originAddr string
	originServer     *http.Server
	process          *proc.Process
	client           *http.Client
	// purgeAll returns once the cache has dropped everything.
	purgeAll func() error

	// began is nil while the cache is being warmed.
	began atomic.Pointer[time.Time]
	// requests and bytes are what the origin has received and sent since then.
	requests, bytes atomic.Int64
	// answering counts the requests that the origin is working on.
	answering atomic.Int64
	// edition is that of the origin's pages. A scenario may raise it.
	edition atomic.Int64

	mu     sync.Mutex
	result result
}

func newTrial(ctx context.Context, sc scenario, cache string, seed uint64) *trial {
	return &trial{
		scenario: sc, ctx: ctx, cache: cache, rng: rand.New(rand.NewPCG(seed, 0)),
		client: &http.Client{Timeout: clientPatience, Transport: &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 256}},
	}
}

func (t *trial) start(c cache, parent, caddy string) error {
	dir, err := os.MkdirTemp(parent, c.name)
	if err != nil {
		return err
	}
	if err := t.startOrigin(); err != nil {
		return err
	}
	if t.addr, err = proc.FreeAddress(t.ctx); err != nil {
		return err
	}
	if err := c.start(t, dir, caddy); err != nil {
		return err
	}
	// Varnish takes connections before it can answer them.
	return t.command(http.MethodGet, "http://"+t.addr+readyPath, "")
}

func (t *trial) play() error {
	// Date and nginx count whole seconds, so every trial starts at the same point of one: the middle.
	sleep(t.ctx, time.Until(time.Now().Truncate(time.Second).Add(1500*time.Millisecond)))
	for _, path := range t.warm {
		if err := t.command(http.MethodGet, "http://"+t.addr+path, ""); err != nil {
			return err
		}
	}
	t.requests.Store(0)
	t.bytes.Store(0)
	t.began.Store(new(time.Now()))
	if err := t.clients(t); err != nil {
		return err
	}
	// Fetches that outlast the clients count too, but a hung one never ends.
	for range 15 {
		if sleep(t.ctx, time.Second); t.answering.Load() == 0 {
			break
		}
	}
	t.result.requests, t.result.bytes = t.requests.Load(), t.bytes.Load()
	if t.ctx.Err() == nil && len(t.result.waits) == 0 {
		return fmt.Errorf("the scenario %q sent no request", t.name)
	}
	return t.ctx.Err()
}

// elapsed is the time on the scenario's clock, which stays at 0 during warming.
func (t *trial) elapsed() time.Duration {
	if began := t.began.Load(); began != nil {
		return time.Since(*began)
	}
	return 0
}

func (t *trial) close() error {
	t.client.CloseIdleConnections()
	if t.originServer != nil {
		_ = t.originServer.Close() // first, so that no hung fetch holds up the cache's exit
	}
	if t.process != nil {
		t.process.Stop()
	}
	return nil
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
