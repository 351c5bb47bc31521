// Package coalesce joins the small writes of a connection into one system call.
package coalesce

import (
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"sync"
	"time"
)

const (
	bufferSize = 64 << 10               // a connection holds two at most: one being sent, one being filled
	closeWait  = 100 * time.Millisecond // how long Close waits for queued bytes
	linger     = 2 * time.Minute        // how long they are still offered after Close
)

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// sender says who is writing to the socket.
type sender int

const (
	nobody  sender = iota
	flusher        // the flush goroutine, free of the write deadline
	caller         // Write, ReadFrom or CloseWrite, under the write deadline
)

// conn queues writes that fit its buffer, and a goroutine sends them as soon as
// it gets to run. Like bytes in the kernel's buffer, queued bytes outlast the
// write deadline and Close: crypto/tls expires the deadline as it closes.
type conn struct {
	net.Conn
	writeMu sync.Mutex // admits one writer at a time

	mu       sync.Mutex // guards the rest
	changed  sync.Cond  // signals a change of sender, deadline or closed
	queued   []byte     // nil when empty
	sender   sender
	flushing bool // the flush goroutine exists
	closed   bool
	deadline time.Time
	err      error // why queued bytes were lost
}

// Wrap returns a connection that joins the small writes to c.
func Wrap(c net.Conn) net.Conn {
	w := &conn{Conn: c}
	w.changed.L = &w.mu
	return w
}

func (c *conn) Write(p []byte) (int, error) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.writeError(); err != nil || len(p) == 0 {
		return 0, err
	}
	if len(c.queued)+len(p) > bufferSize {
		n, err := c.sendNow(p, nil)
		return int(n), err
	}
	if c.queued == nil {
		c.queued = buffers.Get().(*[bufferSize]byte)[:0]
	}
	c.queued = append(c.queued, p...)
	c.startFlush()
	return len(p), nil
}

// ReadFrom keeps sendfile working.
func (c *conn) ReadFrom(r io.Reader) (int64, error) {
	return c.afterQueued(func() (int64, error) { return io.Copy(c.Conn, r) })
}

// CloseWrite sends what is queued and closes the sending side.
func (c *conn) CloseWrite() error {
	half, ok := c.Conn.(interface{ CloseWrite() error })
	if !ok {
		return errors.ErrUnsupported
	}
	_, err := c.afterQueued(func() (int64, error) { return 0, half.CloseWrite() })
	if err == nil {
		c.mu.Lock()
		c.err = net.ErrClosed
		c.mu.Unlock()
	}
	return err
}

func (c *conn) afterQueued(send func() (int64, error)) (int64, error) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sendNow(nil, send)
}

// sendNow sends the queued bytes and p in one call, and then runs next, if any.
// It is called with both locks, and releases mu meanwhile.
func (c *conn) sendNow(p []byte, next func() (int64, error)) (int64, error) {
	for c.sender != nobody && c.writeError() == nil {
		c.wait(c.deadline)
	}
	if err := c.writeError(); err != nil {
		return 0, err
	}
	queued := c.take(caller, c.deadline)
	c.mu.Unlock()
	var n int64
	var err error
	if len(queued)+len(p) > 0 {
		n, err = (&net.Buffers{queued, p}).WriteTo(c.Conn)
	}
	unsent := queued[min(n, int64(len(queued))):]
	n = max(0, n-int64(len(queued)))
	if err == nil && next != nil {
		n, err = next()
	}
	c.mu.Lock()
	if len(unsent) > 0 {
		c.queued, queued = queued[:copy(queued, unsent)], nil
		c.startFlush()
	}
	c.release(queued)
	return n, err
}

func (c *conn) startFlush() {
	if !c.flushing {
		c.flushing = true
		go c.flush()
	}
}

func (c *conn) flush() {
	runtime.Gosched() // lets the goroutines that are ready add their writes
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.queued != nil {
		queued := c.take(flusher, time.Time{})
		if c.err != nil {
			c.release(queued)
			break
		}
		c.mu.Unlock()
		_, err := c.Conn.Write(queued)
		c.mu.Lock()
		c.err = err
		c.release(queued)
	}
	c.flushing = false
	c.changed.Broadcast()
	if c.closed {
		_ = c.Conn.Close() // Close may have returned already
	}
}

// take gives the socket and the queued bytes to s.
func (c *conn) take(s sender, deadline time.Time) []byte {
	queued := c.queued
	c.queued, c.sender = nil, s
	_ = c.Conn.SetWriteDeadline(deadline) // if the socket is broken, the write says so
	return queued
}

// release undoes take.
func (c *conn) release(buffer []byte) {
	if buffer != nil {
		buffers.Put((*[bufferSize]byte)(buffer[:bufferSize]))
	}
	c.sender = nobody
	c.changed.Broadcast()
}

func (c *conn) writeError() error {
	switch {
	case c.err != nil:
		return c.err
	case c.closed:
		return net.ErrClosed
	case !c.deadline.IsZero() && time.Until(c.deadline) <= 0:
		return os.ErrDeadlineExceeded
	}
	return nil
}

// wait returns after a change, or at the limit unless that is zero.
func (c *conn) wait(limit time.Time) {
	if !limit.IsZero() {
		defer time.AfterFunc(time.Until(limit), func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.changed.Broadcast()
		}).Stop()
	}
	c.changed.Wait()
}

func (c *conn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.deadline = t
	c.changed.Broadcast()
	if c.sender == caller {
		return c.Conn.SetWriteDeadline(t)
	}
	return nil
}

// Close ends blocked reads and writes. If the peer is slow to take the queued
// bytes, the socket stays open for them until linger has passed.
func (c *conn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return net.ErrClosed
	}
	c.closed = true
	c.changed.Broadcast()
	if !c.flushing || c.sender == caller {
		return c.Conn.Close()
	}
	_ = c.SetReadDeadline(time.Now())
	for limit := time.Now().Add(closeWait); c.flushing && time.Until(limit) > 0; {
		c.wait(limit)
	}
	if c.flushing {
		time.AfterFunc(linger, func() { _ = c.Conn.Close() })
	}
	return c.err
}
