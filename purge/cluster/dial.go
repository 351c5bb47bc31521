package cluster

import (
	"time"

	"github.com/redis/go-redis/v9"
)

// Dial returns a client for data other than the log, on the Redis that url
// names. It connects on first use and does not retry. Unlike a node, it may go
// on using a replaced primary for a moment.
func Dial(url string, timeout time.Duration) (redis.UniversalClient, error) {
	e, config, err := Options{URL: url}.load()
	if err != nil {
		return nil, err
	}
	opts := e.clientOptions(config, timeout)
	opts.PoolSize = 16
	switch e.topology {
	case sentinel:
		opts.MasterName, opts.SentinelUsername, opts.SentinelPassword = e.primary, e.sentinelUsername, e.sentinelPassword
		return redis.NewFailoverClient(opts.Failover()), nil
	case sharded:
		cluster := opts.Cluster()
		cluster.DisableRoutingPolicies = true // Each command stays in one slot.
		return redis.NewClusterClient(cluster), nil
	default:
		return redis.NewClient(opts.Simple()), nil
	}
}
