package cluster

import (
	"context"
	"fmt"
	"slices"
	"sort"
	"time"

	"github.com/respcache/respcache/purge"
)

const (
	// maxRecentBytes bounds the records that a node remembers. Each is charged
	// its text and selectorCost for each word of that.
	maxRecentBytes = 8 << 20
	selectorCost   = 128
	// maxUnsentBytes is the longest outbox that Unpurged reads through.
	maxUnsentBytes = 256 << 10
)

// recent is the end of the log, as far back as Unpurged has needed it. Node.mu
// guards it. It holds only while at is the node's position, and its records are
// never changed in place, so a copy can be read without the lock.
type recent struct {
	at      position
	records []pastRecord // oldest first
	bytes   int
	// seq and link name the record before the oldest, and older is where to read on.
	seq         int64
	link, older string
	// complete says that no older record can be had.
	complete bool
}

type pastRecord struct {
	// after and prev name the chain's last record before this one.
	after    int64
	prev     string
	requests []purge.Request
	bytes    int
}

func newPastRecord(after int64, prev string, r record, requests []purge.Request) pastRecord {
	bytes := len(r.body) + 2*selectorCost
	for _, c := range []byte(r.body) {
		if c == ' ' || c == '\n' {
			bytes += selectorCost
		}
	}
	return pastRecord{after, prev, requests, bytes}
}

// add notes the record that took the node from one position to the next.
func (h *recent) add(from, to position, r record, requests []purge.Request) {
	if h.at != from {
		*h = recent{}
		return
	}
	past := newPastRecord(from.seq, from.link, r, requests)
	h.at, h.records, h.bytes = to, append(h.records, past), h.bytes+past.bytes
	for h.bytes > maxRecentBytes {
		h.seq, h.complete = h.records[0].after+1, true
		h.bytes -= h.records[0].bytes
		h.records = h.records[1:]
	}
}

// extend puts older records, given newest first, before those that it has.
func (h *recent) extend(records []record) {
	var older []pastRecord
	h.complete = len(records) < readCount
	for _, r := range records {
		requests, err := r.purges()
		if err != nil {
			requests = []purge.Request{{All: true}}
		}
		past := newPastRecord(h.seq, h.link, r, requests)
		if r.link != "" {
			past.after, past.prev = r.seq-1, r.prev
		}
		if r.link != "" && (r.seq != h.seq || r.link != h.link) || h.bytes+past.bytes > maxRecentBytes {
			h.seq, h.complete = h.seq+1, true // what follows seq is not all known
			break
		}
		older = append(older, past)
		h.seq, h.link, h.older, h.bytes = past.after, past.prev, "("+r.id, h.bytes+past.bytes
	}
	slices.Reverse(older)
	h.records = append(older, h.records...)
}

// clears reports whether seq and link name a record of this log, and no later one is a match.
func (h *recent) clears(seq int64, link string, covers func(purge.Request) bool) bool {
	later := h.records[sort.Search(len(h.records), func(i int) bool { return h.records[i].after >= seq }):]
	if len(later) == 0 {
		return seq == h.at.seq && link == h.at.link
	}
	return later[0].after == seq && later[0].prev == link &&
		!slices.ContainsFunc(later, func(r pastRecord) bool { return slices.ContainsFunc(r.requests, covers) })
}

// Position names the last record of the log that the node has applied, for
// Unpurged on any node. It is empty while the node is not up to date.
func (n *Node) Position() string {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.upToDate() {
		return ""
	}
	return fmt.Sprint(n.pos.epoch, " ", n.pos.term, " ", n.pos.seq, " ", n.pos.link)
}

func (n *Node) upToDate() bool {
	return n.pos.known() && n.down == "" && n.trust.leased() && !n.trust.ended
}

// Unpurged reports whether the node can show that covers is false of every
// purge, hard or soft, that it has applied and that came after a Position. Later
// purges reach the table, so take a Pin first. It may read the log, until ctx is done.
func (n *Node) Unpurged(ctx context.Context, since string, covers func(purge.Request) bool) bool {
	var p position
	if _, err := fmt.Sscan(since, &p.epoch, &p.term, &p.seq, &p.link); err != nil {
		return false
	}
	for {
		h, unsent, ok := n.recentPurges()
		switch {
		case !ok || p.epoch != h.at.epoch || p.term != h.at.term:
			return false
		case p.seq > h.at.seq: // The record is on its way here.
			ok = pause(ctx, time.Millisecond)
		case p.seq <= h.seq && !h.complete:
			ok = n.readOlder(ctx, h.older)
		default:
			return p.seq >= h.seq && h.clears(p.seq, p.link, covers) && !slices.ContainsFunc(unsent, func(line string) bool {
				req, err := decodePurge(line)
				return err != nil || covers(req)
			})
		}
		if !ok {
			return false
		}
	}
}

// recentPurges returns the end of the log, and the node's purges that are not yet in it.
func (n *Node) recentPurges() (h recent, unsent []string, ok bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.upToDate() {
		return h, nil, false
	}
	if n.recent.at != n.pos {
		n.recent = recent{at: n.pos, seq: n.pos.seq, link: n.pos.link, older: n.pos.id}
	}
	unsent, _ = n.outbox.contents()
	bytes := 0
	for _, line := range unsent {
		bytes += len(line)
	}
	return n.recent, unsent, bytes <= maxUnsentBytes
}

// readOlder waits for one batch of records before from, and reports whether to try again.
// All callers share one read, which goes on when they give up.
func (n *Node) readOlder(ctx context.Context, from string) bool {
	done := n.readingOlder.DoChan(from, func() (any, error) {
		reading, cancel := context.WithTimeout(context.WithoutCancel(ctx), n.limits.timeout)
		defer cancel()
		messages, err := n.log.servers.current().client.XRevRangeN(reading, n.log.logKey, from, "-", readCount).Result()
		if err != nil {
			n.report.fault("cannot read older purges, so older shared entries are misses", err)
			return nil, err
		}
		records := make([]record, len(messages))
		for i, message := range messages {
			records[i] = parseRecord(message)
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		if n.recent.older == from && !n.recent.complete {
			n.recent.extend(records)
		}
		return len(records), nil
	})
	select {
	case result := <-done:
		return result.Err == nil
	case <-ctx.Done():
		return false
	}
}
