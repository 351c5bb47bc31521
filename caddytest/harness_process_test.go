package caddytest

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// logBuffer collects what a child process prints.
type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.String()
}

// child is a running program.
type child struct {
	cmd    *exec.Cmd
	log    logBuffer
	exited chan struct{}
}

// spawn starts cmd, and ends it with the test if nothing else has.
func spawn(t *testing.T, cmd *exec.Cmd) *child {
	t.Helper()
	p := &child{cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.log, &p.log
	cmd.WaitDelay = time.Second
	dieWithParent(cmd)
	must(t, cmd.Start())
	go func() {
		_ = cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(func() { p.stop(t) })
	return p
}

func (p *child) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// stop asks the program to exit, and fails the test if it won't.
func (p *child) stop(t *testing.T) {
	t.Helper()
	if p.cmd.Process.Signal(os.Interrupt) != nil {
		p.kill()
		return
	}
	select {
	case <-p.exited:
	case <-time.After(patience):
		// A Go program answers SIGABRT with its stacks.
		before := len(p.log.String())
		_ = p.cmd.Process.Signal(syscall.SIGABRT)
		select {
		case <-p.exited:
		case <-time.After(patience):
			p.kill()
		}
		t.Errorf("%s did not exit when interrupted:\n%.100000s", p.cmd.Path, p.log.String()[before:])
	}
}

func (p *child) kill() {
	_ = p.cmd.Process.Kill()
	<-p.exited
}

// caddyCommand prepares a run of the binary that keeps its state under dir.
func caddyCommand(ctx context.Context, dir string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, caddyBinary, args...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(),
		"HOME="+dir, "XDG_CONFIG_HOME="+dir+"/xdg", "XDG_DATA_HOME="+dir+"/xdg",
		"GORACE=atexit_sleep_ms=0", // by default a race build idles for a second as it exits
	)
	return cmd
}

// outcome is how a command ended.
type outcome struct {
	stdout, stderr string
	code           int
}

// runCaddy runs a subcommand in dir to its end.
func runCaddy(t *testing.T, dir, stdin string, args ...string) outcome {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := caddyCommand(ctx, dir, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &stdout, &stderr
	dieWithParent(cmd)
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		t.Fatalf("caddy %s: %v\n%s", strings.Join(args, " "), err, &stderr)
	}
	checkLog(t, stderr.String())
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// checkLog fails the test if the log shows a data race or a crash.
func checkLog(t *testing.T, log string) {
	t.Helper()
	for _, sign := range []string{"WARNING: DATA RACE", "panic: ", "panic serving", "fatal error: ", "runtime error: "} {
		if at := strings.Index(log, sign); at >= 0 {
			t.Errorf("Caddy's log has %q:\n%.8000s", sign, log[at:])
			return
		}
	}
}
