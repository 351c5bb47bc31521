package cache

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/respcache/respcache/storage"
)

// stallLimit is how long a reader may hold up the others once a body is no
// longer being kept.
const stallLimit = 30 * time.Second

var (
	errNoReaders = errors.New("the response is not being stored and no client is reading it")
	errStalled   = errors.New("the client stopped reading a response that others are waiting for")
	errCut       = errors.New("the origin's response ended early")
)

type copyBuffer [32 << 10]byte

var copyBuffers sync.Pool

func borrowBuffer() *copyBuffer {
	if buf, ok := copyBuffers.Get().(*copyBuffer); ok {
		return buf
	}
	return new(copyBuffer)
}

// spool carries a body from one writer to any number of readers. While the body
// is being kept, each reader goes at its own pace through what the store has.
// Once it is not, each further write is handed from the writer to all of them.
type spool struct {
	tail     storage.Tail
	declared int64 // Content-Length, or -1

	mu      sync.Mutex
	changed chan struct{} // made by whoever waits, closed by the next change
	readers []*spoolReader
	holders int // readers and the writer; the last one closes tail

	kept      int64  // bytes that tail has
	chunk     []byte // the write being handed over
	written   int64  // where chunk ends
	spilled   bool
	flushed   bool
	ended     bool
	err       error
	lastWrite time.Time
}

func newSpool(tail storage.Tail, declared int64) *spool {
	return &spool{tail: tail, declared: declared, holders: 1, lastWrite: time.Now()}
}

func (s *spool) signal() {
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

func (s *spool) nextChange() <-chan struct{} {
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.changed
}

// grow announces n more bytes in tail.
func (s *spool) grow(n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.kept += int64(n)
	s.written = s.kept
	s.lastWrite = time.Now()
	s.signal()
}

// flush lets readers send their header before any of the body has come.
func (s *spool) flush() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.flushed {
		s.flushed = true
		s.signal()
	}
}

// hand returns once every reader has taken p.
func (s *spool) hand(p []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.spilled, s.chunk = true, p
	s.written += int64(len(p))
	defer func() { s.chunk = nil }()
	s.signal()

	behind := func(r *spoolReader) bool { return r.off < s.written }
	stall := time.NewTicker(stallLimit)
	defer stall.Stop()
	for _, r := range s.readers {
		r.moved = false
	}
	for slices.ContainsFunc(s.readers, behind) {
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
	if len(s.readers) == 0 {
		return errNoReaders
	}
	return nil
}

// dropStalled cuts off the readers that have not moved since the last call,
// if somebody else is waiting for more.
func (s *spool) dropStalled() {
	if slices.ContainsFunc(s.readers, func(r *spoolReader) bool { return r.off == s.written }) {
		s.readers = slices.DeleteFunc(s.readers, func(r *spoolReader) bool {
			r.dropped = r.off < s.written && !r.moved
			return r.dropped
		})
	}
	for _, r := range s.readers {
		r.moved = false
	}
}

// end says that no more will be written, and why not if the body is incomplete.
func (s *spool) end(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended, s.err = true, err
	s.signal()
}

// release ends one holder's use of tail.
func (s *spool) release() {
	s.mu.Lock()
	s.holders--
	last := s.holders == 0
	s.mu.Unlock()
	if last {
		_ = s.tail.Close() // it is only read
	}
}

// whole reports whether all of the body has come and was kept.
func (s *spool) whole() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.spilled && s.err == nil && (s.ended || s.kept == s.declared)
}

// flowing reports whether a new reader could expect to get the whole body.
func (s *spool) flowing(patience time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.spilled && s.err == nil && time.Since(s.lastWrite) < patience
}

// join returns a reader at the start of the body, or nil if it is too late.
func (s *spool) join() *spoolReader {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.spilled || s.err != nil || s.holders == 0 {
		return nil
	}
	r := &spoolReader{spool: s}
	s.readers = append(s.readers, r)
	s.holders++
	return r
}

// spoolReader is one client's place in a spool, whose mutex guards its fields.
type spoolReader struct {
	spool   *spool
	off     int64
	moved   bool
	dropped bool
}

func (r *spoolReader) leave() {
	s := r.spool
	s.mu.Lock()
	if i := slices.Index(s.readers, r); i >= 0 {
		s.readers = slices.Delete(s.readers, i, i+1)
	}
	if s.spilled {
		s.signal()
	}
	s.mu.Unlock()
	s.release()
}

// poll reads what has come. With nothing to read it returns a channel that
// closes when that may have changed, and whether the writer has asked for a flush.
func (r *spoolReader) poll(p []byte) (n int, changed <-chan struct{}, flushed bool, err error) {
	s := r.spool
	s.mu.Lock()
	off := r.off
	switch {
	case r.dropped:
		err = errStalled
	case off < s.kept:
		n = int(min(int64(len(p)), s.kept-off))
	case off < s.written:
		n = copy(p, s.chunk[int64(len(s.chunk))-(s.written-off):])
	case s.err != nil:
		err = s.err
	case s.ended:
		err = io.EOF
	default:
		changed, flushed = s.nextChange(), s.flushed
	}
	fromTail := n > 0 && off < s.kept
	if n > 0 {
		r.off, r.moved = off+int64(n), true
		if s.spilled && r.off == s.written {
			s.signal()
		}
	}
	s.mu.Unlock()

	if fromTail {
		if got, err := s.tail.ReadAt(p[:n], off); got < n {
			return 0, nil, false, errors.Join(errCut, err)
		}
	}
	return n, changed, flushed, err
}

// copyTo sends the body to w as it arrives, and returns nil only if it sent all
// of it. wrote, if not nil, is called after each write.
func (r *spoolReader) copyTo(ctx context.Context, w http.ResponseWriter, wrote func()) error {
	buf := borrowBuffer()
	unflushed, started := true, false
	for {
		n, changed, flushed, err := r.poll(buf[:])
		if err == io.EOF { //nolint:errorlint // poll does not wrap it
			copyBuffers.Put(buf) // only now: after a failed write, HTTP/2 may still hold it
			return nil
		}
		if n > 0 {
			if _, err := w.Write(buf[:n]); err != nil {
				return err
			}
			if unflushed, started = true, true; wrote != nil {
				wrote()
			}
			continue
		}
		if unflushed && (started || flushed || err != nil) {
			_ = http.NewResponseController(w).Flush() // the next write reports a dead client
			unflushed = false
		}
		if err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
