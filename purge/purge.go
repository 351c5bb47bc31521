// Package purge invalidates cache entries by generation. A purge is one record
// in a Table, whatever the number of entries that it covers; an entry is
// invalid when a record that covers it is newer than its fetch.
package purge

import "context"

// URL is a URL as purges and entries spell it: the host in lower case ASCII
// with no port, and the path and query with uniform percent-encoding. Use
// ParseURL to make one.
type URL struct {
	Host  string `json:"host"`
	Path  string `json:"path"`
	Query string `json:"query,omitempty"`
}

// Request says what to invalidate. It is applied whole or not at all.
type Request struct {
	URLs []URL `json:"urls,omitempty"`
	// Prefixes end on a path boundary; their query and trailing slash are ignored.
	Prefixes []URL    `json:"prefixes,omitempty"`
	Hosts    []string `json:"hosts,omitempty"`
	// Tags match whole, in any case, on every host.
	Tags []string `json:"tags,omitempty"`
	// Groups are RFC 9875 groups, spelled as in storage.Meta.
	Groups []string `json:"groups,omitempty"`
	All    bool     `json:"all,omitempty"`
	// Soft makes the entries stale instead of removing them.
	Soft bool `json:"soft,omitempty"`
}

// Result says how far a purge has got. It is always in force in this process.
type Result struct {
	Generation uint64
	// Nodes is nil outside a cluster.
	Nodes *Nodes
	// Pending says why some node may not have applied the purge yet. It is
	// empty once every live node has.
	Pending string
}

// Nodes counts the members of a cluster, this one included.
type Nodes struct {
	Live    int `json:"live"`
	Applied int `json:"applied"`
}

// Purger carries purges to every table that must know of them. A Table is the
// Purger of a single process, and package cluster has the one for a fleet.
type Purger interface {
	// Purge invalidates what req selects. An error means that the purge holds
	// in memory but could not be journalled.
	Purge(ctx context.Context, req Request) (Result, error)

	// Trusts reports whether the table is known to have every purge that could
	// cover a response fetched at that generation. It never blocks.
	Trusts(generation uint64) bool
}
