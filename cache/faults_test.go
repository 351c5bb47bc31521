package cache

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/storage"
)

func TestPrivateFromInFrontHoldsBesideAStaleCopy(t *testing.T) {
	for _, window := range []string{"", ", stale-if-error=600", ", stale-while-revalidate=600"} {
		t.Run(window, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, _ int64) {
					w.Header().Set("Cache-Control", "max-age=10"+window)
					_, _ = io.WriteString(w, "page:"+r.Header.Get("Cookie"))
				})
				inner := g.handler
				g.handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					if r.Header.Get("Cookie") != "" {
						w = lateWriter{w, "Cache-Control: private"}
					}
					inner.ServeHTTP(w, r)
				})
				g.get("/")
				time.Sleep(11 * time.Second)
				g.get("/", "Cookie: user=alice")
				synctest.Wait()
				if r := g.get("/"); r.Body.String() != "page:" {
					t.Errorf("an anonymous client got %q (%s)", r.Body, r.Header().Get("Cache-Status"))
				}
			})
		})
	}
}

func TestAFlightThatHasJustFailedIsNotJoined(t *testing.T) {
	g := newRig(t, Options{}, says())
	r := newRequest(context.Background(), http.MethodGet, "/")
	w := &waiter{request: request{r: r, header: r.Header, demands: noDemands}}
	f, _ := g.cache.join(w)
	f.End(flight.Failed)
	defer func() {
		if cause := recover(); cause != nil {
			t.Error(cause)
		}
	}()
	if g.cache.worthJoining(w, f) {
		t.Error("a failed flight may answer")
	}
}

func TestAFillThatHangsEarlyIsGivenUp(t *testing.T) {
	for _, size := range []int{0, 100, 5000} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				release := make(chan struct{})
				g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, _ int64) {
					setFields(w.Header(), tenMinutes, "Content-Type: text/html", "Content-Length: 10000")
					_, _ = w.Write(make([]byte, size))
					select {
					case <-r.Context().Done():
					case <-release:
					}
				})
				ctx, cancel := context.WithTimeout(context.Background(), time.Second)
				defer cancel()
				go g.send(newRequest(ctx, http.MethodGet, "/"))
				time.Sleep(time.Hour)
				if n := g.shared.Stats().Fetching; n != 0 {
					t.Errorf("%d flights an hour after the client left", n)
				}
				close(release)
				synctest.Wait()
			})
		})
	}
}

func TestALoneFetchThatIgnoresItsContextIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		g := newRig(t, Options{}, func(http.ResponseWriter, *http.Request, int64) { <-release })
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		go g.send(newRequest(ctx, http.MethodHead, "/"))
		time.Sleep(time.Hour)
		if n := g.shared.Stats().Fetching; n != 0 {
			t.Errorf("%d flights an hour after the client left", n)
		}
		close(release)
		synctest.Wait()
	})
}

func TestAHeaderWithNoBodyIsAFailure(t *testing.T) {
	dies := func(w http.ResponseWriter) {
		setFields(w.Header(), tenMinutes, "Content-Type: text/html", "Content-Length: 2")
		w.WriteHeader(http.StatusOK)
		time.Sleep(time.Second)
		panic(http.ErrAbortHandler)
	}
	t.Run("crowd", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
				if n == 1 {
					dies(w)
				}
				time.Sleep(time.Second)
				says(tenMinutes)(w, r, n)
			})
			var all []func() reply
			for range 50 {
				all = append(all, g.begin("/"))
			}
			for _, wait := range all {
				wait()
			}
			g.fetched(2)
		})
	})
	t.Run("stale", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
				if n > 1 {
					dies(w)
				}
				says("Cache-Control: max-age=10, stale-if-error=600")(w, r, n)
			})
			g.get("/")
			time.Sleep(11 * time.Second)
			g.get("/").is("STALE", "v1")
		})
	})
}

// pausingStore is not a *storage.Memory, so its commits run in the background.
type pausingStore struct {
	storage.Storage
	onDelete atomic.Pointer[func()]
}

func (s *pausingStore) Delete(key storage.Key, id uint64) error {
	if f := s.onDelete.Swap(nil); f != nil {
		(*f)()
	}
	return s.Storage.Delete(key, id)
}

func TestCloseWhileASlicedEntryIsReplaced(t *testing.T) {
	store := &pausingStore{Storage: memory(t, 64<<20)}
	var later atomic.Int64
	now := func() time.Time { return time.Now().Add(time.Duration(later.Load())) }
	g := newRig(t, Options{Store: store, SliceSize: sliceSize, Now: now}, func(w http.ResponseWriter, r *http.Request, _ int64) {
		if later.Load() > 0 {
			says(tenMinutes)(w, r, 2)
		} else {
			serveFilm(w, r, film(1), `"1"`)
		}
	})
	g.get("/", "Range: bytes=0-9")
	_ = g.cache.Close() // which waits for the commit
	later.Store(int64(11 * time.Minute))
	closed := make(chan error)
	store.onDelete.Store(new(func() {
		go func() { closed <- g.cache.Close() }()
		for g.cache.background.TryRLock() { // until Close is waiting
			g.cache.background.RUnlock()
			runtime.Gosched()
		}
	}))
	g.get("/").is("MISS", "v2")
	if err := <-closed; err != nil {
		t.Error(err)
	}
}
