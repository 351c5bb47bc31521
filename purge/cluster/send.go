package cluster

import (
	"context"
	"time"
)

// send appends the outbox to the log, one batch at a time. A batch leaves the
// outbox only when the node has read it back, so one that Redis accepted and
// then lost is sent again; and the purges that arrive meanwhile share a record.
func (n *Node) send(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-n.outbox.ready:
		}
		if !n.connected() {
			continue // Catching up wakes the outbox.
		}
		purges, upto := n.outbox.take(n.limits.lease)
		if upto == 0 {
			continue
		}
		if err := n.log.append(ctx, purges, upto); err != nil && ctx.Err() == nil {
			n.report.fault("could not send purges to Redis; trying again", err)
			pause(ctx, n.limits.retry())
			n.outbox.resend()
		}
	}
}

func (n *Node) connected() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.down == "" && n.trust.leased()
}

// drain gives the purges in progress a moment to finish before the node closes.
func (n *Node) drain() {
	for start := time.Now(); time.Since(start) < n.limits.renewal(); time.Sleep(time.Millisecond) {
		n.mu.Lock()
		finished := n.down != "" || len(n.waiters)+n.outbox.size() == 0
		n.mu.Unlock()
		if finished {
			return
		}
	}
}
