package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// sentinelGroup finds the primary that a majority of the sentinels name.
//
// During a failover two servers take writes, and each sentinel switches at its
// own time. But any two majorities share a sentinel. So when a majority still
// names a server after it has replied, no node had used its successor by then.
type sentinelGroup struct {
	name                      string
	seeds                     []string // the sentinels in the URL
	timeout                   time.Duration
	dialSentinel, dialPrimary func(addr string) *redis.Client

	// Only the follower, which alone calls find and check, uses these.
	size    int  // of the group when it last agreed
	recheck bool // the primary has failed since then

	mu        sync.Mutex
	sentinels map[string]*redis.Client // by address; nil once closed
	named     choice
	primary   primary
}

// choice is a sentinel's view of the primary.
type choice struct{ addr, configEpoch string }

// vote is one sentinel's answer.
type vote struct {
	choice
	from  string // the address that was asked
	id    string // which tells when two addresses are one sentinel
	peers []string
	err   error
}

func (g *sentinelGroup) current() primary {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.primary
}

func (g *sentinelGroup) find(ctx context.Context) (primary, error) {
	if g.recheck || g.current().client == nil {
		if err := g.refresh(ctx); err != nil {
			return primary{}, err
		}
	}
	return g.current(), nil
}

func (g *sentinelGroup) check(ctx context.Context, used primary, failure error) error {
	if failure != nil {
		g.recheck = true
		return failure
	}
	if err := g.refresh(ctx); err != nil {
		return err
	}
	if g.current() != used {
		return errors.New("the sentinels have replaced the primary")
	}
	return nil
}

// refresh moves to the primary that the majority names now.
func (g *sentinelGroup) refresh(ctx context.Context) error {
	named, err := g.poll(ctx)
	if g.recheck = err != nil; g.recheck {
		return err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.sentinels == nil {
		return redis.ErrClosed
	}
	if named != g.named {
		g.primary.close()
		g.named, g.primary = named, primary{g.dialPrimary(named.addr), named.configEpoch}
	}
	return nil
}

// poll asks all sentinels at once, and those that they know of.
func (g *sentinelGroup) poll(ctx context.Context) (choice, error) {
	ctx, cancel := context.WithTimeout(ctx, g.timeout)
	defer cancel()
	answers, asked := make(chan vote), map[string]bool{}
	ask := func(addrs []string) {
		for _, addr := range addrs {
			if asked[addr] {
				continue
			}
			asked[addr] = true
			go func() {
				select {
				case answers <- g.ask(ctx, addr):
				case <-ctx.Done():
				}
			}()
		}
	}
	ask(g.addrs())

	var votes tally
	// A sentinel that has just started knows no others, so it takes a majority
	// of the earlier size too to stop waiting for the rest.
	for heard := 0; heard < len(asked) && ctx.Err() == nil && !votes.isMajorityOf(max(g.size, votes.size)); heard++ {
		select {
		case v := <-answers:
			votes.add(v)
			ask(v.peers)
		case <-ctx.Done():
		}
	}
	if !votes.isMajorityOf(votes.size) {
		return choice{}, votes.failure(g.name, ctx.Err())
	}
	g.size = votes.size
	g.keepOnly(append(votes.addrs, g.seeds...))
	return votes.leader, nil
}

func (g *sentinelGroup) ask(ctx context.Context, addr string) vote {
	client := g.sentinel(addr)
	if client == nil {
		return vote{err: redis.ErrClosed}
	}
	id := redis.NewStringCmd(ctx, "sentinel", "myid")
	state := redis.NewMapStringStringCmd(ctx, "sentinel", "master", g.name)
	// While a sentinel leads a failover, only this has the new address.
	named := redis.NewStringSliceCmd(ctx, "sentinel", "get-master-addr-by-name", g.name)
	peers := redis.NewMapStringStringSliceCmd(ctx, "sentinel", "sentinels", g.name)
	pipe := client.Pipeline()
	_ = pipe.BatchProcess(ctx, id, state, named, peers) // It only queues them.
	_, err := pipe.Exec(ctx)
	if err == nil && len(named.Val()) != 2 {
		err = errors.New("it names no primary")
	}
	if err != nil {
		return vote{err: fmt.Errorf("sentinel %s: %w", addr, err)}
	}
	v := vote{from: addr, id: id.Val()}
	v.choice = choice{net.JoinHostPort(named.Val()[0], named.Val()[1]), state.Val()["config-epoch"]}
	for _, peer := range peers.Val() {
		v.peers = append(v.peers, net.JoinHostPort(peer["ip"], peer["port"]))
	}
	return v
}

// addrs lists the sentinels in the URL and those that they have named.
func (g *sentinelGroup) addrs() []string {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.AppendSeq(slices.Clone(g.seeds), maps.Keys(g.sentinels))
}

// sentinel returns nil once the group is closed.
func (g *sentinelGroup) sentinel(addr string) *redis.Client {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.sentinels != nil && g.sentinels[addr] == nil {
		g.sentinels[addr] = g.dialSentinel(addr)
	}
	return g.sentinels[addr]
}

func (g *sentinelGroup) keepOnly(addrs []string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for addr, client := range g.sentinels {
		if !slices.Contains(addrs, addr) {
			_ = client.Close()
			delete(g.sentinels, addr)
		}
	}
}

func (g *sentinelGroup) close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, client := range g.sentinels {
		_ = client.Close()
	}
	g.sentinels = nil
	g.primary.close()
}

// tally counts the votes of one poll.
type tally struct {
	votes  []vote // one for each sentinel
	leader choice
	most   int      // the votes for leader
	size   int      // of the largest group that a voter knows
	addrs  []string // of the voters and their peers
	err    error    // the first
}

func (t *tally) add(v vote) {
	if v.err != nil {
		t.err = cmp.Or(t.err, v.err)
		return
	}
	t.addrs = append(append(t.addrs, v.from), v.peers...)
	alike := 1
	for _, other := range t.votes {
		if other.id == v.id {
			return
		}
		if other.choice == v.choice {
			alike++
		}
	}
	t.votes = append(t.votes, v)
	t.size = max(t.size, len(v.peers)+1, len(t.votes))
	if alike > t.most {
		t.leader, t.most = v.choice, alike
	}
}

func (t *tally) isMajorityOf(size int) bool { return t.most > size/2 }

// failure explains a poll without a majority. late is why it stopped waiting, if it did.
func (t *tally) failure(name string, late error) error {
	cause := cmp.Or(t.err, late, errors.New("a failover is under way"))
	if t.size == 0 {
		return fmt.Errorf("no sentinel names the primary %q: %w", name, cause)
	}
	return fmt.Errorf("only %d of %d sentinels name the same primary, and this node must hear it from a majority: %w", t.most, t.size, cause)
}
