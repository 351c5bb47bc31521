package cache

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/respcache/respcache/purge"
)

// obedient is an origin that answers with the Cache-Control and status that the request asks for.
func obedient(w http.ResponseWriter, r *http.Request, n int64) {
	w.Header().Set("Cache-Control", r.Header.Get("Want"))
	w.Header().Set("Query", r.URL.RawQuery)
	w.Header().Set("Seen", fmt.Sprint(r.Host, " ", r.ContentLength))
	w.Header().Set("Vary", "Want")
	if r.Header.Get("Untyped") == "" {
		w.Header().Set("Content-Type", "text/plain")
	}
	if r.Header.Get("Fail") != "" {
		w.WriteHeader(http.StatusBadGateway)
	}
	_, _ = fmt.Fprintf(w, "v%d", n)
}

const wantPrivate, wantShared = "Want: private", "Want: max-age=600"

func (g *rig) streak(n int, fields ...string) {
	for range n {
		g.get("/a", fields...)
	}
	g.fetches.Store(0)
}

func TestAPassedResourceIsStoredAgain(t *testing.T) {
	g := newRig(t, Options{}, obedient)
	g.streak(longStreak, wantPrivate)
	g.get("/a", wantPrivate).is("MISS", "v1").has("Cache-Status", "respcache; fwd=uri-miss; detail=private")
	g.get("/a", wantShared).is("MISS", "v2").has("Cache-Status", "respcache; fwd=uri-miss; detail=passed")
	if refusal := g.shared.Explain(urls(t, "/a")[0]).Refusal; refusal == nil || refusal.Reason != "passed" {
		t.Errorf("explain gives %+v", refusal)
	}
	g.get("/a", wantShared).is("MISS", "v3")
	g.get("/a", wantShared).is("HIT", "v3")
	if stats := g.shared.Stats(); stats.Refusals["private"] != longStreak+1 || stats.Requests["miss"] != longStreak+3 {
		t.Errorf("counted %+v", stats)
	}
}

func TestOnlyALongStreakOfRefusalsIsPassed(t *testing.T) {
	for name, before := range map[string]func(*rig){
		"one short":         func(g *rig) { g.streak(longStreak-1, wantPrivate) },
		"logged-in users":   func(g *rig) { g.streak(longStreak, wantPrivate, "Cookie: user=1") },
		"origin errors":     func(g *rig) { g.streak(longStreak, wantPrivate, "Fail: yes") },
		"not for the rules": func(g *rig) { g.streak(longStreak, wantShared, "Connection: x", "X: 1") },
		"untyped":           func(g *rig) { g.streak(longStreak, wantPrivate, "Untyped: yes") },
		"untyped at last":   func(g *rig) { g.streak(longStreak, wantPrivate); g.streak(1, wantPrivate, "Untyped: yes") },
		"passed before": func(g *rig) {
			g.streak(longStreak, wantPrivate)
			g.streak(1, wantShared)
			g.streak(1, wantShared, "Connection: x", "X: 1")
			g.streak(longStreak, wantPrivate)
		},
		"passed long before": func(g *rig) {
			g.streak(longStreak, wantPrivate)
			g.streak(1, wantShared)
			g.streak(1, "Want: max-age=1")
			time.Sleep(markerLife)
			g.streak(longStreak, wantPrivate)
		},
		"long ago": func(g *rig) { g.streak(longStreak, wantPrivate); time.Sleep(markerLife) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				g := newRig(t, Options{}, obedient)
				before(g)
				g.get("/a", wantShared).is("MISS", "v1")
				g.get("/a", wantShared).is("HIT", "v1")
			})
		})
	}
}

func TestAPassedRequestIsAnsweredLikeAnyOther(t *testing.T) {
	g := newRig(t, Options{HonorRequestDirectives: true, Key: KeyRules{IgnoreQuery: []string{"utm"}}}, obedient)
	g.streak(longStreak, wantPrivate)
	g.get("/a?utm=1", wantPrivate).has("Query", "")
	g.get("http://EXAMPLE.com:80/a", wantPrivate).has("Seen", "example.com 0")
	h3 := newRequest(t.Context(), http.MethodGet, "/a", wantPrivate)
	h3.ProtoMajor, h3.ContentLength = 3, -1
	g.send(h3).has("Seen", "example.com 0")
	rewritten := newRequest(t.Context(), http.MethodGet, "/a", wantPrivate)
	rewritten.URL.RawQuery = "utm=1"
	g.send(rewritten).has("Query", "")
	g.get("/a", "Cache-Control: only-if-cached").status(http.StatusGatewayTimeout)
	g.do(http.MethodHead, "/a", wantShared).has("Cache-Status", "respcache; fwd=uri-miss; detail=head")

	gone, leave := context.WithCancel(t.Context())
	leave()
	g.send(newRequest(gone, http.MethodGet, "/a", wantShared)).has("Cache-Status", "respcache; fwd=uri-miss")

	// A cookie from in front of the cache must not keep the streak going.
	w := httptest.NewRecorder()
	w.Header().Set("Set-Cookie", "id=1")
	serve(g.handler, w, newRequest(t.Context(), http.MethodGet, "/a", wantShared))
	if got := w.Header().Get("Cache-Status"); !strings.HasSuffix(got, "detail=passed") {
		t.Errorf("Cache-Status is %q", got)
	}
}

func TestALatePassedResponseLeavesNoMarker(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
			if r.Header.Get("Slow") != "" {
				time.Sleep(time.Second)
			}
			obedient(w, r, n)
		})
		g.streak(longStreak, wantPrivate)
		late := g.begin("/a", wantShared, "Slow: yes")
		synctest.Wait()
		g.streak(2, wantShared)
		late()
		g.purge(purge.Request{All: true})
		g.fetches.Store(0)
		for _, wait := range []func() reply{g.begin("/a", wantShared, "Slow: yes"), g.begin("/a", wantShared, "Slow: yes")} {
			wait()
		}
		g.fetched(1)
	})
}
