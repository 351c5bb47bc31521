// Package slice keeps a large body in aligned slices, which are stored, evicted
// and fetched one by one. Their keys come from their entry's ID, so whatever
// ends the entry ends them all, and slices of two fills never meet.
package slice

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// The limits on the size of a slice and of an object.
const (
	MinSize   = 64 << 10
	MaxSize   = 64 << 20
	MaxLength = 1 << 40
)

// What an origin can do that puts an end to slicing an object.
var (
	ErrChanged  = errors.New("the object has changed at the origin")
	ErrNoRanges = errors.New("the origin did not answer with the range that was asked for")
)

// Object is one version of a body that is kept in slices.
type Object struct {
	// Entry holds the object's header and validators.
	Entry        *storage.Meta
	Length, Size int64
	// Flags are given to each slice's metadata.
	Flags uint32
}

// Group returns the URLID that the object's slices, and nothing else, are stored under.
func (o *Object) Group() storage.URLID {
	url := o.Entry.Key.URL()
	sum := sha256.Sum256(binary.LittleEndian.AppendUint64(url[:], o.Entry.ID))
	return storage.URLID(sum[:])
}

func (o *Object) key(index int64) (key storage.Key) {
	group := o.Group()
	sum := sha256.Sum256(binary.LittleEndian.AppendUint64(group[:], uint64(index)))
	copy(key[:], group[:])
	copy(key[8:], sum[:8])
	binary.LittleEndian.PutUint64(key[16:], o.Entry.ID)
	binary.LittleEndian.PutUint64(key[24:], uint64(index))
	return key
}

// Span returns the bytes of a slice.
func (o *Object) Span(index int64) rules.Range {
	return rules.Range{Start: index * o.Size, Length: min(o.Size, o.Length-index*o.Size)}
}

// Held returns how many bytes the slices under those keys have.
func (o *Object) Held(keys []storage.Key) (n int64) {
	for _, key := range keys {
		n += o.Span(int64(binary.LittleEndian.Uint64(key[24:]))).Length
	}
	return n
}

// meta returns a slice's metadata. It has the entry's URL and tags so that a
// sweep removes them together, but no expiry, so that a 304 need not visit it.
func (o *Object) meta(index int64) *storage.Meta {
	e := o.Entry
	return &storage.Meta{
		Key: o.key(index), ID: rand.Uint64() | 1, Size: o.Span(index).Length, Flags: o.Flags,
		Host: e.Host, Path: e.Path, Query: e.Query, ForwardedHost: e.ForwardedHost,
		Tags: e.Tags, Groups: e.Groups, Generation: e.Generation, Discard: math.MaxInt64,
	}
}

// check says what is wrong, if anything, with a response to the request for a slice.
func (o *Object) check(index int64, code int, h http.Header) error {
	got, length, _ := rules.ContentRange(h)
	switch {
	case code == http.StatusNotFound, code == http.StatusGone, code == http.StatusRequestedRangeNotSatisfiable:
		return ErrChanged
	case code != http.StatusOK && code != http.StatusPartialContent:
		return fmt.Errorf("the origin answered %d", code)
	case rules.Forbids(h, nil) != "":
		return errors.New("the origin's answer was not for sharing")
	case len(h["Content-Encoding"]) > 0:
		return ErrNoRanges
	case !rules.SameBytes(o.Entry.ETag, o.Entry.Modified, h), length > 0 && length != o.Length:
		return ErrChanged
	case code != http.StatusPartialContent || got != o.Span(index) || length != o.Length:
		return ErrNoRanges
	}
	return nil
}
