package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/respcache/respcache/purge"
)

// Why a purge may not have reached every node.
const (
	pendingDown     = "Redis is unavailable, so the other nodes get the purge when it is back: "
	pendingQueued   = "the purge is queued for Redis, and the other nodes get it from there"
	pendingLost     = "this node lost its place in Redis before the others confirmed; those that missed the purge invalidate everything"
	pendingSettling = "Redis has only just started or failed over, and does not know every node yet"
	pendingClosed   = "this node has left the cluster; the purge is passed on when it joins again"
)

// waiter is a call of Purge that waits for the fleet: first for its purge to appear
// in the log, then for every live node to apply it. The wait ends confirmed, or with
// pending set to the reason why not. Node.mu guards it.
type waiter struct {
	number uint64 // in the outbox
	seq    int64  // of its record, or 0 until the node has seen that in the log
	done   chan struct{}

	nodes   purge.Nodes
	pending string
}

// Purge applies req to this node's table, sends it to the fleet, and waits until
// every live node has applied it, Options.Wait has passed or ctx is done. In the
// last two cases Result.Pending says why, and the purge still spreads. An error
// means that it could not be written to a disk store.
func (n *Node) Purge(ctx context.Context, req purge.Request) (purge.Result, error) {
	n.makeRoom(ctx, req)
	timeout := time.NewTimer(n.opts.Wait)
	defer timeout.Stop()
	line := encodePurge(req)
	w := &waiter{done: make(chan struct{})}

	n.mu.Lock()
	generation := n.table.Apply(req)
	w.number = n.enqueue(line)
	n.waiters[w] = struct{}{}
	if n.down != "" {
		n.release(w, n.down)
	}
	n.mu.Unlock()
	n.sent.Add(1)

	err := n.table.Flush()
	select {
	case <-w.done:
	case <-timeout.C:
		n.giveUp(w)
	case <-ctx.Done():
		n.giveUp(w)
	}
	// Only a purge that is answered before Redis has it needs the outbox on disk.
	if w.seq == 0 {
		err = errors.Join(err, n.saveOutbox())
	}
	return purge.Result{Generation: generation, Nodes: &w.nodes, Pending: w.pending}, err
}

// makeRoom heeds only the deadline of ctx: a client that hangs up is no reason
// to fold the table.
func (n *Node) makeRoom(ctx context.Context, req purge.Request) {
	patient := context.WithoutCancel(ctx)
	if deadline, ok := ctx.Deadline(); ok {
		var cancel context.CancelFunc
		patient, cancel = context.WithDeadline(patient, deadline)
		defer cancel()
	}
	n.table.MakeRoom(patient, req)
}

func (n *Node) enqueue(line string) uint64 {
	number, overflowed := n.outbox.add(line)
	if overflowed {
		n.report.warn("too many purges are waiting for Redis; the other nodes will invalidate everything instead")
	}
	return number
}

func (n *Node) giveUp(w *waiter) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if _, waiting := n.waiters[w]; !waiting {
		return
	}
	switch nodes := n.count(w); {
	case w.seq == 0:
		n.release(w, pendingQueued)
	case n.fleet.settling:
		n.release(w, pendingSettling)
	default:
		n.release(w, fmt.Sprintf("%d of %d live nodes confirmed in time; the others apply the purge when they next hear from Redis", nodes.Applied, nodes.Live))
	}
}

// count reports how many nodes have applied a purge. It may be too low, never too high.
func (n *Node) count(w *waiter) purge.Nodes {
	applied := 0
	for _, seq := range n.fleet.progress {
		if w.seq != 0 && seq >= w.seq {
			applied++
		}
	}
	return purge.Nodes{Live: max(1, applied, n.fleet.mark.live), Applied: max(1, applied)}
}

// logged notes that the purges up to that number are in the record seq.
func (n *Node) logged(upto uint64, seq int64) {
	for w := range n.waiters {
		if w.seq == 0 && w.number <= upto {
			w.seq = seq
		}
	}
}

// confirm ends the waits that m covers.
func (n *Node) confirm(m mark) {
	if m.epoch != n.pos.epoch || m.term != n.pos.term {
		return
	}
	for w := range n.waiters {
		if w.seq != 0 && w.seq <= m.seq {
			w.nodes = purge.Nodes{Live: m.live, Applied: m.live}
			delete(n.waiters, w)
			close(w.done)
		}
	}
}

// release ends a wait that the fleet has not confirmed.
func (n *Node) release(w *waiter, pending string) {
	w.nodes, w.pending = n.count(w), pending
	delete(n.waiters, w)
	close(w.done)
}

func (n *Node) abandonWaiters(pending string) {
	for w := range n.waiters {
		n.release(w, pending)
	}
}
