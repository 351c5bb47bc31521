package cache

import (
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

const (
	// feedAfter is about what net/http would buffer before it sent anything.
	feedAfter = 4 << 10
	// firstWriteWait bounds the wait in fill.quiet.
	firstWriteWait = 100 * time.Millisecond
)

// fill is a body on its way into the store and to the fetch's own client.
type fill struct {
	writer storage.Writer // nil once the body is no longer kept
	size   int64
	reader *spoolReader // nil if the client wants no body

	// fed is nil until a goroutine feeds the client; a body that comes all at
	// once needs none.
	fed     chan error
	started chan struct{}
}

func (x *fetch) startFill(meta *storage.Meta) rules.Reason {
	w, err := x.c.store.Create(meta)
	if err != nil {
		return x.c.storeRefusal("create", err)
	}
	x.fill.writer = w
	x.f.pin.Narrow(meta) // a slow download should hold back only the records that cover it
	x.f.meta, x.f.body = meta, newSpool(w.Tail(), meta.Size)
	x.mode, x.st.stored = keeping, true
	x.markShareable(meta)
	x.f.settle(filling)
	if !x.q.background && x.writeHeader(meta.Status, meta) {
		x.fill.reader = x.f.body.join()
	}
	return ""
}

// markShareable lets later requests collapse, unless each has to revalidate anyway.
func (x *fetch) markShareable(meta *storage.Meta) {
	x.c.shared.refusals.clear(x.q.key.URL())
	if meta.Lifetime > 0 {
		x.marker().clear()
	} else {
		x.marker().set(x.c.opts.Now())
	}
}

func (c *Cache) storeRefusal(op string, err error) rules.Reason {
	if errors.Is(err, storage.ErrNoRoom) {
		return rules.TooLarge
	}
	c.storeFailed(op, err)
	return rules.StorageError
}

// keep takes the next piece of the origin's body.
func (x *fetch) keep(p []byte) (int, error) {
	fl, body := &x.fill, x.f.body
	if body.declared >= 0 && fl.size+int64(len(p)) > body.declared {
		if x.f.meta.Status == http.StatusNoContent {
			return 0, http.ErrBodyNotAllowed
		}
		x.stopKeeping(rules.Incomplete) // nobody can tell which of the two is right
		return 0, http.ErrContentLength
	}
	if fl.size += int64(len(p)); fl.size > x.c.opts.MaxObjectSize {
		x.stopKeeping(rules.TooLarge)
	}
	kept := 0
	if fl.writer != nil {
		var err error
		kept, err = fl.writer.Write(p)
		if body.grow(kept); err != nil {
			x.stopKeeping(x.c.storeRefusal("write", err))
		}
	}
	if kept < len(p) || fl.size > feedAfter && fl.size != body.declared {
		x.startFeeding()
	}
	if kept < len(p) {
		if err := body.hand(p[kept:]); err != nil {
			return kept, err
		}
	}
	fl.quiet()
	return len(p), nil
}

// stopKeeping gives up the entry. Those who are reading still get the body.
func (x *fetch) stopKeeping(reason rules.Reason) {
	if x.fill.writer == nil {
		return
	}
	x.fill.writer.Abort()
	x.fill.writer = nil
	x.c.noteRefusal(x.q.key, x.f.meta.Status, reason)
	if reason != rules.Incomplete {
		x.marker().set(x.c.opts.Now())
		if x.stale.meta != nil {
			x.c.discard(x.stale.meta)
		}
	}
	x.c.shared.flights.land(x.f, refused)
}

// startFeeding sends the client its body on another goroutine, so that a slow
// client holds up neither the origin nor anybody else.
func (x *fetch) startFeeding() {
	fl := &x.fill
	if fl.reader == nil || fl.fed != nil {
		return
	}
	fed, started := make(chan error, 1), make(chan struct{})
	fl.fed, fl.started = fed, started
	wrote := sync.OnceFunc(func() { close(started) })
	go func() {
		err := errCut
		defer func() {
			// A panic here would end the process, not just the request.
			if cause := recover(); cause != nil {
				err = fmt.Errorf("panic while writing to the client: %v", cause)
				x.c.opts.Logger.Error("response aborted", zap.Error(err))
			}
			wrote()
			fed <- err
		}()
		err = x.feed(wrote)
	}()
}

func (x *fetch) feed(wrote func()) error {
	defer x.fill.reader.leave()
	return x.fill.reader.copyTo(x.client, x.q.w, wrote)
}

// quiet keeps the origin's goroutine still during the feeder's first write.
// Writers in front of the cache may put off their header until then, and to
// make it they read the request and its variables, which have no lock.
func (fl *fill) quiet() {
	if fl.started == nil || fl.size == 0 {
		return
	}
	timer := time.NewTimer(firstWriteWait)
	defer timer.Stop()
	select {
	case <-fl.started:
	case <-timer.C:
	}
	fl.started = nil
}

// endFill ends a fill whose origin returned err, and breaks the client's
// response unless it got all of it.
func (x *fetch) endFill(err error) {
	if x.settleFill(err) != nil {
		panic(http.ErrAbortHandler)
	}
	if x.fill.reader != nil && x.fill.writer == nil { // a stored response has no trailers
		copyTrailers(x.q.w.Header(), x.header)
	}
}

// settleFill commits or aborts the entry, then waits until the client is fed.
func (x *fetch) settleFill(err error) error {
	fl, body := &x.fill, x.f.body
	defer body.release()
	switch {
	case err != nil:
		if !errors.Is(err, errCut) && !errors.Is(err, errNoReaders) {
			x.c.opts.Logger.Warn("the origin failed after its response header", zap.Error(err))
		}
		err = errCut
	case body.declared >= 0 && fl.size != body.declared, body.declared < 0 && x.ctx.Err() != nil:
		err = errCut // a handler that is told to stop may well return as if it were done
	case hasTrailers(x.header):
		x.stopKeeping(rules.Trailer)
	}
	if err != nil {
		x.stopKeeping(rules.Incomplete)
	}
	body.end(err)
	if fl.writer != nil {
		x.commit()
	}
	switch {
	case fl.reader == nil:
		return nil
	case fl.fed == nil:
		return x.feed(nil)
	}
	return <-fl.fed
}
