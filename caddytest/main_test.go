// Package caddytest tests respcache end to end: the real binary as a child
// process, real sockets and real Caddyfiles.
//
// RESPCACHE_TEST_CADDY names a prebuilt binary to use instead of building one.
package caddytest

import (
	"context"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

// patience bounds every wait. Only a failing test ever uses it up.
const patience = 30 * time.Second

// caddyBinary is the absolute path of the program under test.
var caddyBinary string

func TestMain(m *testing.M) {
	flag.Parse()
	if err := runTests(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runTests(m *testing.M) error {
	if prebuilt := os.Getenv("RESPCACHE_TEST_CADDY"); prebuilt != "" {
		var err error
		if caddyBinary, err = filepath.Abs(prebuilt); err != nil {
			return err
		}
		m.Run()
		return nil
	}

	dir, err := os.MkdirTemp("", "caddytest")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	caddyBinary = filepath.Join(dir, "caddy")
	if runtime.GOOS == "windows" {
		caddyBinary += ".exe"
	}
	args := []string{"build", "-buildvcs=false", "-ldflags=-s -w", "-o", caddyBinary}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if out, err := exec.CommandContext(context.Background(), "go", append(args, "../cmd/caddy")...).CombinedOutput(); err != nil {
		return fmt.Errorf("building Caddy: %w\n%s", err, out)
	}
	m.Run()
	return nil
}

// dependOnSources reads the source directories, which is how go test learns
// that a cached result is void once the product has changed.
var dependOnSources = sync.OnceValue(func() error {
	_, _ = os.Stat(os.Getenv("RESPCACHE_TEST_CADDY"))
	return filepath.WalkDir("..", func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() && path != ".." && (strings.HasPrefix(d.Name(), ".") || d.Name() == "node_modules") {
			return filepath.SkipDir
		}
		return nil
	})
})

// need returns the path of the first of the programs that is installed.
// Without one the test is skipped, or fails under CI=true.
func need(t *testing.T, programs ...string) string {
	t.Helper()
	for _, name := range programs {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
		if paths, _ := filepath.Glob("/usr/sbin/" + name); len(paths) > 0 {
			return paths[len(paths)-1]
		}
	}
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s is not installed; run make deps", programs[0])
	}
	t.Skipf("%s is not installed; run make deps", programs[0])
	return ""
}

// eventually waits for something that happens off the request path.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 100*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
		time.Sleep(pause)
	}
}

var portsTaken sync.Map

// freePort returns a loopback port that is free for TCP and UDP. It lies below
// the ephemeral range, so no outgoing connection takes it during a restart, and
// it is never returned twice, because two Caddys would share it without a word.
func freePort(t *testing.T) string {
	t.Helper()
	var lc net.ListenConfig
	for range 1000 {
		port := strconv.Itoa(12000 + rand.IntN(20000))
		if _, taken := portsTaken.LoadOrStore(port, true); taken {
			continue
		}
		tcp, err := lc.Listen(context.Background(), "tcp", "127.0.0.1:"+port)
		if err != nil {
			continue
		}
		udp, err := lc.ListenPacket(context.Background(), "udp", "127.0.0.1:"+port)
		tcp.Close()
		if err == nil {
			udp.Close()
			return port
		}
	}
	t.Fatal("found no free port")
	return ""
}

// must ends the test on an error.
func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// writeFile writes a file and the directories above it.
func writeFile(t *testing.T, path, content string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, []byte(content), 0o644))
}
