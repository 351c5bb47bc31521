package refresh

import (
	"context"
	"time"

	"go.uber.org/zap"
)

// requestBound is the Scheduler that starts a goroutine for each job, up to limit.
type requestBound struct {
	*jobs
	limit int
}

// NewRequestBound returns a Scheduler that starts each job at once on its own
// goroutine, up to maxConcurrent of them. It keeps no pool and no queue, which
// suits hosts that get CPU only during requests. Zero values mean 64 jobs,
// 30 seconds and no log.
func NewRequestBound(maxConcurrent int, timeout time.Duration, log *zap.Logger) Scheduler {
	return &requestBound{jobs: newJobs(timeout, log), limit: positiveOr(maxConcurrent, defaultMaxConcurrent)}
}

func (s *requestBound) Schedule(key string, job func(context.Context)) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.admit(key, s.limit) {
		return false
	}
	go s.run(key, job)
	return true
}

func (s *requestBound) Close() error {
	s.drain(func() {})
	return nil
}
