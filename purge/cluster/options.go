package cluster

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"strings"
	"time"

	"go.uber.org/zap"
)

// Options describes a fleet and this node's part in it. Only URL is required.
type Options struct {
	// URL names a Redis or Valkey server, a Sentinel group or a Redis Cluster:
	//
	//	redis://[user:password@]host[:port][/db]
	//	redis+sentinel://[user:password@]host[:port],.../primary[/db]
	//	redis+cluster://[user:password@]host[:port],...
	//
	// With rediss in place of redis, connections use TLS.
	URL string
	// Namespace tells apart the fleets that share a Redis. The default is "respcache".
	Namespace string
	// Retention is how long Redis keeps purges for nodes that are away. The default is 24 hours.
	Retention time.Duration
	// Wait is how long a purge waits for the other nodes. The default is one second.
	Wait time.Duration
	// Bypass makes the node trust nothing while it holds no lease.
	Bypass bool
	// Logger may be nil.
	Logger *zap.Logger
}

const (
	maxNamespace = 128
	// No braces: the namespace stands inside the keys' hash tag.
	namespaceBytes = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._:/-"
)

// Validate checks the options without any I/O. Its errors quote nothing of the URL.
func (o Options) Validate() error {
	if _, err := parseEndpoint(o.URL); err != nil {
		return err
	}
	if len(o.Namespace) > maxNamespace || strings.Trim(o.Namespace, namespaceBytes) != "" {
		return fmt.Errorf("the namespace is %.140q; use up to %d letters, digits and . _ : / -", o.Namespace, maxNamespace)
	}
	if o.Retention < 0 {
		return fmt.Errorf("retention is %v; give a positive duration such as 24h", o.Retention)
	}
	if o.Wait < 0 {
		return fmt.Errorf("wait is %v; give a positive duration such as 1s", o.Wait)
	}
	return nil
}

// Check is Validate, and also reads the TLS files that the URL names. Join can
// fail for no other reason. Check uses no network.
func (o Options) Check() error {
	_, _, err := o.load()
	return err
}

func (o Options) load() (endpoint, *tls.Config, error) {
	if err := o.Validate(); err != nil {
		return endpoint{}, nil, err
	}
	server, _ := parseEndpoint(o.URL) // It has just passed.
	config, err := server.tlsConfig()
	return server, config, err
}

func (o Options) withDefaults() Options {
	o.Namespace = cmp.Or(o.Namespace, "respcache")
	o.Retention = cmp.Or(o.Retention, 24*time.Hour)
	o.Wait = cmp.Or(o.Wait, time.Second)
	o.Logger = cmp.Or(o.Logger, zap.NewNop())
	return o
}

// limits are fixed outside tests.
type limits struct {
	// lease must be the same on all nodes: it is how long each waits for
	// nodes that Redis has forgotten.
	lease time.Duration
	// timeout bounds one exchange with Redis.
	timeout time.Duration
	// logBytes bounds the log in Redis.
	logBytes int
}

var defaultLimits = limits{lease: 3 * time.Second, timeout: 2 * time.Second, logBytes: 64 << 20}

// renewal is the longest time between two renewals of the lease.
func (l limits) renewal() time.Duration { return l.lease / 6 }

// retry is the pause after a failed exchange.
func (l limits) retry() time.Duration { return l.lease / 15 }

// localLease is shorter than the lease in Redis, whose clock may run fast.
func (l limits) localLease() time.Duration { return l.lease - l.lease/10 }
