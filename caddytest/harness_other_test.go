//go:build !linux

package caddytest

import "os/exec"

// dieWithParent needs a parent-death signal, which only Linux has.
func dieWithParent(*exec.Cmd) {}

// listenedTwice needs the table of sockets that Linux has in /proc.
func listenedTwice(...string) bool { return false }
