package cluster

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
)

// tlsConfig returns nil for an endpoint without TLS.
func (e *endpoint) tlsConfig() (*tls.Config, error) {
	if !e.tls {
		return nil, nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: e.serverName}
	if e.caFile != "" {
		pem, err := os.ReadFile(e.caFile)
		if err != nil {
			return nil, fmt.Errorf("reading the Redis URL's ca_file: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("the Redis URL's ca_file %q holds no certificate; give a PEM file", e.caFile)
		}
	}
	if e.certFile != "" {
		pair, err := tls.LoadX509KeyPair(e.certFile, e.keyFile)
		if err != nil {
			return nil, fmt.Errorf("reading the Redis URL's cert_file and key_file: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}

// locator connects on first use. It does not retry, because the node has to
// know of each failure.
func (e *endpoint) locator(config *tls.Config, timeout time.Duration) locator {
	opts := e.clientOptions(config, timeout)
	switch e.topology {
	case sentinel:
		watcher := *opts
		watcher.DB, watcher.Username, watcher.Password = 0, e.sentinelUsername, e.sentinelPassword
		return &sentinelGroup{
			name: e.primary, seeds: e.addrs, size: len(e.addrs), timeout: timeout,
			dialSentinel: dialer(&watcher), dialPrimary: dialer(opts),
			sentinels: map[string]*redis.Client{},
		}
	case sharded:
		cluster := opts.Cluster()
		cluster.DisableRoutingPolicies = true // All keys are in one slot.
		return direct{primary{client: redis.NewClusterClient(cluster)}}
	default:
		return direct{primary{client: redis.NewClient(opts.Simple())}}
	}
}

// dialer makes clients with those options for any one address.
func dialer(opts *redis.UniversalOptions) func(addr string) *redis.Client {
	return func(addr string) *redis.Client {
		simple := opts.Simple()
		simple.Addr = addr
		return redis.NewClient(simple)
	}
}

func (e *endpoint) clientOptions(config *tls.Config, timeout time.Duration) *redis.UniversalOptions {
	return &redis.UniversalOptions{
		Addrs: e.addrs, DB: e.db, TLSConfig: config,
		Username: e.username, Password: e.password,
		Protocol: 2, DisableIdentity: true,
		PoolSize: 4, MaxRetries: -1, DialerRetries: 1,
		DialTimeout: timeout, ReadTimeout: timeout, WriteTimeout: timeout, ContextTimeoutEnabled: true,
	}
}
