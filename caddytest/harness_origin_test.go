package caddytest

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// origin is a scripted upstream. A path without a script is answered with
// fresh("{path} #{n}").
type origin struct {
	t      *testing.T
	addr   string
	server *httptest.Server

	mu      sync.Mutex
	scripts map[string][]http.HandlerFunc
	seen    map[string][]*http.Request
}

type fetchNumberKey struct{}

func newOrigin(t *testing.T) *origin {
	t.Helper()
	o := &origin{t: t, scripts: map[string][]http.HandlerFunc{}, seen: map[string][]*http.Request{}}
	o.server = httptest.NewServer(o)
	o.addr = o.server.Listener.Addr().String()
	t.Cleanup(o.stop)
	return o
}

// stop makes the origin refuse connections.
func (o *origin) stop() {
	o.server.CloseClientConnections()
	o.server.Close()
}

// on scripts the next requests for a path, whatever their method, host and
// query: one step for each, and the last step for all the rest. The path "*"
// stands for every path that has no script.
func (o *origin) on(path string, steps ...http.HandlerFunc) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.scripts[path] = steps
}

func (o *origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	step, n := o.nextStep(r)
	step(w, r.WithContext(context.WithValue(r.Context(), fetchNumberKey{}, n)))
}

func (o *origin) nextStep(r *http.Request) (step http.HandlerFunc, fetchNumber int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	path := r.URL.Path
	o.seen[path] = append(o.seen[path], r.Clone(context.Background()))
	for _, name := range []string{path, "*"} {
		if steps := o.scripts[name]; len(steps) > 0 {
			o.scripts[name] = steps[min(1, len(steps)-1):]
			return steps[0], len(o.seen[path])
		}
	}
	return fresh("{path} #{n}"), len(o.seen[path])
}

// count returns how many requests for a path have arrived.
func (o *origin) count(path string) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.seen[path])
}

// fetched checks how many requests for a path have arrived.
func (o *origin) fetched(path string, want int) {
	o.t.Helper()
	if got := o.count(path); got != want {
		o.t.Errorf("the origin got %d requests for %s, want %d", got, path, want)
	}
}

// last returns the latest request for a path.
func (o *origin) last(path string) *http.Request {
	o.t.Helper()
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.seen[path]) == 0 {
		o.t.Fatalf("the origin got no request for %s", path)
	}
	return o.seen[path][len(o.seen[path])-1]
}

// answer is a step that sends a fixed response. In the body and the headers,
// {path} and {uri} are the request's and {n} counts the requests for the path.
func answer(status int, body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		n, _ := r.Context().Value(fetchNumberKey{}).(int)
		vars := strings.NewReplacer("{n}", strconv.Itoa(n), "{path}", r.URL.Path, "{uri}", r.RequestURI)
		for _, line := range headers {
			addHeaders(w.Header(), []string{vars.Replace(line)})
		}
		text := body
		if strings.Contains(text, "{") {
			text = vars.Replace(text)
		}
		if text != "" && w.Header().Get("Transfer-Encoding") == "" {
			w.Header().Set("Content-Length", strconv.Itoa(len(text)))
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, text)
	}
}

// isFresh makes a response storable and fresh for the length of any test.
const isFresh = "Cache-Control: public, max-age=600"

// fresh is a step that sends a storable 200.
func fresh(body string, headers ...string) http.HandlerFunc {
	return answer(http.StatusOK, body, append([]string{isFresh}, headers...)...)
}

// expired is a step that sends a 200 which went stale 100 seconds before it
// arrives. It is stored if the headers give it a validator or a stale window.
func expired(body string, headers ...string) http.HandlerFunc {
	return fresh(body, append([]string{"Age: 700"}, headers...)...)
}

// gate holds requests inside the origin until the test opens it.
type gate struct {
	t       *testing.T
	arrived atomic.Int64
	opened  chan struct{}
	open    func()
}

func newGate(t *testing.T) *gate {
	g := &gate{t: t, opened: make(chan struct{})}
	g.open = sync.OnceFunc(func() { close(g.opened) })
	t.Cleanup(g.open)
	return g
}

// pass blocks until the gate is open.
func (g *gate) pass() {
	g.arrived.Add(1)
	<-g.opened
}

// then is a step that waits at the gate before it takes the given one.
func (g *gate) then(step http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		g.pass()
		step(w, r)
	}
}

// await waits until n requests have reached the gate.
func (g *gate) await(n int) {
	g.t.Helper()
	eventually(g.t, strconv.Itoa(n)+" requests to reach the origin", func() bool { return g.arrived.Load() >= int64(n) })
}
