package cache

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/respcache/respcache/internal/marker"
	"github.com/respcache/respcache/internal/spool"
	"github.com/respcache/respcache/purge"
)

// These tests run on synctest's clock: a sleep is the origin's latency and takes no real time.

func slow(fields ...string) func(http.ResponseWriter, *http.Request, int64) {
	return func(w http.ResponseWriter, r *http.Request, n int64) {
		time.Sleep(time.Second)
		says(fields...)(w, r, n)
	}
}

func took(t *testing.T, start time.Time, want time.Duration) {
	t.Helper()
	if got := time.Since(start); got != want {
		t.Errorf("took %s, want %s", got, want)
	}
}

func TestConcurrentMissesMakeOneFetch(t *testing.T) {
	// The origin is slower than the lifetime that it gives.
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, slow("Cache-Control: max-age=1", `Etag: "a"`))
		first := g.begin("/a")
		synctest.Wait()
		others := []func() reply{g.begin("/a"), g.begin("/a"), g.begin("/a")}
		first().is("MISS", "v1").has("Cache-Status", "respcache; fwd=uri-miss; stored")
		for _, other := range others {
			other().is("HIT", "v1").has("Cache-Status", "respcache; fwd=uri-miss; ttl=0; collapsed")
		}
		g.fetched(1)
	})
}

func TestEachVariantCollapsesByItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, _ int64) {
			time.Sleep(time.Second)
			setFields(w.Header(), tenMinutes, "Vary: X-Lang")
			_, _ = io.WriteString(w, r.Header.Get("X-Lang"))
		})
		start := time.Now()
		var replies []func() reply
		for i := range 40 {
			replies = append(replies, g.begin("/a", fmt.Sprint("X-Lang: ", i%8)))
		}
		for i, wait := range replies {
			if got := wait().Body.String(); got != fmt.Sprint(i%8) {
				t.Errorf("language %d got %q", i%8, got)
			}
		}
		g.fetched(8)
		took(t, start, 2*time.Second)
	})
}

func TestUnshareableResponsesReleaseWaitersAndLeaveAMarker(t *testing.T) {
	for _, fields := range [][]string{{"Cache-Control: private"}, {"Cache-Control: no-cache", `Etag: "a"`}} {
		synctest.Test(t, func(t *testing.T) {
			g := newRig(t, Options{RFC9111: true}, slow(fields...))
			burst := func(want time.Duration) {
				start, bodies := time.Now(), map[string]bool{}
				for _, wait := range []func() reply{g.begin("/a"), g.begin("/a"), g.begin("/a"), g.begin("/a")} {
					bodies[wait().Body.String()] = true
				}
				if took(t, start, want); len(bodies) != 4 {
					t.Errorf("%v: four clients got %v", fields, bodies)
				}
			}
			burst(2 * time.Second)
			burst(time.Second)
			time.Sleep(marker.Life)
			burst(2 * time.Second)
		})
	}
}

func TestLockTimeoutEndsTheWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{LockTimeout: 2 * time.Second}, func(w http.ResponseWriter, r *http.Request, n int64) {
			if n == 1 {
				time.Sleep(time.Minute)
			}
			says(tenMinutes)(w, r, n)
		})
		first := g.begin("/a")
		synctest.Wait()
		start := time.Now()
		g.get("/a").is("MISS", "v2")
		g.get("/a").is("HIT", "v2")
		took(t, start, 2*time.Second)
		first().is("MISS", "v1")
	})
}

func TestNobodyJoinsAFetchFromBeforeAPurge(t *testing.T) {
	for name, invalidate := range map[string]func(*rig){
		"url":  func(g *rig) { g.purge(purge.Request{URLs: urls(t, "/a")}) },
		"tag":  func(g *rig) { g.purge(purge.Request{Tags: []string{"T"}}) },
		"soft": func(g *rig) { g.purge(purge.Request{All: true, Soft: true}) },
		"POST": func(g *rig) { g.do(http.MethodPost, "/a") },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				version := "old"
				g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, _ int64) {
					if body := version; r.Method == http.MethodGet {
						time.Sleep(map[string]time.Duration{"old": 3 * time.Second}[body])
						setFields(w.Header(), tenMinutes, "Cache-Tag: t")
						_, _ = io.WriteString(w, body)
					}
				})
				first := g.begin("/a")
				synctest.Wait()
				version = "new"
				invalidate(g)
				g.get("/a").is("MISS", "new")
				first().is("MISS", "old")
				g.get("/a").is("HIT", "new")
			})
		})
	}
}

func TestAnUnrelatedPurgeDoesNotStopCollapsing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, slow(tenMinutes, "Cache-Tag: a"))
		first := g.begin("/a")
		synctest.Wait()
		g.purge(purge.Request{Tags: []string{"b"}})
		g.get("/a").is("HIT", "v1")
		first()
	})
}

func TestAFetchOutlivesItsClientButNotForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
			select {
			case <-time.After(map[string]time.Duration{"/a": time.Second, "/hung": time.Hour}[r.URL.Path]):
				says(tenMinutes)(w, r, n)
			case <-r.Context().Done():
			}
		})
		gone, leave := context.WithCancel(t.Context())
		leave()
		g.send(newRequest(gone, http.MethodGet, "/a"))
		g.get("/a").is("HIT", "v1")

		start := time.Now()
		g.send(newRequest(gone, http.MethodGet, "/hung"))
		took(t, start, watchDelay+orphanLimit)
	})
}

func TestAPrivateResponseEndsWithItsClient(t *testing.T) {
	for _, stay := range []time.Duration{watchDelay / 2, time.Second} {
		synctest.Test(t, func(t *testing.T) {
			g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
				says("Cache-Control: private")(w, r, n)
				<-r.Context().Done()
			})
			client, leave := context.WithTimeout(t.Context(), stay)
			defer leave()
			start := time.Now()
			g.send(newRequest(client, http.MethodGet, "/a"))
			took(t, start, max(stay, watchDelay))
		})
	}
}

// stuck is a client that reads nothing until it is released.
type stuck struct {
	*httptest.ResponseRecorder
	release chan struct{}
}

func (s stuck) Write(p []byte) (int, error) {
	<-s.release
	return s.ResponseRecorder.Write(p)
}

// streams is an origin that sends that many pieces of 64 KiB, with no length.
func streams(pieces int) (origin func(http.ResponseWriter, *http.Request, int64), body string) {
	piece := func(i int) string { return strings.Repeat(string(rune('a'+i%26)), 64<<10) }
	for i := range pieces {
		body += piece(i)
	}
	return func(w http.ResponseWriter, _ *http.Request, _ int64) {
		time.Sleep(time.Second)
		setFields(w.Header(), tenMinutes)
		for i := range pieces {
			if _, err := io.WriteString(w, piece(i)); err != nil {
				panic(http.ErrAbortHandler)
			}
			time.Sleep(time.Millisecond)
		}
	}, body
}

func TestAStuckClientAndABodyThatOutgrowsTheLimit(t *testing.T) {
	for _, c := range []struct {
		name    string
		limit   int64
		resume  time.Duration
		within  time.Duration
		dropped bool
	}{
		{"kept whole", 1 << 20, time.Hour, 2 * time.Second, false},
		{"outgrown, resumes", 200 << 10, 20 * time.Second, 21 * time.Second, false},
		{"outgrown, stalls", 200 << 10, time.Hour, 2*time.Second + spool.StallLimit, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				origin, body := streams(8)
				g := newRig(t, Options{MaxObjectSize: c.limit}, origin)
				w := stuck{httptest.NewRecorder(), make(chan struct{})}
				time.AfterFunc(c.resume, func() { close(w.release) })
				broken := make(chan bool)
				go func() { broken <- serve(g.handler, w, newRequest(t.Context(), http.MethodGet, "/a")) }()
				synctest.Wait()

				start := time.Now()
				g.get("/a").is("HIT", body)
				if time.Since(start) > c.within {
					t.Errorf("the second client took %s", time.Since(start))
				}
				if stored := g.store.Stats().Entries > 0; stored && c.limit < int64(len(body)) {
					t.Error("a body over the limit was stored")
				}
				if got := <-broken; got != c.dropped || !got && w.Body.String() != body {
					t.Errorf("the first client: broken %t with %d bytes", got, w.Body.Len())
				}
				g.fetched(1)
			})
		})
	}
}

func TestACutBodyBreaksEveryReaderAndIsNotStored(t *testing.T) {
	for name, end := range map[string]func(http.ResponseWriter){
		"abort": func(http.ResponseWriter) { panic(http.ErrAbortHandler) },
		"short": func(http.ResponseWriter) {},
		"long":  func(w http.ResponseWriter) { _, _ = io.WriteString(w, "much more than was promised") },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				g := newRig(t, Options{}, func(w http.ResponseWriter, _ *http.Request, _ int64) {
					time.Sleep(time.Second)
					if setFields(w.Header(), tenMinutes); name != "abort" {
						w.Header().Set("Content-Length", "10")
					}
					_, _ = io.WriteString(w, "part")
					time.Sleep(time.Second)
					end(w)
				})
				for _, wait := range []func() reply{g.begin("/a"), g.begin("/a")} {
					if r := wait(); !r.broken {
						t.Errorf("%q ended as if it were whole", r.Body)
					}
				}
				if g.fetched(1); g.store.Stats().Entries != 0 {
					t.Error("it was stored")
				}
			})
		})
	}
}

func TestAPanicReachesTheServerAndFreesTheWaiters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
			if time.Sleep(time.Second); n == 1 {
				panic("bug")
			}
			says(tenMinutes)(w, r, n)
		})
		cause := make(chan any, 1)
		go func() {
			defer func() { cause <- recover() }()
			g.get("/a")
		}()
		synctest.Wait()
		start := time.Now()
		g.get("/a").is("MISS", "v2")
		if took(t, start, 2*time.Second); <-cause != "bug" {
			t.Error("the panic was swallowed")
		}
	})
}

func TestACacheDoesNotWaitForItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g *rig
		g = newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
			if n == 1 {
				g.handler.ServeHTTP(w, r)
			} else {
				says(tenMinutes)(w, r, n)
			}
		})
		start := time.Now()
		g.get("/a").is("MISS", "v2")
		took(t, start, 0)
	})
}

func TestRevalidationCollapsesAndSoDoesItsFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
			time.Sleep(time.Second)
			setFields(w.Header(), "Cache-Control: max-age=10, stale-if-error=60", `Etag: "a"`)
			w.WriteHeader([]int{http.StatusOK, http.StatusNotModified, http.StatusServiceUnavailable}[n-1])
			if n != 2 {
				says()(w, r, n)
			}
		})
		g.get("/a").is("MISS", "v1")
		for _, want := range [][2]string{{"MISS", "HIT"}, {"STALE", "STALE"}} {
			time.Sleep(20 * time.Second)
			first := g.begin("/a")
			synctest.Wait()
			second := g.begin("/a")
			first().is(want[0], "v1").status(http.StatusOK)
			second().is(want[1], "v1").status(http.StatusOK)
		}
		g.fetched(3)
	})
}

func TestAHungRefreshGivesWayToAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
			if n == 2 {
				time.Sleep(2 * time.Minute) // deaf to its context, as FastCGI is
			}
			says("Cache-Control: max-age=1, stale-while-revalidate=600")(w, r, n)
		})
		g.get("/a").is("MISS", "v1")
		time.Sleep(2 * time.Second)
		g.get("/a").is("STALE", "v1")
		synctest.Wait()
		g.get("/a").is("STALE", "v1")
		g.fetched(2)
		time.Sleep(time.Minute)
		g.get("/a").is("STALE", "v1")
		synctest.Wait()
		g.get("/a").is("HIT", "v3")
		time.Sleep(2 * time.Minute)
		g.get("/a").is("STALE", "v3")
	})
}
