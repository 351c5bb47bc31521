package gcpace

import (
	"runtime"
	"sync"
	"testing"
)

func TestPercent(t *testing.T) {
	for _, c := range []struct {
		liveMiB, cachedMiB int64
		want               int
	}{{0, 0, 400}, {8, 0, 200}, {500, 0, 100}, {1000, 500, 56}, {2570, 2560, 13}, {16, 256, 112}} {
		if got := percent(c.liveMiB<<20, c.cachedMiB<<20); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestUsersGOGCIsLeftAlone(t *testing.T) {
	t.Setenv("GOGC", "100")
	once = sync.Once{}
	Start(func() (int64, bool) {
		t.Error("the collector is paced")
		return 0, false
	})
}

func TestPacesAfterEachCollection(t *testing.T) {
	asked := make(chan struct{}, 1)
	pace(func() (int64, bool) {
		select {
		case asked <- struct{}{}:
		default:
		}
		return 0, true
	})
	for seen := 0; seen < 3; runtime.GC() {
		select {
		case <-asked:
			seen++
		default:
		}
	}
	if got := read("/gc/gogc:percent"); got <= 100 {
		t.Errorf("a small heap has GOGC %d", got)
	}
}
