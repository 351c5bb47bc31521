package cache

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"

	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// rig is a cache in front of a handler, with no sockets, so that it can run
// under testing/synctest.
type rig struct {
	t       testing.TB
	cache   *Cache
	shared  *Shared
	store   storage.Storage
	handler http.Handler
	fetches atomic.Int64
}

// newRig passes the origin the number of its call, from 1.
func newRig(t testing.TB, opts Options, origin func(w http.ResponseWriter, r *http.Request, n int64)) *rig {
	t.Helper()
	table := purge.NewTable(purge.Options{})
	if opts.Store == nil {
		opts.Store = memory(t, 64<<20)
	}
	if err := table.Attach(opts.Store); err != nil {
		t.Fatal(err)
	}
	opts.Shared = NewShared(table)
	c, err := New(opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = c.Close()
		_ = table.Close()
		if n := c.shared.Stats().Fetching; n != 0 {
			t.Errorf("%d flights never ended", n)
		}
	})
	g := &rig{t: t, cache: c, shared: opts.Shared, store: opts.Store}
	g.handler = c.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		origin(w, r, g.fetches.Add(1))
	}))
	return g
}

func memory(t testing.TB, size int64) *storage.Memory {
	store := storage.NewMemory(storage.MemoryOptions{MaxSize: size})
	t.Cleanup(func() { _ = store.Close() })
	return store
}

func setFields(h http.Header, fields ...string) {
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		h.Add(name, value)
	}
}

// says is an origin that answers v1, v2 and so on.
func says(fields ...string) func(http.ResponseWriter, *http.Request, int64) {
	return func(w http.ResponseWriter, _ *http.Request, n int64) {
		setFields(w.Header(), fields...)
		_, _ = fmt.Fprintf(w, "v%d", n)
	}
}

const tenMinutes = "Cache-Control: max-age=600"

type reply struct {
	*httptest.ResponseRecorder
	t      testing.TB
	broken bool
}

func newRequest(ctx context.Context, method, target string, fields ...string) *http.Request {
	r := httptest.NewRequestWithContext(ctx, method, target, nil)
	setFields(r.Header, fields...)
	return r
}

// serve reports whether the response was aborted.
func serve(h http.Handler, w http.ResponseWriter, r *http.Request) (broken bool) {
	defer func() {
		if cause := recover(); cause == http.ErrAbortHandler { //nolint:errorlint // as net/http does
			broken = true
		} else if cause != nil {
			panic(cause)
		}
	}()
	h.ServeHTTP(w, r)
	return false
}

func (g *rig) send(r *http.Request) reply {
	w := httptest.NewRecorder()
	return reply{w, g.t, serve(g.handler, w, r)}
}

func (g *rig) do(method, target string, fields ...string) reply {
	return g.send(newRequest(context.Background(), method, target, fields...))
}

func (g *rig) get(target string, fields ...string) reply {
	return g.do(http.MethodGet, target, fields...)
}

// begin starts a GET; the function that it returns waits for the reply.
func (g *rig) begin(target string, fields ...string) func() reply {
	done := make(chan reply, 1)
	go func() { done <- g.get(target, fields...) }()
	return func() reply { return <-done }
}

func (g *rig) purge(req purge.Request) {
	g.t.Helper()
	if _, err := g.shared.Purge(context.Background(), req); err != nil {
		g.t.Fatal(err)
	}
}

func (g *rig) fetched(want int64) {
	g.t.Helper()
	if got := g.fetches.Load(); got != want {
		g.t.Errorf("the origin was asked %d times, want %d", got, want)
	}
}

func urls(t testing.TB, targets ...string) (list []purge.URL) {
	for _, target := range targets {
		u, err := purge.ParseURL("example.com" + target)
		if err != nil {
			t.Fatal(err)
		}
		list = append(list, u)
	}
	return list
}

func (r reply) is(result, body string) reply {
	r.t.Helper()
	if got := r.Header().Get("X-Cache"); got != result || r.Body.String() != body || r.broken {
		r.t.Errorf("got %s %.40q (%d bytes, broken %t, %s), want %s %.40q",
			got, r.Body, r.Body.Len(), r.broken, r.Header().Get("Cache-Status"), result, body)
	}
	return r
}

func (r reply) status(want int) reply {
	r.t.Helper()
	if r.Code != want {
		r.t.Errorf("status %d, want %d", r.Code, want)
	}
	return r
}

func (r reply) has(name, want string) reply {
	r.t.Helper()
	if got := strings.Join(r.Header().Values(name), " | "); got != want {
		r.t.Errorf("%s is %q, want %q", name, got, want)
	}
	return r
}
