package refresh_test

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/respcache/respcache/refresh"
)

const (
	timeout  = time.Minute
	capacity = 3
)

// onBoth runs a test on each scheduler, with room for capacity jobs. A
// goroutine that outlives Close fails the test, as synctest waits for all.
func onBoth(t *testing.T, test func(*testing.T, refresh.Scheduler, *observer.ObservedLogs)) {
	for name, build := range map[string]func(*zap.Logger) refresh.Scheduler{
		"request_bound": func(log *zap.Logger) refresh.Scheduler { return refresh.NewRequestBound(capacity, timeout, log) },
		"background":    func(log *zap.Logger) refresh.Scheduler { return refresh.NewBackground(2, capacity-2, timeout, log) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				core, logs := observer.New(zap.ErrorLevel)
				s := build(zap.New(core))
				defer closeScheduler(t, s)
				test(t, s, logs)
			})
		})
	}
}

func closeScheduler(t *testing.T, s refresh.Scheduler) {
	if err := s.Close(); err != nil {
		t.Error(err)
	}
}

func schedule(t *testing.T, s refresh.Scheduler, key string, job func(context.Context), want bool) {
	t.Helper()
	if got := s.Schedule(key, job); got != want {
		t.Errorf("Schedule(%q) = %t, want %t", key, got, want)
	}
	synctest.Wait()
}

func nothing(context.Context) {}

// until returns a job that ignores its context.
func until(done chan struct{}) func(context.Context) { return func(context.Context) { <-done } }

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestOneJobAKey(t *testing.T) {
	onBoth(t, func(t *testing.T, s refresh.Scheduler, _ *observer.ObservedLogs) {
		done := make(chan struct{})
		schedule(t, s, "a", until(done), true)
		schedule(t, s, "a", nothing, false)
		schedule(t, s, "b", nothing, true)
		close(done)
		synctest.Wait()
		schedule(t, s, "a", nothing, true)
	})
}

func TestWorkIsDroppedWhenFull(t *testing.T) {
	onBoth(t, func(t *testing.T, s refresh.Scheduler, _ *observer.ObservedLogs) {
		done := make(chan struct{})
		for i := range capacity {
			schedule(t, s, strconv.Itoa(i), until(done), true)
		}
		schedule(t, s, "extra", nothing, false)
		pass(2 * timeout)
		schedule(t, s, "extra", nothing, false)
		close(done)
		synctest.Wait()
		schedule(t, s, "extra", nothing, true)
	})
}

func TestTimeoutEndsTheContext(t *testing.T) {
	onBoth(t, func(t *testing.T, s refresh.Scheduler, _ *observer.ObservedLogs) {
		start, ended := time.Now(), make(chan error)
		schedule(t, s, "a", func(ctx context.Context) { <-ctx.Done(); ended <- ctx.Err() }, true)
		if err := <-ended; !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != timeout {
			t.Errorf("got %v after %v", err, time.Since(start))
		}
	})
}

func TestHungJobFreesItsKeyOnce(t *testing.T) {
	onBoth(t, func(t *testing.T, s refresh.Scheduler, _ *observer.ObservedLogs) {
		hung, next := make(chan struct{}), make(chan struct{})
		defer close(next)
		schedule(t, s, "a", until(hung), true)
		pass(timeout)
		schedule(t, s, "a", until(next), true)
		close(hung)
		synctest.Wait()
		schedule(t, s, "a", nothing, false)
	})
}

func TestPanicsAreLoggedAndCostNoPlace(t *testing.T) {
	onBoth(t, func(t *testing.T, s refresh.Scheduler, logs *observer.ObservedLogs) {
		for range 2 * capacity {
			schedule(t, s, "a", func(context.Context) { panic("broken") }, true)
		}
		if got := logs.Len(); got != 2*capacity {
			t.Errorf("%d panics logged", got)
		}
	})
}

func TestCloseDrains(t *testing.T) {
	onBoth(t, func(t *testing.T, s refresh.Scheduler, _ *observer.ObservedLogs) {
		var finished atomic.Int32
		for i := range capacity {
			schedule(t, s, strconv.Itoa(i), func(ctx context.Context) {
				if time.Sleep(time.Second); ctx.Err() == nil {
					finished.Add(1)
				}
			}, true)
		}
		var closers sync.WaitGroup
		for range 2 {
			closers.Go(func() {
				if closeScheduler(t, s); finished.Load() != capacity {
					t.Errorf("Close returned after %d jobs", finished.Load())
				}
			})
		}
		closers.Wait()
		schedule(t, s, "late", nothing, false)
	})
}

func TestCloseGivesUpOnHungJobs(t *testing.T) {
	onBoth(t, func(t *testing.T, s refresh.Scheduler, _ *observer.ObservedLogs) {
		hung := make(chan struct{})
		var cancelled atomic.Int32
		for i := range capacity {
			schedule(t, s, strconv.Itoa(i), func(ctx context.Context) {
				if <-hung; ctx.Err() != nil {
					cancelled.Add(1)
				}
			}, true)
		}
		start := time.Now()
		closeScheduler(t, s)
		closeScheduler(t, s)
		if waited := time.Since(start); waited != timeout {
			t.Errorf("two calls of Close took %v", waited)
		}
		close(hung)
		if synctest.Wait(); cancelled.Load() != capacity {
			t.Errorf("%d jobs saw a cancelled context", cancelled.Load())
		}
	})
}

func TestEveryAcceptedJobRunsWhenCloseRaces(t *testing.T) {
	onBoth(t, func(t *testing.T, s refresh.Scheduler, _ *observer.ObservedLogs) {
		var accepted, ran atomic.Int32
		var callers sync.WaitGroup
		for i := range 200 {
			callers.Go(func() {
				if i == 100 {
					closeScheduler(t, s)
				} else if s.Schedule(strconv.Itoa(i%5), func(context.Context) { ran.Add(1) }) {
					accepted.Add(1)
				}
			})
		}
		if callers.Wait(); accepted.Load() != ran.Load() {
			t.Errorf("accepted %d, ran %d", accepted.Load(), ran.Load())
		}
	})
}

func TestDefaults(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for s, want := range map[refresh.Scheduler]struct{ running, waiting int }{
			refresh.NewRequestBound(0, 0, nil):  {64, 0},
			refresh.NewBackground(0, 0, 0, nil): {4, 1024},
		} {
			var started atomic.Int32
			done, accepted := make(chan struct{}), 0
			for accepted < 2000 && s.Schedule(strconv.Itoa(accepted), func(ctx context.Context) {
				if deadline, _ := ctx.Deadline(); time.Until(deadline) == 30*time.Second {
					started.Add(1)
				}
				<-done
			}) {
				accepted++
			}
			if synctest.Wait(); int(started.Load()) != want.running || accepted != want.running+want.waiting {
				t.Errorf("%d running of %d accepted, want %+v", started.Load(), accepted, want)
			}
			close(done)
			closeScheduler(t, s)
		}
	})
}
