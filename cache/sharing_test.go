package cache

import (
	"fmt"
	"io"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/respcache/respcache/purge"
)

// What one client sends must not decide what the others get.

func TestAFieldThatTheOriginDidNotSeeStoresNothing(t *testing.T) {
	g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
		if r.URL.Path == "/set-behind" {
			r.Header.Set("X-Lang", "de")
		}
		says(tenMinutes, "Vary: X-Lang")(w, r, n)
	})
	const refused = "respcache; fwd=uri-miss; detail=withheld"
	g.get("/a", "X-Lang: fr", "Connection: keep-alive, x-lang").has("Cache-Status", refused)
	g.get("/a", "X-Lang: fr", "Connection: keep-alive, TE", "Te: trailers").is("MISS", "v2")
	g.get("/a", "X-Lang: fr").is("HIT", "v2")
	g.get("/set-behind").has("Cache-Status", refused)
}

func TestTheOriginIsAskedWhatTheKeySays(t *testing.T) {
	g := newRig(t, Options{Key: KeyRules{SortQuery: true}}, func(w http.ResponseWriter, r *http.Request, _ int64) {
		setFields(w.Header(), tenMinutes)
		_, _ = fmt.Fprint(w, r.Host, r.URL.RequestURI(), r.Header["Upgrade"])
	})
	g.get("http://EXAMPLE.com:80/a?b&a", "Upgrade: h2c", "Connection: upgrade").is("MISS", "example.com/a?a&b[]")
}

func TestA304CannotNarrowVary(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, _ int64) {
			if setFields(w.Header(), tenMinutes, `Etag: "a"`, "Vary: Accept-Encoding"); conditional(r.Header) {
				w.WriteHeader(http.StatusNotModified)
				return
			}
			w.Header().Add("Vary", "Cookie")
			_, _ = io.WriteString(w, r.Header.Get("Cookie"))
		})
		g.get("/a", "Cookie: u=1")
		time.Sleep(11 * time.Minute)
		g.get("/a", "Cookie: u=1").is("MISS", "u=1")
		g.get("/a", "Cookie: u=2").is("MISS", "u=2")
		g.get("/a", "Cookie: u=1").is("HIT", "u=1")
	})
}

func TestOneUsersUnfreshPageIsNotKeptForRevalidation(t *testing.T) {
	g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
		if conditional(r.Header) {
			t.Error("the second user's request carried the first user's validator")
		}
		says("Cache-Control: max-age=0", "Last-Modified: Sat, 01 Jan 2000 00:00:00 GMT")(w, r, n)
	})
	g.get("/a", "Cookie: u=1").is("MISS", "v1")
	g.get("/a", "Cookie: u=2").is("MISS", "v2")
}

func TestOnlyAValidatorLetsAHeadFreshen(t *testing.T) {
	for field, result := range map[string]string{"X-None: 1": "MISS", `Etag: "a"`: "HIT"} {
		g := newRig(t, Options{}, says(tenMinutes, field))
		g.get("/a")
		g.purge(purge.Request{All: true, Soft: true})
		g.do(http.MethodHead, "/a")
		g.get("/a").has("X-Cache", result)
	}
}

func TestOneClientsCredentialsDoNotCostTheOthersTheirStaleCopy(t *testing.T) {
	now := time.Now()
	g := newRig(t, Options{Now: func() time.Time { return now }}, func(w http.ResponseWriter, r *http.Request, n int64) {
		if n == 1 {
			says("Cache-Control: max-age=1, stale-if-error=600", "Age: 5")(w, r, n)
			return
		}
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(map[int64]int{2: http.StatusUnauthorized, 3: http.StatusBadGateway, 4: http.StatusNotFound, 5: http.StatusBadGateway}[n])
	})
	g.get("/a")
	g.get("/a", "Authorization: wrong").status(http.StatusUnauthorized)
	g.get("/a").is("STALE", "v1")
	now = now.Add(shortestRest)
	g.get("/a").status(http.StatusNotFound)
	g.get("/a").status(http.StatusBadGateway)
}

func TestAFailureIsCoveredAtOnceOrNotAtAll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var g *rig
		g = newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
			switch n {
			case 1:
				says("Cache-Control: max-age=1, stale-if-error=600", "Age: 5")(w, r, n)
				return
			case 2: // a 503 whose body never comes
				w.Header().Set("Content-Type", "text/plain")
				w.WriteHeader(http.StatusServiceUnavailable)
				<-r.Context().Done()
			case 4:
				g.purge(purge.Request{All: true})
			}
			panic(http.ErrAbortHandler)
		})
		g.get("/a")
		start := time.Now()
		g.get("/a").is("STALE", "v1")
		took(t, start, discardGrace)
		time.Sleep(shortestRest)
		g.get("/a").is("STALE", "v1")
		time.Sleep(shortestRest)
		if r := g.get("/a"); !r.broken {
			t.Errorf("an aborted fetch ended as %d %q", r.Code, r.Body)
		}
	})
}

func TestAStaleAnswerOfAnInnerCacheIsNotStored(t *testing.T) {
	g := newRig(t, Options{}, says(tenMinutes, "X-Cache: STALE"))
	g.get("/a")
	g.get("/a").is("MISS", "v2")
}

func TestATypeIsGuessedOnceOrNever(t *testing.T) {
	g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, _ int64) {
		setFields(w.Header(), tenMinutes)
		if w.WriteHeader(http.StatusOK); r.URL.Path == "/flushed" {
			_ = http.NewResponseController(w).Flush()
		}
		_, _ = io.WriteString(w, "<html>text")
	})
	for path, want := range map[string]string{"/whole": "text/html; charset=utf-8", "/flushed": ""} {
		for _, r := range []reply{g.get(path), g.get(path), g.get(path, "Range: bytes=6-")} {
			if _, set := r.has("Content-Type", want).Header()["Content-Type"]; !set {
				t.Errorf("%s leaves net/http to guess", path)
			}
		}
	}
}

// lateWriter is middleware that adds a field as the header goes out.
type lateWriter struct {
	http.ResponseWriter
	field string
}

func (w lateWriter) WriteHeader(code int) {
	setFields(w.Header(), w.field)
	w.ResponseWriter.WriteHeader(code)
}

func TestWhatMiddlewareAddsAtTheLastMomentCounts(t *testing.T) {
	for field, fetches := range map[string]int64{"Cache-Control: private": 4, "Cache-Control: no-store": 4, "Vary: X-Team": 3} {
		synctest.Test(t, func(t *testing.T) {
			g := newRig(t, Options{StaleWhileRevalidate: time.Hour}, func(w http.ResponseWriter, r *http.Request, _ int64) {
				time.Sleep(time.Second)
				setFields(w.Header(), tenMinutes)
				_, _ = io.WriteString(w, r.Header.Get("X-Team"))
			})
			inner := g.handler
			g.handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { inner.ServeHTTP(lateWriter{w, field}, r) })
			red, blue := g.begin("/a", "X-Team: red"), g.begin("/a", "X-Team: blue")
			red().is("MISS", "red")
			blue().is("MISS", "blue")
			time.Sleep(11 * time.Minute)
			g.get("/a", "X-Team: red")
			time.Sleep(2 * time.Second)
			g.fetched(3)
			if got := g.get("/a", "X-Team: blue").Body.String(); got != "blue" || g.fetches.Load() < fetches {
				t.Errorf("%s: blue got %q after %d fetches", field, got, g.fetches.Load())
			}
			time.Sleep(2 * time.Second)
		})
	}
}
