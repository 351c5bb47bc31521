// Package storage holds cache entries: the Storage interface, a store in
// memory and a store on disk. A store knows nothing of HTTP rules or purges.
package storage

import (
	"errors"
	"io"
	"time"
)

var (
	// ErrNotFound reports that a store has no such entry.
	ErrNotFound = errors.New("no such entry")
	// ErrNoRoom reports that a body does not fit under the store's size limit.
	ErrNoRoom = errors.New("the body does not fit in the store; raise max_size")
)

// Storage is a bounded set of entries. Its methods are safe for concurrent
// use, and it may drop any entry at any time.
type Storage interface {
	// Get returns the entry under key and counts that as a use of it. The
	// caller closes the body, which stays whole until then even if the entry
	// is replaced, deleted or evicted.
	Get(key Key) (*Meta, Body, error)

	// Create starts an entry. draft is close to the metadata that Commit will
	// get; its Size is the expected length of the body, or -1.
	Create(draft *Meta) (Writer, error)

	// Update replaces the metadata of the entry that has meta's Key and ID and
	// leaves its body alone. It returns ErrNotFound, and changes nothing, if
	// that entry is gone or has a greater Generation than meta.
	Update(meta *Meta) error

	// Delete removes the entry under key if it has that ID, or whatever its ID
	// when id is 0. A missing entry is no error. Even after an error, Get no
	// longer returns the entry.
	Delete(key Key, id uint64) error

	// Keys lists the entries of one URL, in time proportional to their number.
	Keys(url URLID) ([]Key, error)

	// Walk calls visit for each entry whose key is greater than after, in
	// ascending order, until visit returns false. It counts as no use, and
	// visit may call the store. Walk returns nil only if it missed no entry
	// that was stored throughout, so a store that can't read one must either
	// drop it for good or return an error.
	Walk(after Key, visit func(*Meta) bool) error

	// DropExpired removes the entries whose Discard time is not after now.
	DropExpired(now time.Time)

	// Stats reports the store's use.
	Stats() Stats
}

// Durable is a store whose entries outlive the process. Its purges are
// journalled in its directory.
type Durable interface {
	Storage

	// Dir names a directory that the store owns. Files in it whose names start
	// with "purge" belong to package purge.
	Dir() string

	// Inherited reports whether the store may have held entries when it was opened.
	Inherited() bool

	// Clear drops every entry, in constant time and for good. Even after an
	// error, this process serves none of them.
	Clear() error

	// Sync returns once earlier deletes and updates would survive a power cut.
	Sync() error
}

// Body is the content of an entry. Close is called exactly once for each Get.
type Body interface {
	io.ReaderAt
	io.Closer

	// Send writes n bytes from offset off to w. direct says that w is a plain
	// socket behind io.ReaderFrom, so that handing it a file avoids a copy.
	Send(w io.Writer, off, n int64, direct bool) error
}

// Writer receives the body of a new entry, on one goroutine at a time. It ends
// in exactly one call of Commit or Abort.
type Writer interface {
	// Write appends to the body. After an error the bytes counted so far stay
	// readable, and only Abort may follow.
	io.Writer

	// Tail returns a view of the bytes written so far, and is called at most
	// once, before the first Write. The view is safe to read from many
	// goroutines during writes, and stays valid after Commit or Abort until it
	// is closed. Readers ask only for bytes that Write has counted.
	Tail() Tail

	// Commit publishes the entry under meta.Key, replacing any other.
	// meta.Size is the number of bytes written.
	Commit(meta *Meta) error

	// Abort discards the entry.
	Abort()
}

// Tail reads a body while it is being written.
type Tail interface {
	io.ReaderAt
	io.Closer
}

// Stats describes the use of one store.
type Stats struct {
	Entries   int64  `json:"entries"`
	Bytes     int64  `json:"bytes"`
	MaxBytes  int64  `json:"max_bytes"`
	Evictions uint64 `json:"evictions"`
	// Errors counts faults that the store met in the background.
	Errors uint64 `json:"errors"`
	// Scanning is true while Entries and Bytes still lack entries of an earlier run.
	Scanning bool `json:"scanning,omitempty"`
}
