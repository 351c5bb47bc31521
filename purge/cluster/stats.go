package cluster

import "time"

// Stats describes a node's part in its fleet.
type Stats struct {
	// Node is the name under which this node holds its lease.
	Node      string `json:"node"`
	Namespace string `json:"namespace"`
	// Connected is true while the node reaches Redis, holds a lease and has caught up.
	Connected bool `json:"connected"`
	// Settling is true while purges wait for nodes that Redis may have forgotten.
	Settling bool `json:"settling"`
	// Live is the number of leases when the node last heard from Redis.
	Live int `json:"live"`
	// Outbox counts the purges that have not reached Redis yet.
	Outbox int `json:"outbox"`
	// Lag is how long the latest purges took from Redis to this node and back,
	// or, when it is not connected, the time since it was last up to date.
	Lag time.Duration `json:"lag_ns"`
	// Sent counts the purges made on this node, and Received those from the log.
	Sent     uint64 `json:"sent"`
	Received uint64 `json:"received"`
	// Resets counts the times that the node invalidated everything out of doubt.
	Resets    uint64 `json:"resets"`
	Errors    uint64 `json:"errors"`
	LastError string `json:"last_error,omitempty"`
}

// Stats reports the node's state without asking Redis.
func (n *Node) Stats() Stats {
	n.mu.Lock()
	defer n.mu.Unlock()
	s := Stats{
		Node: n.log.node, Namespace: n.opts.Namespace,
		Connected: n.down == "" && n.trust.leased(), Settling: n.fleet.settling,
		Live: n.fleet.mark.live, Outbox: n.outbox.size(), Lag: n.lag,
		Sent: n.sent.Load(), Received: n.received.Load(), Resets: n.resets.Load(),
		Errors: n.report.faults.Load(), LastError: n.report.lastFault(),
	}
	if !s.Connected {
		s.Lag = time.Since(n.heard)
	}
	return s
}
