package spool

import (
	"context"
	"errors"
	"io"
	"math"
	"net/http"
	"slices"
	"sync"
)

type buffer [32 << 10]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// Copy is io.Copy through a buffer from the readers' pool.
func Copy(w io.Writer, r io.Reader) (int64, error) {
	buf := buffers.Get().(*buffer)
	n, err := io.CopyBuffer(struct{ io.Writer }{w}, r, buf[:])
	if err == nil {
		buffers.Put(buf) // after a failed write, HTTP/2 may still hold it
	}
	return n, err
}

// Reader is one client's place in a spool.
type Reader struct {
	// Wrote, if set, is called after each write of Send.
	Wrote func()

	spool   *Spool
	ctx     context.Context
	off     int64
	moved   bool
	dropped bool
}

// Join returns a reader at the start of the body, or nil if it is too late.
// The reader gives up when ctx ends.
func (s *Spool) Join(ctx context.Context) *Reader {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.relayed || s.err != nil || s.holders == 0 {
		return nil
	}
	r := &Reader{spool: s, ctx: ctx}
	s.readers = append(s.readers, r)
	s.holders++
	return r
}

// Offset returns where the last Send has got to.
func (r *Reader) Offset() int64 {
	r.spool.mu.Lock()
	defer r.spool.mu.Unlock()
	return r.off
}

func (r *Reader) behind() bool { return r.off < r.spool.written }

// Close leaves the spool. It is called once.
func (r *Reader) Close() error {
	s := r.spool
	s.mu.Lock()
	if i := slices.Index(s.readers, r); i >= 0 {
		s.readers = slices.Delete(s.readers, i, i+1)
	}
	if s.relayed {
		s.signal()
	}
	s.mu.Unlock()
	s.Release()
	return nil
}

// Send writes n bytes from off to w as they arrive, or all the rest if n is -1.
// It may go back only in a body that is Whole.
func (r *Reader) Send(w io.Writer, off, n int64, _ bool) error {
	if n < 0 || off+n == r.spool.declared {
		n = math.MaxInt64 // only the end shows that the origin kept its word
	}
	buf := buffers.Get().(*buffer)
	unflushed, started := true, false
	for n > 0 {
		got, changed, flushed, err := r.poll(buf[:min(n, int64(len(buf)))], off)
		if err == io.EOF { //nolint:errorlint // poll does not wrap it
			break
		}
		if got > 0 {
			if _, err := w.Write(buf[:got]); err != nil {
				return err
			}
			off, n, unflushed, started = off+int64(got), n-int64(got), true, true
			if r.Wrote != nil {
				r.Wrote()
			}
			continue
		}
		if client, ok := w.(http.ResponseWriter); ok && unflushed && (started || flushed || err != nil) {
			_ = http.NewResponseController(client).Flush() // the next write reports a dead client
			unflushed = false
		}
		if err != nil {
			return err
		}
		select {
		case <-changed:
		case <-r.ctx.Done():
			return r.ctx.Err()
		}
	}
	buffers.Put(buf) // only now: after a failed write, HTTP/2 may still hold it
	return nil
}

// poll reads what has come at off. With nothing to read it returns a channel that
// closes when that may have changed, and whether the writer has asked for a flush.
func (r *Reader) poll(p []byte, off int64) (n int, changed <-chan struct{}, flushed bool, err error) {
	s := r.spool
	s.mu.Lock()
	switch {
	case r.dropped, off < s.kept && s.tail == nil, s.kept <= off && off < s.written-int64(len(s.chunk)):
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
	tail, fromTail := s.tail, n > 0 && off < s.kept
	if next := off + int64(n); next != r.off {
		r.off, r.moved = next, true
		if s.relayed && !r.behind() {
			s.signal()
		}
	}
	s.mu.Unlock()

	if fromTail {
		if got, err := tail.ReadAt(p[:n], off); got < n {
			return 0, nil, false, errors.Join(ErrCut, err)
		}
	}
	return n, changed, flushed, err
}
