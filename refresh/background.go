package refresh

import (
	"context"
	"time"

	"go.uber.org/zap"
)

// background is the Scheduler that queues jobs for a fixed pool of workers.
type background struct {
	*jobs
	// queue has room for every job that can be admitted, so a send never blocks.
	queue chan task
}

type task struct {
	key string
	job func(context.Context)
}

// NewBackground returns a Scheduler with a fixed pool of workers, for which up
// to queue jobs may wait. A job's timeout starts when a worker takes it. Zero
// values mean 4 workers, 1,024 jobs, 30 seconds and no log.
func NewBackground(workers, queue int, timeout time.Duration, log *zap.Logger) Scheduler {
	workers, queue = positiveOr(workers, defaultWorkers), positiveOr(queue, defaultQueue)
	s := &background{jobs: newJobs(timeout, log), queue: make(chan task, workers+queue)}
	for range workers {
		go func() {
			for t := range s.queue {
				s.run(t.key, t.job)
			}
		}()
	}
	return s
}

func (s *background) Schedule(key string, job func(context.Context)) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.admit(key, cap(s.queue)) {
		return false
	}
	s.queue <- task{key, job}
	return true
}

func (s *background) Close() error {
	s.drain(func() { close(s.queue) })
	return nil
}
