package respcache

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/goleak"

	"github.com/respcache/respcache/storage"
)

// configRig runs Caddy in this process, in front of an origin that is always fresh.
type configRig struct {
	t            *testing.T
	dir, address string
	origin       *httptest.Server
}

func newConfigRig(t *testing.T) *configRig {
	r := &configRig{t: t, dir: t.TempDir()}
	t.Setenv("XDG_DATA_HOME", r.dir)
	r.origin = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("Connection", "close")
		fmt.Fprint(w, "page")
	}))
	t.Cleanup(r.origin.Close)
	listener := configListen(t)
	r.address = listener.Addr().String()
	listener.Close()
	t.Cleanup(r.stop)
	return r
}

func configListen(t *testing.T) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	return listener
}

// text makes a Caddyfile from the options of the global option and the directive.
func (r *configRig) text(global, directive string) string {
	return strings.ReplaceAll(configLines(fmt.Sprintf(
		"{|admin off|persist_config off|default_bind 127.0.0.1|storage file_system $DIR/data|storage_check off|log {|output file $DIR/log {|roll_disabled|}|}|respcache {|%s|}|}|"+
			"http://%s {|respcache {|%s|}|reverse_proxy %s|}|", global, r.address, directive, r.origin.URL)), "$DIR", filepath.ToSlash(r.dir))
}

func (r *configRig) load(global, directive string) {
	r.t.Helper()
	if err := caddy.Load(adaptOK(r.t, r.text(global, directive)), true); err != nil {
		r.t.Fatal(err)
	}
}

func (r *configRig) stop() {
	if err := caddy.Stop(); err != nil {
		r.t.Error(err)
	}
}

func (r *configRig) expect(result string) {
	r.t.Helper()
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 10 * time.Second}
	res, err := client.Get("http://" + r.address)
	// A reload returns just before the old server stops accepting, and that
	// server hangs up on a request without handling it.
	for retries := 3; err != nil && retries > 0; retries-- {
		res, err = client.Get("http://" + r.address)
	}
	if err != nil {
		r.t.Fatal(err)
	}
	defer res.Body.Close()
	if got := res.Header.Get("X-Cache"); got != result {
		r.t.Fatalf("X-Cache is %q, want %s", got, result)
	}
	configEventually(r.t, "the fill to end", func() bool { return state.Shared.Stats().Fetching == 0 })
}

func configEventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(10 * time.Second); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting for %s", what)
		}
	}
}

// expectProcess checks the settings of all that outlives a config.
func (r *configRig) expectProcess(want string) {
	r.t.Helper()
	got := fmt.Sprintf("records=%d", state.Table.Stats().MaxRecords)
	for _, s := range state.Stats().Stores {
		got += fmt.Sprintf(" %s=%s", filepath.Base(s.Name), Size(s.MaxBytes).exact())
	}
	if s := state.Stats().Cluster; s != nil {
		got += " cluster=" + s.Namespace
	}
	if got != want {
		r.t.Errorf("the process has %q, want %q", got, want)
	}
	if attached, open := len(state.Table.Stores()), len(state.Stats().Stores); attached != open {
		r.t.Errorf("%d stores are open and %d attached", open, attached)
	}
}

// configSilentRedis returns the URL of a port of ours that hangs up on all.
func configSilentRedis(t *testing.T) string {
	listener := configListen(t)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			conn.Close()
		}
	}()
	return "redis://" + listener.Addr().String()
}

func TestValidateTouchesNothing(t *testing.T) {
	r := newConfigRig(t)
	text := r.text("cluster redis "+configSilentRedis(t), "storage disk $DIR/cache|refresh background")
	configProvision(t, text)
	if _, err := os.Stat(filepath.Join(r.dir, "cache")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the directory was made: %v", err)
	}
	if len(state.Stats().Stores) != 0 || state.Stats().Cluster != nil {
		t.Error("a store was opened or the cluster joined")
	}
}

func TestReloadKeepsEntriesAndResizes(t *testing.T) {
	for store, name := range map[string]string{"memory": "default", "disk $DIR/cache": "cache"} {
		t.Run(name, func(t *testing.T) {
			r := newConfigRig(t)
			r.load("", "storage "+store+" {|max_size 16MiB|}")
			r.expect("MISS")
			r.load("max_purge_records 9|storage "+store+" {|max_size 32MiB|eviction tinylfu|}", "storage "+store)
			r.expect("HIT")
			r.expectProcess("records=9 " + name + "=32MiB")
			r.load("", "storage memory other")
			r.expect("MISS")
			r.expectProcess("records=65536 other=256MiB")
		})
	}
}

func TestFailedReloadChangesNothing(t *testing.T) {
	r := newConfigRig(t)
	r.load("max_purge_records 7", "storage memory {|max_size 16MiB|}")
	r.expect("MISS")
	next := r.text("max_purge_records 9|storage disk $DIR/cache|cluster redis "+configSilentRedis(t), "storage memory {|max_size 1KiB|}")

	// Caddy starts apps in any order: take the one in which respcache is first.
	app := configProvision(t, next)
	if err := app.Start(); err != nil {
		t.Fatal(err)
	}
	r.expectProcess("records=7 cache=1GiB default=16MiB")
	if err := app.Cleanup(); err != nil {
		t.Fatal(err)
	}
	r.expectProcess("records=7 default=16MiB")

	if err := caddy.Load(adaptOK(t, next+"http://"+configListen(t).Addr().String()), true); err == nil {
		t.Fatal("a config loaded with its port taken")
	}
	r.expectProcess("records=7 default=16MiB")
	if got := state.Stats().Stores[0].Entries; got != 1 {
		t.Errorf("the store has %d entries, want the 1 that it had", got)
	}
}

func TestReloadDoesNotWaitForRefreshes(t *testing.T) {
	r := newConfigRig(t)
	var fetches atomic.Int32
	refreshing, finish := make(chan struct{}), make(chan struct{})
	r.origin = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if fetches.Add(1) == 2 {
			close(refreshing)
			<-finish
		}
		w.Header().Set("Cache-Control", "max-age=1, stale-while-revalidate=600")
		w.Header().Set("Age", "5")
	}))
	defer r.origin.Close()
	defer close(finish)

	app := configProvision(t, r.text("", "refresh background {|timeout 1h|}"))
	if err := app.Start(); err != nil {
		t.Fatal(err)
	}
	configEventually(t, "a refresh", func() bool {
		for _, server := range app.servers() {
			server.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "http://"+r.address+"/", nil))
		}
		return fetches.Load() > 1
	})
	<-refreshing
	cleaned := make(chan error, 1)
	go func() { cleaned <- app.Cleanup() }()
	configEventually(t, "Cleanup to return", func() bool { return len(cleaned) == 1 })
	if err := <-cleaned; err != nil {
		t.Error(err)
	}
}

func TestLockedDirectoryFailsTheStart(t *testing.T) {
	r := newConfigRig(t)
	locked := filepath.Join(r.dir, "locked")
	owner, err := storage.OpenDisk(locked, storage.DiskOptions{})
	if err != nil {
		t.Fatal(err)
	}
	defer owner.Close()

	app := configProvision(t, r.text("storage disk $DIR/free", "storage disk $DIR/locked"))
	if err := app.Start(); !errors.Is(err, storage.ErrLocked) || !strings.Contains(err.Error(), "locked") {
		t.Fatalf("got %v, want ErrLocked and the directory", err)
	}
	if _, err := app.handlers[0].core(); err == nil {
		t.Error("a config that failed to start has a cache")
	}
	free, err := storage.OpenDisk(filepath.Join(r.dir, "free"), storage.DiskOptions{})
	if err != nil {
		t.Fatalf("the failed start kept its other store: %v", err)
	}
	free.Close()
}

func TestUnusableDirectoryStillServes(t *testing.T) {
	r := newConfigRig(t)
	if err := os.WriteFile(filepath.Join(r.dir, "file"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	r.load("", "storage disk $DIR/file/cache")
	r.expect("MISS")
	r.expect("MISS")
}

func TestFirstRequestOrPurgeMayPrecedeStart(t *testing.T) {
	r := newConfigRig(t)
	if err := state.Ready(); err == nil {
		t.Fatal("ready without a config")
	}
	app := configProvision(t, r.text("", ""))
	ready := make(chan error)
	go func() { ready <- state.Ready() }()
	first, err := app.handlers[0].core()
	if err != nil || first == nil {
		t.Fatalf("no cache: %v", err)
	}
	if err := errors.Join(<-ready, app.Start()); err != nil {
		t.Fatal(err)
	}
	if again, _ := app.handlers[0].core(); again != first {
		t.Error("Start built a second cache")
	}

	unloaded := configProvision(t, r.text("", "storage memory late"))
	if err := unloaded.Cleanup(); err != nil {
		t.Fatal(err)
	}
	if _, err := unloaded.handlers[0].core(); err == nil {
		t.Error("a request started a config that was already unloaded")
	}
	r.expectProcess("records=65536 default=256MiB")
}

func TestClusterNodeSurvivesUnchangedReload(t *testing.T) {
	r := newConfigRig(t)
	redis := "cluster redis " + configSilentRedis(t)
	r.load(redis, "")
	node := state.Stats().Cluster.Node
	r.load(redis+" {|wait 1s|}", "storage disk $DIR/cache")
	if got := state.Stats().Cluster.Node; got != node {
		t.Errorf("node %s became %s", node, got)
	}
	broken := strings.Replace(redis, "redis://", "rediss://", 1) + "?ca_file=$DIR/missing.pem"
	if err := caddy.Load(adaptOK(t, r.text(broken, "")), true); err == nil || state.Stats().Cluster.Node != node {
		t.Errorf("a cluster that can't be joined must fail the reload and leave the node; got %v", err)
	}
	r.load(redis+" {|namespace other|}", "")
	r.expectProcess("records=65536 default=256MiB cluster=other")
	r.load("", "")
	r.expectProcess("records=65536 default=256MiB")
	r.expect("MISS")
	r.expect("HIT")
}

func TestReloadsLeaveNothingBehind(t *testing.T) {
	r := newConfigRig(t)
	redis := "cluster redis " + configSilentRedis(t)
	descriptors := func() int {
		open, _ := os.ReadDir("/proc/self/fd") // none where there is no /proc
		return len(open)
	}
	r.load("", "")
	r.expect("MISS")
	r.stop()
	goroutines, before := goleak.IgnoreCurrent(), descriptors()

	for i := range 200 {
		global, store := "", fmt.Sprintf("memory m%d", i/3)
		if i%20 < 4 {
			store = fmt.Sprintf("disk $DIR/cache%d", i/2%2)
		}
		if i%50 == 1 {
			global = redis
		}
		r.load(global, "refresh background|storage "+store)
	}
	r.stop()
	r.expectProcess("records=65536")
	configEventually(t, "descriptors to close", func() bool { runtime.GC(); return descriptors() <= before })
	goleak.VerifyNone(t, goroutines)
	if state.Configs() != 0 {
		t.Error("the process still holds a config")
	}
}

func TestLogsGoToTheConfigInForce(t *testing.T) {
	r := newConfigRig(t)
	r.load("", "")
	r.dir = t.TempDir()
	t.Cleanup(r.stop)
	r.load("", "max_object_size 1GiB")
	state.Log.Named("cluster").Warn("after the reload")
	logged, err := os.ReadFile(filepath.Join(r.dir, "log"))
	for _, want := range []string{warnObjectSize, `"logger":"respcache.cluster","msg":"after the reload"`} {
		if !strings.Contains(string(logged), want) {
			t.Errorf("no %q in the new log (%v):\n%s", want, err, logged)
		}
	}
}
