package cluster

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/respcache/respcache/storage"
)

// saveInterval bounds how much of the log a node replays after a crash.
const saveInterval = time.Second

func (n *Node) saveRegularly(ctx context.Context) {
	for pause(ctx, saveInterval) {
		// Both report their errors, and the next round tries again.
		_ = n.saveOutbox()
		_ = n.savePosition()
	}
}

// dirs lists the disk stores whose files the node has read and that are still attached.
func (n *Node) dirs() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	var dirs []string
	for _, store := range n.table.Stores() {
		if durable, ok := store.(storage.Durable); ok && slices.Contains(n.stores, store) {
			dirs = append(dirs, durable.Dir())
		}
	}
	return dirs
}

func (n *Node) savePosition() error {
	n.saving.Lock()
	defer n.saving.Unlock()
	n.mu.Lock()
	at := n.pos
	n.mu.Unlock()
	stale := func(dir string) bool { return n.saved[dir] != at }
	if !at.known() || !slices.ContainsFunc(n.dirs(), stale) {
		return nil
	}
	// A position vouches that the store's journal has every purge before it,
	// which holds for the stores that are still attached after the flush.
	err := n.table.Flush()
	if err == nil {
		for _, dir := range n.dirs() {
			if failure := replaceFile(filepath.Join(dir, positionFile), encodePosition(at)); failure != nil {
				err = errors.Join(err, failure)
			} else {
				n.saved[dir] = at
			}
		}
	}
	if err != nil {
		n.report.fault("could not save the position in the log; a restart will invalidate more than it has to", err)
	}
	return err
}

func (n *Node) saveOutbox() error {
	err := n.outbox.files.save(n.outbox, n.dirs())
	if err != nil {
		err = fmt.Errorf("saving the purges that wait for Redis: %w", err)
		n.report.fault("could not save the outbox; a restart would keep its purges from the other nodes", err)
	}
	return err
}

// outboxFiles keeps copies of the outbox on disk.
type outboxFiles struct {
	mu   sync.Mutex
	held map[string]span // by directory
}

// span is a run of purge numbers. An empty outbox has the zero span.
type span struct {
	first uint64
	count int
}

// save brings the copies up to date. Callers that queue behind one write share the next.
func (f *outboxFiles) save(o *outbox, dirs []string) error {
	if len(dirs) == 0 {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	lines, first := o.contents()
	var want span
	if len(lines) > 0 {
		want = span{first, len(lines)}
	}
	held := make(map[string]span, len(dirs))
	var failures error
	for _, dir := range dirs {
		path := filepath.Join(dir, outboxFile)
		var err error
		switch have, known := f.held[dir]; {
		case known && have == want:
		case want.count == 0:
			if err = os.Remove(path); errors.Is(err, fs.ErrNotExist) {
				err = nil
			}
		case have.first == want.first && writeFile(path, os.O_APPEND, encodeFile("", lines[have.count:]...)) == nil:
		default:
			err = replaceFile(path, encodeFile(outboxHeader, lines...))
		}
		if err == nil {
			held[dir] = want
		}
		failures = errors.Join(failures, err)
	}
	f.held = held
	return failures
}

// forget makes the next save rewrite the copy in dir.
func (f *outboxFiles) forget(dir string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.held, dir)
}
