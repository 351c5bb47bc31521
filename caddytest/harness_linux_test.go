package caddytest

import (
	"bufio"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// dieWithParent keeps a test binary that times out from leaving servers behind.
func dieWithParent(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}

// listenedTwice reports whether two sockets listen on any of the loopback ports.
func listenedTwice(ports ...string) bool {
	table, err := os.Open("/proc/net/tcp")
	if err != nil {
		return false
	}
	defer table.Close()
	seen := map[string]bool{}
	for rows := bufio.NewScanner(table); rows.Scan(); {
		const address, state, listening = 1, 3, "0A"
		row := strings.Fields(rows.Text())
		_, hex, _ := strings.Cut(row[address], ":")
		port, _ := strconv.ParseInt(hex, 16, 32)
		if row[state] != listening || !slices.Contains(ports, strconv.Itoa(int(port))) {
			continue
		}
		if seen[row[address]] {
			return true
		}
		seen[row[address]] = true
	}
	return false
}
