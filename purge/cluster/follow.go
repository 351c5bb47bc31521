package cluster

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/respcache/respcache/purge"
)

// recount is how often a node with waiting purges renews. Confirmations are
// pushed, but nobody announces that a lease has run out.
const recount = 100 * time.Millisecond

// maxFailedReads is when a node that can renew but not read lets its lease run
// out, so that the fleet stops waiting for it.
const maxFailedReads = 3

// grant is a renewed lease. Purges up to seq may have been acknowledged without
// this node, so it counts only once they are applied.
type grant struct {
	seq   int64
	until time.Time
}

// follower is the state of the goroutine that keeps a node up to date.
type follower struct {
	*Node
	renewed time.Time // when the last renewal was sent
	counted time.Time // when the progress of all nodes was last asked for
	oldest  int64     // when the first unconfirmed record was appended, or 0

	batch       int // how many records to ask for
	failedReads int // in a row
}

func (n *Node) follow(ctx context.Context) {
	f := follower{Node: n, counted: time.Now(), batch: 1}
	for ctx.Err() == nil {
		current, err := true, error(nil)
		if f.failedReads < maxFailedReads {
			current, err = f.renew(ctx)
		}
		if current {
			err = f.read(ctx)
		}
		if err != nil && ctx.Err() == nil {
			n.disconnected(err)
			pause(ctx, n.limits.retry())
		}
	}
}

// renew renews the lease and confirms the node's position. It reports false if
// that position has changed meanwhile.
func (f *follower) renew(ctx context.Context) (bool, error) {
	f.renewing.Lock()
	defer f.renewing.Unlock()
	if err := ctx.Err(); err != nil {
		return false, err
	}
	f.mu.Lock()
	at := f.pos
	count := len(f.waiters) > 0 && time.Since(f.counted) >= recount/2
	f.mu.Unlock()

	// The lease is measured from before the request, so it ends here first
	// however long the request, the reply or this process is held up.
	f.renewed = time.Now()
	fleet, err := f.log.renew(ctx, at, count)
	if err != nil {
		return false, err
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if count {
		f.counted = f.renewed
	} else if fleet.tip.term == f.fleet.tip.term {
		fleet.progress = f.fleet.progress
	}
	f.fleet, f.lag = fleet, 0
	if f.oldest != 0 {
		f.lag, f.oldest = time.Duration(max(0, fleet.millis-f.oldest))*time.Millisecond, 0
	}
	if f.failedReads == 0 {
		f.reconnected()
	}
	if f.pos != at {
		return false, nil
	}
	current := f.reconcile(fleet.tip)
	if f.grant == nil || fleet.tip.seq <= f.pos.seq || time.Now().After(f.grant.until) {
		f.grant = &grant{seq: fleet.tip.seq, until: f.renewed.Add(f.limits.localLease())}
	}
	f.redeemGrant()
	f.confirm(fleet.mark)
	return current, nil
}

// reconcile reports whether the log still continues from the node's position.
// If not, it invalidates everything and moves to the tip.
func (n *Node) reconcile(tip position) bool {
	switch {
	case !n.pos.known():
	case n.pos.epoch != tip.epoch:
		n.lose("Redis has lost purges, or is not the Redis that this node last used")
	case n.pos.term == tip.term:
		return true
	case n.trust.leased():
		// Under an unbroken lease no purge was acknowledged without this node,
		// and the renewal has found the node's last record in the log.
		n.pos.term, n.grant = tip.term, nil
		n.outbox.resend()
		return true
	default:
		n.lose("Redis restarted or failed over while this node held no lease, and may have lost purges")
	}
	n.table.Apply(purge.Request{All: true})
	if n.lost != "" {
		n.resets.Add(1)
		n.report.warn("invalidated the whole cache, because purges may have been missed", zap.String("cause", n.lost))
	}
	n.pos, n.lost = tip, ""
	n.outbox.resend()
	return false
}

// lose gives up the position. The next renewal invalidates everything, and
// until then nothing fetched so far is trusted.
func (n *Node) lose(cause string) {
	n.rewind(position{})
	n.lost = cause
	for w := range n.waiters {
		if w.seq != 0 {
			n.release(w, pendingLost)
		}
	}
}

func (n *Node) rewind(to position) {
	n.trust.distrustBefore(n.table.Advance())
	n.pos, n.grant = to, nil
}

func (n *Node) redeemGrant() {
	if n.grant == nil || n.pos.seq < n.grant.seq {
		return
	}
	n.trust.caughtUp(n.grant.until)
	n.grant, n.heard = nil, time.Now()
	if n.outbox.size() > 0 {
		n.outbox.wake()
	}
}

// read follows the log until there is something to confirm or a renewal is due.
func (f *follower) read(ctx context.Context) error {
	for {
		f.mu.Lock()
		at, behind := f.pos, f.pos.seq < f.fleet.tip.seq
		interval, afterMark := f.limits.renewal(), ""
		if len(f.waiters) > 0 {
			interval, afterMark = min(interval, recount), f.fleet.mark.id
		}
		f.mu.Unlock()
		if !at.known() {
			f.failedReads = 0
			return nil
		}

		records, latest, err := f.fetch(ctx, at.id, afterMark, interval-time.Since(f.renewed))
		if err != nil {
			return err
		}
		if len(records) > 0 {
			f.oldest = records[0].millis
			f.applyAll(ctx, at, records)
			return nil // The renewal confirms them, and fetches the latest mark.
		}

		f.mu.Lock()
		if behind && f.pos == at {
			f.lose(causeGap) // The records up to the tip are gone.
		}
		if latest != nil {
			f.fleet.mark.id = latest.id
			f.confirm(*latest)
		}
		f.mu.Unlock()
		if latest == nil || time.Since(f.renewed) >= interval {
			return nil
		}
	}
}

// fetch reads once. Records can be large and the link slow, so the batch grows
// only while full ones arrive quickly, and starts again from one after a failure.
func (f *follower) fetch(ctx context.Context, afterRecord, afterMark string, block time.Duration) ([]record, *mark, error) {
	if f.failedReads > 0 {
		block = 0 // Purges get 202 until a read has succeeded.
	}
	start := time.Now()
	records, latest, err := f.log.read(ctx, afterRecord, afterMark, f.batch, block)
	if err != nil {
		f.batch = 1
		f.failedReads++
		return nil, nil, err
	}
	if len(records) == f.batch && time.Since(start) < f.limits.timeout/4 {
		f.batch = min(2*f.batch, readCount)
	}
	if f.failedReads > 0 {
		f.failedReads = 0
		f.mu.Lock()
		f.reconnected()
		f.mu.Unlock()
	}
	return records, latest, nil
}

func (n *Node) reconnected() {
	if n.down != "" {
		n.down = ""
		n.outbox.wake()
		n.report.sparingly(zap.InfoLevel, "reached Redis again")
	}
}

func (n *Node) disconnected(err error) {
	text := n.report.fault("cannot use Redis; purges stay on this node until it is back", err)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.down = pendingDown + text
	n.trust.unreachable()
	n.abandonWaiters(n.down)
}
