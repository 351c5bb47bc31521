// Package proc starts the servers of a benchmark on loopback and reads what
// they use from Linux's /proc.
package proc

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// Process is a running server.
type Process struct {
	cmd    *exec.Cmd
	exited chan struct{}
}

// FreeAddress returns a loopback address on which nothing listens.
func FreeAddress(ctx context.Context) (string, error) {
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}

// Command is exec.CommandContext on the given CPUs, or on any if cpus is empty.
func Command(ctx context.Context, cpus string, argv ...string) *exec.Cmd {
	if cpus != "" {
		argv = append([]string{"taskset", "-c", cpus}, argv...)
	}
	return exec.CommandContext(ctx, argv[0], argv[1:]...)
}

// Start runs a server with dir as its home, and waits until addr takes connections.
func Start(ctx context.Context, dir, cpus, addr string, argv ...string) (*Process, error) {
	log, err := os.CreateTemp(dir, "*.log")
	if err != nil {
		return nil, err
	}
	defer log.Close()
	p := &Process{cmd: Command(context.WithoutCancel(ctx), cpus, argv...), exited: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr = log, log
	p.cmd.Env = append(os.Environ(), "XDG_DATA_HOME="+dir, "XDG_CONFIG_HOME="+dir)
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = p.cmd.Wait() // the log says why
		close(p.exited)
	}()
	for timeout := time.After(time.Minute); ; {
		if conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr); err == nil {
			return p, conn.Close()
		}
		select {
		case <-time.After(5 * time.Millisecond):
			continue
		case <-p.exited:
		case <-timeout:
		case <-ctx.Done():
		}
		p.Stop()
		output, _ := os.ReadFile(log.Name())
		return nil, fmt.Errorf("%s did not come up on %s:\n%s", argv[0], addr, output)
	}
}

// Caddy is a running Caddy.
type Caddy struct {
	*Process
	// Admin is the URL of its admin endpoint, and Caddyfile its whole config.
	Admin, Caddyfile string
}

// StartCaddy runs binary with the given global options and site blocks, one of which listens on addr.
func StartCaddy(ctx context.Context, binary, dir, cpus, addr, global, sites string) (*Caddy, error) {
	admin, err := FreeAddress(ctx)
	if err != nil {
		return nil, err
	}
	config := fmt.Sprintf("{\nadmin %s\ndefault_bind 127.0.0.1\nauto_https disable_redirects\nskip_install_trust\n"+
		"persist_config off\ngrace_period 1s\n%s\n}\n%s\n", admin, global, sites)
	path := filepath.Join(dir, "Caddyfile")
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		return nil, err
	}
	p, err := Start(ctx, dir, cpus, addr, binary, "run", "--config", path)
	if err != nil {
		return nil, err
	}
	return &Caddy{p, "http://" + admin, config}, nil
}

// Stop asks the process to end, and kills it if it does not.
func (p *Process) Stop() {
	_ = p.cmd.Process.Signal(os.Interrupt) // it may have ended already
	select {
	case <-p.exited:
	case <-time.After(15 * time.Second):
		_ = p.cmd.Process.Kill()
		<-p.exited
	}
}

// CPU returns the time that the process and its live descendants have run.
func (p *Process) CPU() time.Duration { return cpu(strconv.Itoa(p.cmd.Process.Pid)) }

func cpu(pid string) (total time.Duration) {
	const tick = 10 * time.Millisecond
	stat := read("/proc/" + pid + "/stat")
	if fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:]); len(fields) > 12 {
		for _, field := range fields[11:13] { // utime and stime
			ticks, _ := strconv.Atoi(field)
			total += time.Duration(ticks) * tick
		}
	}
	for child := range strings.FieldsSeq(read("/proc/" + pid + "/task/" + pid + "/children")) {
		total += cpu(child)
	}
	return total
}

// PeakMemory returns the most bytes that the process has had resident.
func (p *Process) PeakMemory() int64 {
	_, rest, _ := strings.Cut(read(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid)), "VmHWM:")
	var kib int64
	_, _ = fmt.Sscan(rest, &kib) // 0 once the process has gone
	return kib << 10
}

// Descriptors returns how many files the process has open.
func (p *Process) Descriptors() int {
	open, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", p.cmd.Process.Pid))
	return len(open)
}

func read(path string) string {
	text, _ := os.ReadFile(path) // under /proc; empty once the process has gone
	return string(text)
}
