package storage

import (
	"bytes"
	"sync/atomic"
	"time"
)

// URLID groups the entries of one URL. Its bits are evenly distributed.
type URLID [8]byte

// Key names an entry: 8 bytes of URLID, then 24 that tell the entries of that
// URL apart. The zero Key names no entry.
type Key [32]byte

// URL returns the group that the key belongs to.
func (k Key) URL() URLID { return URLID(k[:8]) }

// Compare orders keys as Walk does.
func (k Key) Compare(other Key) int { return bytes.Compare(k[:], other[:]) }

// Meta is all of an entry but its body. It is immutable once a store has it:
// change a Clone, since other goroutines read the one that a store returned.
// Times are Unix nanoseconds.
type Meta struct {
	Key Key
	// ID tells this body from every other one stored under Key. It is never 0.
	ID   uint64
	Size int64

	// Host, Path and Query spell the URL as purges do.
	Host, Path, Query string
	// ForwardedHost is the host that a trusted proxy was asked for, if it differs.
	ForwardedHost string
	// Tags are lower case.
	Tags []string
	// Groups are RFC 9875 groups, each qualified by its origin.
	Groups []string
	// Generation is the purge generation noted before the fetch began.
	Generation uint64
	// SoftPurged is when a soft purge that a sweep has applied took effect, or 0.
	SoftPurged int64

	Status int
	Header []Field
	// Vary names the request headers that select this variant, and Variant is
	// a digest of their values. Coding stands for Accept-Encoding in it.
	Vary    []string
	Variant [32]byte
	Coding  string
	ETag    string
	// Modified is the Last-Modified time, or 0.
	Modified int64
	// Flags belong to the cache; a store only keeps them.
	Flags uint32

	// Received is when the response, or its latest 304, arrived.
	Received int64
	// Born is when the response's age was zero.
	Born                               int64
	Lifetime, WhileRevalidate, IfError time.Duration
	// Discard is when the entry is of no more use.
	Discard int64

	// Checked is package purge's note of when it last found the entry valid.
	// It is the one mutable field, and is never persisted.
	Checked atomic.Uint64
}

// Field is a response header as a change to those already set in front of the cache.
type Field struct {
	Name   string
	Values []string
	Op     Op
}

// Op says how a Field changes a response header.
type Op uint8

// The changes that a Field can make. Set with no values keeps the name with a
// nil value, which tells net/http not to supply one.
const (
	Set Op = iota
	Add
	Remove
)

// Clone returns a shallow copy to change and pass to Update.
func (m *Meta) Clone() *Meta {
	return &Meta{
		Key: m.Key, ID: m.ID, Size: m.Size,
		Host: m.Host, Path: m.Path, Query: m.Query, ForwardedHost: m.ForwardedHost,
		Tags: m.Tags, Groups: m.Groups, Generation: m.Generation, SoftPurged: m.SoftPurged,
		Status: m.Status, Header: m.Header, Vary: m.Vary, Variant: m.Variant, Coding: m.Coding,
		ETag: m.ETag, Modified: m.Modified, Flags: m.Flags,
		Received: m.Received, Born: m.Born,
		Lifetime: m.Lifetime, WhileRevalidate: m.WhileRevalidate, IfError: m.IfError,
		Discard: m.Discard,
	}
}
