package cache

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// crowdCase is one seeded bad day: what the origin does, and who comes.
type crowdCase struct {
	delay time.Duration
	// The first fetches after the crowd arrives go wrong in this way.
	fault  string
	faults int64
	// stale says that an expired copy is within its stale-if-error window.
	stale            bool
	clients, members int
	spread           time.Duration
}

func randomCrowd(rng *rand.Rand) crowdCase {
	return crowdCase{
		delay:   []time.Duration{10 * time.Millisecond, 1300 * time.Millisecond, 4 * time.Second, 7 * time.Second}[rng.IntN(4)],
		fault:   []string{"502", "404", "abort", "hang", "hang in the body"}[rng.IntN(5)],
		faults:  int64(rng.IntN(2)),
		stale:   rng.IntN(2) == 0,
		clients: 2 + rng.IntN(40), members: rng.IntN(2) * rng.IntN(6),
		spread: time.Duration(rng.IntN(2)*rng.IntN(3000)) * time.Millisecond,
	}
}

// TestPromise7TheOriginIsShielded bounds the fetches that a crowd costs, and the
// wait of each client in it.
func TestPromise7TheOriginIsShielded(t *testing.T) {
	for seed := range uint64(400) {
		synctest.Test(t, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 7))
			c := randomCrowd(rng)
			if problem := c.run(t, rng); problem != "" {
				t.Errorf("seed %d, %+v: %s", seed, c, problem)
			}
		})
	}
}

func (c crowdCase) run(t *testing.T, rng *rand.Rand) (problem string) {
	var mu sync.Mutex
	var fetches int64
	over, warming := make(chan struct{}), c.stale
	g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, _ int64) {
		if warming {
			says("Cache-Control: max-age=1, stale-if-error=3600", "Age: 5")(w, r, 0)
			return
		}
		if cookie := r.Header.Get("Cookie"); cookie != "" {
			time.Sleep(c.delay)
			w.Header().Set("Cache-Control", "private")
			_, _ = io.WriteString(w, cookie)
			return
		}
		mu.Lock()
		fetches++
		faulty := fetches <= c.faults
		mu.Unlock()
		switch time.Sleep(c.delay); {
		case !faulty:
			says(tenMinutes)(w, r, 1)
		case c.fault == "502":
			w.WriteHeader(http.StatusBadGateway)
		case c.fault == "404":
			w.WriteHeader(http.StatusNotFound)
		case c.fault == "hang in the body":
			setFields(w.Header(), tenMinutes)
			_ = http.NewResponseController(w).Flush()
			fallthrough
		case c.fault == "hang":
			<-over
			fallthrough
		default:
			panic(http.ErrAbortHandler)
		}
	})
	if c.stale {
		g.get("/a")
		warming = false
	}

	// A client can be behind a member's fetch and a faulty one before the fetch that answers it.
	rounds := 1 + c.faults
	if c.members > 0 {
		rounds += 2
	}
	longest := time.Duration(rounds) * c.delay
	if strings.HasPrefix(c.fault, "hang") && c.faults > 0 {
		longest += defaultPatience
	}
	var unserved int64
	var crowd sync.WaitGroup
	for i := range c.clients + c.members {
		arrival := time.Duration(rng.Int64N(int64(c.spread) + 1))
		crowd.Go(func() {
			time.Sleep(arrival)
			var fields []string
			want := "v1"
			if i < c.members {
				want = fmt.Sprint("id=", i)
				fields = append(fields, "Cookie: "+want)
			}
			start := time.Now()
			r := g.get("/a", fields...)
			took, body := time.Since(start), r.Body.String()
			mu.Lock()
			defer mu.Unlock()
			switch {
			case r.broken || r.Code != http.StatusOK:
				if unserved++; c.stale && c.fault != "404" {
					problem = "a client got an error, though a stale copy could stand in"
				}
			case body != want && body != "v1" && (body != "v0" || r.Header().Get("X-Cache") != "STALE"):
				problem = fmt.Sprintf("a client got %q, want %q", body, want)
			case took > longest:
				problem = fmt.Sprintf("a client waited %s, want at most %s", took, longest)
			case c.stale && c.fault != "404" && c.members == 0 && took > defaultPatience:
				problem = fmt.Sprintf("a client waited %s, though a stale copy could stand in", took)
			}
		})
	}
	time.Sleep(2 * time.Minute)
	close(over)
	crowd.Wait()
	synctest.Wait()

	// Each fault costs one more fetch, and so does an origin that takes over 5 seconds.
	if most := c.faults + 1 + int64(c.delay/defaultPatience); fetches > most {
		return fmt.Sprintf("%d fetches, want at most %d", fetches, most)
	}
	if unserved > c.faults {
		return fmt.Sprintf("%d clients got an error from %d faults", unserved, c.faults)
	}
	return problem
}

func crowd(g *rig, n int, fields ...string) (replies []reply) {
	var all []func() reply
	for range n {
		all = append(all, g.begin("/a", fields...))
	}
	for _, wait := range all {
		replies = append(replies, wait())
	}
	return replies
}

func TestAHungOriginGetsOneMoreFetchEveryFiveSeconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		over := make(chan struct{})
		g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) { <-over; says(tenMinutes)(w, r, n) })
		var all []func() reply
		for range 20 {
			all = append(all, g.begin("/a"))
		}
		time.Sleep(time.Second)
		for _, want := range []int64{1, 2, 3, 4, 5, 6, 20} {
			g.fetched(want)
			time.Sleep(defaultPatience)
		}
		close(over)
		for _, wait := range all {
			wait().status(http.StatusOK)
		}
		synctest.Wait()
	})
}

func TestASlowOriginIsCoveredAndStillFillsTheEntry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
			if n > 1 {
				time.Sleep(20 * time.Second)
			}
			says("Cache-Control: max-age=60, stale-if-error=3600")(w, r, n)
		})
		g.get("/a")
		time.Sleep(70 * time.Second)
		start := time.Now()
		g.get("/a").is("STALE", "v1").has("Cache-Status", "respcache; fwd=stale; ttl=-15; detail=origin-slow")
		g.get("/a").is("STALE", "v1").has("Cache-Status", "respcache; hit; ttl=-15; detail=origin-resting")
		took(t, start, defaultPatience)
		if got := g.shared.Stats().Stale; got["origin-slow"] != 1 || got["origin-resting"] != 1 {
			t.Errorf("counted %v", got)
		}
		if e := g.shared.Explain(urls(t, "/a")[0]); !strings.Contains(e.Summary, "The origin is slow") {
			t.Errorf("explain says %q", e.Summary)
		}
		time.Sleep(16 * time.Second)
		g.get("/a").is("HIT", "v2")
		g.fetched(2)
	})
}

func TestAFailingOriginRests(t *testing.T) {
	for retryAfter, want := range map[string]int64{"": 60, "10": 6, "3600": 2} {
		for _, window := range []string{"stale-if-error", "stale-while-revalidate"} {
			synctest.Test(t, func(t *testing.T) {
				g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
					if n == 1 {
						says("Cache-Control: max-age=1, "+window+"=3600", "Age: 5")(w, r, n)
						return
					}
					w.Header().Set("Retry-After", retryAfter)
					w.WriteHeader(http.StatusServiceUnavailable)
				})
				g.get("/a")
				for range 600 {
					g.get("/a").is("STALE", "v1")
					time.Sleep(100 * time.Millisecond)
				}
				g.fetched(1 + want)
			})
		}
	}
}

func TestACrowdAtAFailingOriginGetsItsErrorsInFewRounds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, func(w http.ResponseWriter, _ *http.Request, _ int64) {
			time.Sleep(time.Second)
			w.WriteHeader(http.StatusBadGateway)
		})
		start := time.Now()
		crowd(g, 64)
		if got := time.Since(start); got > 9*time.Second {
			t.Errorf("took %s", got)
		}
	})
}

func TestALongPollMakesNobodyWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
			time.Sleep(50 * time.Second)
			says("Cache-Control: no-store")(w, r, n)
		})
		g.get("/a")
		for range 2 {
			time.Sleep(40 * time.Second)
			start := time.Now()
			crowd(g, 5)
			took(t, start, 50*time.Second)
		}
	})
}

func TestARefreshThatCannotBeStoredIsNotRepeated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{DefaultTTL: TTL{Duration: time.Second}, StaleWhileRevalidate: time.Hour}, says())
		g.get("/a")
		time.Sleep(time.Minute)
		g.get("/a", "Cookie: _ga=1").is("STALE", "v1")
		time.Sleep(10 * time.Minute)
		g.get("/a", "Cookie: _ga=2").is("MISS", "v3")
		g.get("/a").is("STALE", "v1")
	})
}

func TestForceOpensTheWindowsBesideSMaxage(t *testing.T) {
	for _, c := range []struct {
		control string
		force   bool
		want    string
	}{
		{"s-maxage=1", false, "MISS"}, {"s-maxage=1", true, "STALE"}, {"s-maxage=1, stale-while-revalidate", false, "STALE"},
		{"s-maxage=1, must-revalidate", true, "MISS"}, {"s-maxage=1, stale-while-revalidate=0", true, "MISS"},
	} {
		synctest.Test(t, func(t *testing.T) {
			g := newRig(t, Options{StaleWhileRevalidate: time.Hour, ForceStaleWhileRevalidate: c.force}, says("Cache-Control: "+c.control))
			g.get("/a")
			explained := strings.Contains(g.shared.Explain(urls(t, "/a")[0]).Summary, "add force")
			if explained != (c.control == "s-maxage=1" && !c.force) {
				t.Errorf("%+v: explain speaks of force: %t", c, explained)
			}
			time.Sleep(time.Minute)
			g.get("/a").has("X-Cache", c.want)
		})
	}
}

func TestFetchesWithNoClientAreCapped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, func(_ http.ResponseWriter, r *http.Request, _ int64) { <-r.Context().Done() })
		gone, leave := context.WithCancel(t.Context())
		leave()
		var all sync.WaitGroup
		for i := range 3 * maxOrphans {
			all.Go(func() { g.send(newRequest(gone, http.MethodGet, fmt.Sprint("/", i))) })
		}
		time.Sleep(time.Second)
		if n := g.shared.Stats().Fetching; n == 0 || n > maxOrphans {
			t.Errorf("%d fetches go on", n)
		}
		all.Wait()
	})
}
