// Package redistest runs real Redis servers on loopback for tests and benchmarks.
//
// RESPCACHE_TEST_REDIS names another server program, such as valkey-server.
package redistest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// patience bounds every wait. Only a failing test uses it up.
const patience = 30 * time.Second

// Server is a Redis process. It keeps nothing on disk unless told to SAVE.
type Server struct {
	Addr, Port string
	// Client is connected as the default user, without TLS.
	Client *redis.Client

	dir    string
	config []string
	cmd    *exec.Cmd
	exited chan struct{}
}

func program() string { return cmp.Or(os.Getenv("RESPCACHE_TEST_REDIS"), "redis-server") }

// Start runs a server until the test ends, with these lines in its
// configuration. Without Redis the test is skipped, or fails under CI=true.
func Start(t testing.TB, config ...string) *Server {
	t.Helper()
	if _, err := exec.LookPath(program()); err != nil {
		if os.Getenv("CI") == "true" {
			t.Fatalf("%s is not installed; run make deps", program())
		}
		t.Skipf("%s is not installed; run make deps", program())
	}
	s, err := Launch(t.TempDir(), config...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// Launch runs a server in dir until Close.
func Launch(dir string, config ...string) (*Server, error) {
	s := &Server{dir: dir, config: config}
	var err error
	for range 3 { // Another process may take the port first.
		s.Port = FreePort()
		s.Addr = "127.0.0.1:" + s.Port
		if err = s.run(); err == nil {
			s.Client = redis.NewClient(&redis.Options{Addr: s.Addr, Protocol: 2, DialerRetries: 1, ReadTimeout: patience})
			return s, nil
		}
	}
	return nil, err
}

func (s *Server) run() error {
	lines := append([]string{
		"bind 127.0.0.1", "port " + s.Port, "logfile redis.log", `save ""`, "repl-diskless-sync-delay 0",
	}, s.config...)
	args, ready := []string{"./redis.conf"}, "Ready to accept connections"
	if slices.ContainsFunc(lines, func(line string) bool { return strings.HasPrefix(line, "sentinel ") }) {
		args, ready = append(args, "--sentinel"), "+monitor"
		lines = append(lines[:3], s.config...)
	}
	logFile := filepath.Join(s.dir, "redis.log")
	if err := errors.Join(
		os.WriteFile(filepath.Join(s.dir, "redis.conf"), []byte(strings.Join(lines, "\n")+"\n"), 0o600),
		os.WriteFile(logFile, nil, 0o600),
	); err != nil {
		return err
	}
	cmd, exited := exec.Command(program(), args...), make(chan struct{})
	cmd.Dir = s.dir
	dieWithParent(cmd)
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("starting Redis; install redis-server: %w", err)
	}
	s.cmd, s.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // It ends by being killed.
		close(exited)
	}()
	for deadline := time.Now().Add(patience); ; {
		log, _ := os.ReadFile(logFile)
		if strings.Contains(string(log), ready) {
			return nil
		}
		select {
		case <-exited:
		case <-time.After(5 * time.Millisecond):
			if time.Now().Before(deadline) {
				continue
			}
		}
		s.Kill()
		return fmt.Errorf("%s did not start:\n%s", program(), log)
	}
}

// URL returns the server's address as a cluster option.
func (s *Server) URL() string { return "redis://" + s.Addr }

// Kill ends the process as kill -9 does.
func (s *Server) Kill() {
	_ = s.cmd.Process.Kill() // It may have ended already.
	<-s.exited
}

// Restart kills the server and runs it again on the same port, with the data of its last SAVE.
func (s *Server) Restart(t testing.TB) {
	t.Helper()
	s.Kill()
	if err := s.run(); err != nil {
		t.Fatal(err)
	}
}

// Close ends the server for good.
func (s *Server) Close() {
	_ = s.Client.Close()
	s.Kill()
}

// Do runs a command that must succeed, and returns its reply as text.
func (s *Server) Do(t testing.TB, command ...any) string {
	t.Helper()
	reply, err := s.Client.Do(context.Background(), command...).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		t.Fatalf("%v: %v", command, err)
	}
	return fmt.Sprint(reply)
}

// Await repeats a command until its reply contains want.
func (s *Server) Await(t testing.TB, want string, command ...any) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(20 * time.Millisecond) {
		reply, err := s.Client.Do(context.Background(), command...).Result()
		if strings.Contains(fmt.Sprint(reply), want) {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("%v never said %q; last: %v, %v", command, want, reply, err)
		}
	}
}

var portsGiven sync.Map

// FreePort returns a loopback port that it has not returned before. The port is
// below the ephemeral range, so no outgoing connection takes it during a restart.
func FreePort() string {
	port := "0"
	for range 1000 {
		port = strconv.Itoa(7000 + rand.IntN(5000))
		if _, given := portsGiven.LoadOrStore(port, true); given {
			continue
		}
		if l, err := net.Listen("tcp", "127.0.0.1:"+port); err == nil {
			_ = l.Close()
			break
		}
	}
	return port
}
