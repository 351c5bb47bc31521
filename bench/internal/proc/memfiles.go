package proc

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// MemoryFiles returns the bytes in the process's memory files, which are not counted as resident.
func (p *Process) MemoryFiles() (total int64) {
	open, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", p.cmd.Process.Pid))
	var seen []os.FileInfo
	for _, path := range open {
		if target, _ := os.Readlink(path); !strings.HasPrefix(target, "/memfd:") {
			continue
		}
		info, err := os.Stat(path)
		if err == nil && !slices.ContainsFunc(seen, func(other os.FileInfo) bool { return os.SameFile(info, other) }) {
			seen, total = append(seen, info), total+info.Size()
		}
	}
	return total
}
