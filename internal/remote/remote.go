// Package remote is what the cache asks of the place where a fleet shares its
// entries. Package share implements it with Redis.
package remote

import (
	"context"
	"io"
	"time"

	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

// Store holds a fleet's entries. Its failures are misses.
type Store interface {
	// Begin starts the exchange for one fetch, whose Pin has been taken. It uses
	// no network, and returns nil if nothing can be shared at the moment.
	Begin(key storage.Key) Exchange
	// Forget drops a URL's entries, and keeps fetches in flight from adding any.
	Forget(url storage.URLID)
	// Timeout bounds a look-up, without any wait for another node's fetch.
	Timeout() time.Duration
}

// Exchange is one fetch's use of a Store: any calls of Read and Unpurged, and
// then one of Write or Release, which return at once.
type Exchange interface {
	// Read returns entries that it has not returned before, or else tries for the lease.
	Read(ctx context.Context, q Query) Answer
	// Unpurged reports whether covers is false of every purge since the entry's fetch began.
	Unpurged(ctx context.Context, e Entry, covers func(purge.Request) bool) bool
	// Write shares the fetch's entry as that variant, ends the lease and closes body.
	Write(variant string, meta *storage.Meta, body Body)
	// Release ends the lease. unshared tells other nodes not to wait for one another.
	Release(unshared bool)
}

// Body is the body of a stored entry.
type Body interface {
	io.ReaderAt
	io.Closer
}

// Query asks for a request's variants, given a guess at the resource's Vary.
type Query struct {
	Vary     []string
	Variants []string
	// Lease names the lease to take for LeaseTime, if any.
	Lease     string
	LeaseTime time.Duration
}

// Answer is the outcome of a Read.
type Answer struct {
	Next    Step
	Entries []Entry
	Vary    []string
}

// Step is what to do after a Read.
type Step int

// The steps.
const (
	Fetch    Step = iota // ask the origin
	Wait                 // another node is fetching
	Consider             // look at Entries, and read again if none will do
	Revary               // read again with Vary
)

// Entry is a response that some node has stored.
type Entry struct {
	Meta *storage.Meta
	Body []byte
	// Position is where in the purge log that node was before its fetch.
	Position string
}
