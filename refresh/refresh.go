// Package refresh schedules the revalidation of entries off the request path.
package refresh

import (
	"context"
	"sync"
	"time"

	"go.uber.org/zap"
)

const (
	defaultMaxConcurrent = 64
	defaultWorkers       = 4
	defaultQueue         = 1024
	defaultTimeout       = 30 * time.Second
)

// Scheduler runs jobs in the background. It is safe for concurrent use.
type Scheduler interface {
	// Schedule reports whether it accepted the job, and never blocks. It
	// refuses when it is full or closed, or has a job with the same key.
	//
	// The job's context belongs to no request and ends at the timeout. A job
	// that runs on past it frees its key but still counts against the limit. A panic
	// in a job is logged.
	Schedule(key string, job func(context.Context)) bool

	// Close refuses new jobs and waits for the accepted ones, for one timeout
	// at most. Then it cancels their contexts and returns; a job still queued
	// is called with a cancelled context. Close may be called more than once.
	Close() error
}

// jobs is what both schedulers share: the keys in use, how one job runs, and
// how all of them end. It is open, then closed by Close, when it admits no job, and
// drained once the last admitted job has returned. Each change happens under mu.
type jobs struct {
	timeout time.Duration
	log     *zap.Logger
	ctx     context.Context
	cancel  context.CancelFunc
	drained chan struct{} // closed once closed is set and unfinished is 0

	mu         sync.Mutex // guards the fields below
	keys       map[string]struct{}
	unfinished int
	closed     bool
}

func newJobs(timeout time.Duration, log *zap.Logger) *jobs {
	if log == nil {
		log = zap.NewNop()
	}
	ctx, cancel := context.WithCancel(context.Background())
	return &jobs{
		timeout: positiveOr(timeout, defaultTimeout), log: log, ctx: ctx, cancel: cancel,
		drained: make(chan struct{}), keys: map[string]struct{}{},
	}
}

func positiveOr[T int | time.Duration](value, fallback T) T {
	if value > 0 {
		return value
	}
	return fallback
}

// admit accepts a job if its key is free and fewer than limit are unfinished. The
// caller holds mu, and must have run called if admit reports true.
func (j *jobs) admit(key string, limit int) bool {
	if _, taken := j.keys[key]; taken || j.closed || j.unfinished >= limit {
		return false
	}
	j.keys[key] = struct{}{}
	j.unfinished++
	return true
}

func (j *jobs) run(key string, job func(context.Context)) {
	ctx, cancel := context.WithTimeout(j.ctx, j.timeout)
	defer cancel()
	keepKey := context.AfterFunc(ctx, func() {
		j.mu.Lock()
		defer j.mu.Unlock()
		delete(j.keys, key)
	})
	defer func() {
		if cause := recover(); cause != nil {
			j.log.Error("a refresh panicked; the next request can start another", zap.Any("panic", cause), zap.Stack("stack"))
		}
		j.mu.Lock()
		defer j.mu.Unlock()
		// After the timeout the key may be another job's.
		if keepKey() {
			delete(j.keys, key)
		}
		if j.unfinished--; j.closed && j.unfinished == 0 {
			close(j.drained)
		}
	}()
	job(ctx)
}

// drain implements Close. It calls stop once, when no more jobs can be admitted.
func (j *jobs) drain(stop func()) {
	j.mu.Lock()
	if !j.closed {
		j.closed = true
		stop()
		if j.unfinished == 0 {
			close(j.drained)
		}
	}
	j.mu.Unlock()

	defer j.cancel()
	deadline := time.NewTimer(j.timeout)
	defer deadline.Stop()
	select {
	case <-j.drained:
	case <-deadline.C:
	case <-j.ctx.Done():
	}
}
