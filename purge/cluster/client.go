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

// client connects on first use. It does not retry, because the node has to
// know of each failure.
func (e *endpoint) client(config *tls.Config, timeout time.Duration) redis.UniversalClient {
	opts := &redis.UniversalOptions{
		Addrs: e.addrs, DB: e.db, MasterName: e.primary, TLSConfig: config,
		Username: e.username, Password: e.password,
		SentinelUsername: e.sentinelUsername, SentinelPassword: e.sentinelPassword,
		Protocol: 2, DisableIdentity: true,
		PoolSize: 4, MaxRetries: -1, DialerRetries: 1,
		DialTimeout: timeout, ReadTimeout: timeout, WriteTimeout: timeout, ContextTimeoutEnabled: true,
	}
	switch e.topology {
	case sentinel:
		return redis.NewFailoverClient(opts.Failover())
	case sharded:
		cluster := opts.Cluster()
		cluster.DisableRoutingPolicies = true // All keys are in one slot.
		return redis.NewClusterClient(cluster)
	default:
		return redis.NewClient(opts.Simple())
	}
}
