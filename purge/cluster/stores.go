package cluster

import (
	"errors"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/respcache/respcache/storage"
)

// StoresChanged tells the node that its table has gained or lost a store. Call
// it before a new store serves, and before a detached one is closed.
func (n *Node) StoresChanged() {
	n.saving.Lock()
	n.mu.Lock()
	n.adopt(&n.pos, false)
	n.mu.Unlock()
	n.saving.Unlock()
	_ = n.saveOutbox() // It reports its error, and is tried again.
}

// resume finds the position to start from. left is where the table's previous
// node stopped, if it had one.
func (n *Node) resume(left *position) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if left != nil {
		n.pos = *left
	}
	n.adopt(left, left != nil)
}

// adopt reads the files of the stores that the node does not know yet, and goes
// back in the log as far as their entries need. from is the position of the
// table's other entries, or nil if there are none; followed says that it also
// stands for all that this process has stored.
func (n *Node) adopt(from *position, followed bool) {
	attached := n.table.Stores()
	var rewound bool
	for _, store := range attached {
		if slices.Contains(n.stores, store) {
			continue
		}
		needs, old := n.readStore(store, followed)
		if !old {
			continue
		}
		if from != nil {
			needs = earlier(*from, needs)
		}
		from, rewound = &needs, true
	}
	n.stores = slices.Clone(attached)
	if !rewound {
		return
	}
	if from.known() {
		n.rewind(*from)
	} else {
		n.lose("a store holds entries, but no record of which of this fleet's purges it has seen")
	}
	// The node skips its own purges when they come back from the log, and these
	// were applied before the store was there.
	lines, _ := n.outbox.contents()
	for _, line := range lines {
		if req, err := decodePurge(line); err == nil {
			n.table.Apply(req)
		}
	}
}

// readStore reports whether the store may hold entries that have missed purges,
// and if so the position up to which they have not.
func (n *Node) readStore(store storage.Storage, followed bool) (position, bool) {
	filled := !followed && store.Stats().Entries > 0
	durable, ok := store.(storage.Durable)
	if !ok {
		return position{}, filled
	}
	dir := durable.Dir()
	delete(n.saved, dir)
	n.recoverOutbox(dir)
	at, err := readFile(filepath.Join(dir, positionFile), decodePosition)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		n.report.fault("could not read the position in the log", err)
	}
	return at, filled || durable.Inherited()
}

// recoverOutbox queues the purges that an earlier run could not send.
func (n *Node) recoverOutbox(dir string) {
	n.outbox.files.forget(dir)
	lines, err := readFile(filepath.Join(dir, outboxFile), decodeOutbox)
	if errors.Is(err, fs.ErrNotExist) {
		return
	}
	if err != nil {
		n.report.fault("could not read the outbox; all nodes will invalidate everything instead", err)
		lines = []string{flushAll}
	}
	// Every store has a copy.
	queued := map[string]bool{}
	present, _ := n.outbox.contents()
	for _, line := range present {
		queued[line] = true
	}
	for _, line := range lines {
		if !queued[line] {
			queued[line] = true
			n.enqueue(line)
			if req, err := decodePurge(line); err == nil {
				n.table.Apply(req)
			}
		}
	}
}
