// Package cluster shares purges among the nodes of a fleet through Redis.
//
// Each node applies a purge to its own table and appends it to a log in Redis.
// Every node follows that log, holds an expiring lease, and confirms how far it
// has got, so that a purge can wait for all live nodes. Serving a response
// never involves Redis. docs/cluster.md has the guarantees, and
// docs/internals/cluster-protocol.md the data format.
package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

// Node is one member of a fleet. It is the purge.Purger of its table.
//
// A Node is starting until its first exchange with Redis has ended, and trusts no
// entry. It is then up to date while it has applied the log and holds a lease, and
// behind or disconnected otherwise. The goroutine that follows the log moves it
// between those states, and StoresChanged can set it back in the log. After Close
// it trusts nothing for good. Its methods are safe for concurrent use.
type Node struct {
	table    *purge.Table
	opts     Options
	limits   limits
	log      *sharedLog
	report   *reporter
	handover *handover
	outbox   *outbox
	trust    trust

	stop    context.CancelFunc
	workers sync.WaitGroup
	closing sync.Once

	sent, received, resets atomic.Uint64

	// renewing keeps a renewal from reaching Redis after the lease was given up.
	renewing sync.Mutex

	readingOlder singleflight.Group

	// saving is held while files are written, and is taken before mu.
	saving sync.Mutex
	saved  map[string]position // by directory

	mu      sync.Mutex
	pos     position // of the last record applied; zero when unknown
	lost    string   // why pos is unknown, if that is worth a warning
	grant   *grant   // a renewal that counts once the node has caught up with it
	fleet   fleetState
	recent  recent
	down    string // why Redis is out of reach, or ""
	lag     time.Duration
	heard   time.Time // when the node was last known to be up to date
	stores  []storage.Storage
	waiters map[*waiter]struct{}
}

// Join makes table a member of the fleet that opts names, and returns without
// waiting for Redis. Attach the table's stores first.
//
// A table has one node at a time: Join closes the one that it had, and carries
// on with that node's position and unsent purges.
func Join(table *purge.Table, opts Options) (*Node, error) {
	return join(table, opts, defaultLimits)
}

func join(table *purge.Table, opts Options, lim limits) (*Node, error) {
	server, tlsConfig, err := opts.load()
	if err != nil {
		return nil, err
	}
	opts = opts.withDefaults()

	shared := handoverOf(table)
	shared.joining.Lock()
	defer shared.joining.Unlock()
	if previous := shared.node.Load(); previous != nil {
		_ = previous.Close() // It has logged its errors, and the new node saves the same files.
	}

	n := &Node{
		table: table, opts: opts, limits: lim, handover: shared, outbox: shared.outbox,
		report:  newReporter(opts.Logger, server.secrets()),
		saved:   map[string]position{},
		waiters: map[*waiter]struct{}{},
		heard:   time.Now(),
	}
	n.report.takeLibraryLog()
	n.log = newSharedLog(server.locator(tlsConfig, lim.timeout), rand.Text(), opts, lim)
	n.trust.start(opts.Bypass, table.Advance())
	n.resume(shared.lastPosition.Load())
	shared.node.Store(n)

	ctx, stop := context.WithCancel(context.Background())
	n.stop = stop
	n.workers.Go(func() { n.follow(ctx) })
	n.workers.Go(func() { n.send(ctx) })
	n.workers.Go(func() { n.saveRegularly(ctx) })
	return n, nil
}

// Trusts reports whether the table has every purge that could cover a response
// fetched at that generation. Ask it before checking the response against the
// table: the other order can miss a purge that arrives between the two.
func (n *Node) Trusts(generation uint64) bool { return n.trust.covers(generation) }

// Close leaves the fleet, so that no purge waits for this node, which trusts
// nothing from then on. Call it before the table's stores are detached. An
// error means that the node's files could not be written.
func (n *Node) Close() error {
	var err error
	n.closing.Do(func() {
		n.mu.Lock()
		n.trust.end()
		n.mu.Unlock()

		n.drain()
		n.stop()
		n.leave()
		n.log.servers.close() // Interrupts the blocking read.
		n.workers.Wait()

		n.mu.Lock()
		n.down = pendingClosed
		n.abandonWaiters(pendingClosed)
		last := n.pos
		n.mu.Unlock()

		err = errors.Join(n.saveOutbox(), n.savePosition())
		n.handover.lastPosition.Store(&last)
		n.handover.node.CompareAndSwap(n, nil)
	})
	return err
}

// leave gives up the lease. If that fails, the lease runs out by itself.
func (n *Node) leave() {
	n.mu.Lock()
	reachable := n.down == ""
	n.mu.Unlock()
	if !reachable {
		return
	}
	n.renewing.Lock()
	defer n.renewing.Unlock()
	ctx, cancel := context.WithTimeout(context.Background(), 2*n.limits.renewal())
	defer cancel()
	if err := n.log.leave(ctx); err != nil {
		n.report.fault("could not give up the lease; purges wait for this node until it runs out", err)
	}
}

// pause waits for d and reports whether to carry on.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

var _ purge.Purger = (*Node)(nil)
