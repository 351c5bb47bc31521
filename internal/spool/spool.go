// Package spool carries a body that is still arriving from one writer to any
// number of readers.
package spool

import (
	"errors"
	"io"
	"slices"
	"sync"
	"time"
)

// StallLimit is how long a reader may hold up the others once a body is no
// longer being kept.
const StallLimit = 30 * time.Second

// The ways in which a body can fail to arrive.
var (
	ErrCut       = errors.New("the origin's response ended early")
	ErrNoReaders = errors.New("the response is not being stored and no client is reading it")
	errStalled   = errors.New("the client stopped reading a response that others are waiting for")
)

// Tail is where the writer keeps the bytes so far.
type Tail interface {
	io.ReaderAt
	io.Closer
}

// Spool is one body. Only its writer changes its state, and only forwards:
//
//   - kept: the bytes go to the tail, and each reader follows at its own pace.
//   - relayed, from the first Relay: each write is handed to all the readers,
//     at the pace of the slowest, and no new reader can join.
//   - ended, from End.
type Spool struct {
	declared int64 // Content-Length, or -1

	mu      sync.Mutex    // guards the rest, and the readers' fields
	changed chan struct{} // made by whoever waits, closed by the next change
	tail    Tail          // nil once nobody can read it
	readers []*Reader
	holders int // readers and the creator; the last one closes tail

	kept      int64  // bytes that tail has
	chunk     []byte // the write being relayed
	written   int64  // where chunk ends
	relayed   bool
	flushed   bool
	ended     bool
	err       error
	lastWrite time.Time
}

// New returns a spool for a body of the declared length, which is -1 if unknown.
// Without a tail it can only Relay. The caller calls Release once no more readers will join.
func New(tail Tail, declared int64) *Spool {
	return &Spool{tail: tail, declared: declared, holders: 1, lastWrite: time.Now()}
}

func (s *Spool) signal() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

func (s *Spool) nextChange() <-chan struct{} {
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.changed
}

// Grow announces n more bytes in the tail.
func (s *Spool) Grow(n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.kept += int64(n)
	s.written, s.lastWrite = s.kept, time.Now()
	s.signal()
}

// Flush lets readers send their header before any of the body has come.
func (s *Spool) Flush() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flushed = true
	s.signal()
}

// Relay returns once every reader has taken p, which is not kept. They are then
// all past the tail, so it is closed.
func (s *Spool) Relay(p []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.relayed, s.chunk, s.lastWrite = true, p, time.Now()
	s.written += int64(len(p))
	defer func() { s.chunk, s.lastWrite = nil, time.Now() }()
	s.signal()

	stall := time.NewTicker(StallLimit)
	defer stall.Stop()
	s.resetProgress()
	for slices.ContainsFunc(s.readers, (*Reader).behind) {
		changed := s.nextChange()
		s.mu.Unlock()
		select {
		case <-changed:
			s.mu.Lock()
		case <-stall.C:
			s.mu.Lock()
			s.dropStalled()
		}
	}
	s.closeTail()
	if len(s.readers) == 0 {
		return ErrNoReaders
	}
	return nil
}

// dropStalled cuts off the readers that have not moved since the last call,
// if somebody else is waiting for more.
func (s *Spool) dropStalled() {
	if slices.ContainsFunc(s.readers, func(r *Reader) bool { return !r.behind() }) {
		s.readers = slices.DeleteFunc(s.readers, func(r *Reader) bool {
			r.dropped = r.behind() && !r.moved
			return r.dropped
		})
	}
	s.resetProgress()
}

func (s *Spool) resetProgress() {
	for _, r := range s.readers {
		r.moved = false
	}
}

// End says that no more will be written, and why not if the body is incomplete.
func (s *Spool) End(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended, s.err = true, err
	s.signal()
}

// Release ends one holder's use of the tail.
func (s *Spool) Release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.holders--
	if s.holders == 0 {
		s.closeTail()
	}
}

func (s *Spool) closeTail() {
	if s.tail != nil {
		_ = s.tail.Close() // it is only read
		s.tail = nil
	}
}

// Whole returns the body's length, if all of it has come and was kept.
func (s *Spool) Whole() (size int64, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.kept, !s.relayed && s.err == nil && (s.ended || s.kept == s.declared)
}

// Flowing reports whether a new reader could expect to get the whole body.
func (s *Spool) Flowing(patience time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.relayed && s.err == nil && time.Since(s.lastWrite) < patience
}

// HasReaders reports whether the body has a reader whose client is still there.
func (s *Spool) HasReaders() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(s.readers, func(r *Reader) bool { return r.ctx.Err() == nil })
}

// Stalled reports whether the writer has been silent for that long, and not because it waits for a reader.
func (s *Spool) Stalled(patience time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.chunk == nil && time.Since(s.lastWrite) >= patience
}
