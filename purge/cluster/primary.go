package cluster

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// primary is the server that holds the fleet's keys.
type primary struct {
	client redis.UniversalClient // nil until one has been found
	// configEpoch is the number that the sentinels raise at each failover, or "".
	configEpoch string
}

func (p primary) close() {
	if p.client != nil {
		_ = p.client.Close()
	}
}

// locator keeps track of the primary. Only the follower calls find and check.
type locator interface {
	// current returns the primary that was last found.
	current() primary
	// find returns the primary to use next.
	find(ctx context.Context) (primary, error)
	// check takes the outcome of an exchange, and returns nil if its reply counts.
	check(ctx context.Context, used primary, failure error) error
	// close also interrupts the exchanges in progress.
	close()
}

// direct is a single server or a Redis Cluster, for which one client lasts.
type direct struct{ primary }

func (d direct) current() primary { return d.primary }

func (d direct) find(context.Context) (primary, error) { return d.primary, nil }

func (d direct) check(ctx context.Context, _ primary, failure error) error {
	// The dead primary of a Redis Cluster sends no redirection.
	if cluster, ok := d.client.(*redis.ClusterClient); ok && failure != nil {
		cluster.ReloadState(ctx)
	}
	return failure
}
