package cluster

import (
	"context"
	"time"

	"github.com/respcache/respcache/purge"
)

const causeGap = "the log in Redis no longer continues from this node's position"

// applyAll applies the records that follow at, until one does not fit there.
func (f *follower) applyAll(ctx context.Context, at position, records []record) {
	for _, r := range records {
		requests, err := r.purges()
		if err != nil {
			requests = []purge.Request{{All: true}}
			f.resets.Add(1)
			f.report.fault("invalidating the whole cache, because a record in Redis is unreadable", err)
		}
		if r.node != f.log.node {
			f.awaitRoom(ctx, merge(requests))
		}
		if ctx.Err() != nil {
			return // The node is closing. The next run applies these records.
		}
		var ok bool
		if at, ok = f.apply(at, r, requests); !ok {
			return
		}
	}
}

// awaitRoom waits for a sweep as a local purge does. It goes on renewing, so
// that the fleet still counts this node as one that has yet to confirm.
func (f *follower) awaitRoom(ctx context.Context, req purge.Request) {
	made := make(chan struct{})
	go func() {
		defer close(made)
		f.table.MakeRoom(ctx, req)
	}()
	for {
		select {
		case <-made:
			return
		case <-time.After(f.limits.renewal()):
			if _, err := f.renew(ctx); err != nil && ctx.Err() == nil {
				f.disconnected(err)
			}
		}
	}
}

// merge joins the requests' selectors, to ask whether the table has room for them all.
func merge(requests []purge.Request) purge.Request {
	var all purge.Request
	for _, req := range requests {
		all.URLs = append(all.URLs, req.URLs...)
		all.Prefixes = append(all.Prefixes, req.Prefixes...)
		all.Hosts = append(all.Hosts, req.Hosts...)
		all.Tags = append(all.Tags, req.Tags...)
		all.Groups = append(all.Groups, req.Groups...)
	}
	return all
}

// apply returns the position after r, or false if r does not follow the node's.
func (n *Node) apply(at position, r record, requests []purge.Request) (position, bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case n.pos != at:
		return at, false
	case r.link == "":
		// No node wrote it, so it has no place in the chain.
	case r.seq == at.seq+1 && r.prev == at.link:
		n.pos.seq, n.pos.link = r.seq, r.link
	default:
		if r.seq <= at.seq+1 {
			// A number is in use again, so records are gone that other nodes may never have seen.
			n.enqueue(flushAll)
		}
		n.lose(causeGap)
		return at, false
	}
	n.pos.id = r.id
	n.recent.add(at, n.pos, r, requests)

	// What was still in the outbox has been applied here already.
	if r.node == n.log.node && n.outbox.remove(r.upto) {
		n.logged(r.upto, r.seq)
	} else {
		for _, req := range requests {
			n.table.Apply(req)
		}
		n.received.Add(uint64(len(requests)))
	}
	n.redeemGrant()
	return n.pos, true
}
