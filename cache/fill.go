package cache

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/internal/spool"
	"github.com/respcache/respcache/storage"
)

const (
	// sendAfter is about what net/http would buffer before it sent anything.
	sendAfter = 4 << 10
	// suspectLimit is how much is stored of a body that was too large the last time.
	suspectLimit = 32 << 10
	// firstWriteWait bounds the wait in awaitFirstWrite.
	firstWriteWait = 100 * time.Millisecond
)

// fill is a body on its way into the store. Every client reads it from the
// spool, the fetch's own too. It is being stored for as long as it has a writer,
// and only relayed after that. Only the origin's goroutine changes it.
type fill struct {
	fetch   *fetch
	verdict verdict
	writer  storage.Writer
	// draining is a writer that was given up, and that counts against the store until its readers are past it.
	draining storage.Writer
	body     *spool.Spool
	// size is the length so far, and limit that at which storing stops.
	size, limit int64

	// transfer sends the body to the fetch's own client; reader is nil if that wants none.
	transfer transfer
	reader   *spool.Reader
	// sent is nil until a goroutine runs the transfer; a body that comes all at once needs none.
	sent       chan error
	firstWrite chan struct{}
}

func (x *fetch) newFill(v *verdict) (*fill, error) {
	w, err := x.c.store.Create(v.entry)
	if err != nil {
		return nil, err
	}
	fl := &fill{fetch: x, verdict: *v, writer: w, body: spool.New(w.Tail(), v.entry.Size), limit: x.c.opts.MaxObjectSize}
	if v.entry.Size < 0 && x.c.covering(x.q, markTooLarge) != nil {
		fl.limit = min(fl.limit, suspectLimit)
	}
	return fl, nil
}

// publish offers the response to the waiters and to the receiver.
func (fl *fill) publish() *fill {
	x, meta := fl.fetch, fl.verdict.entry
	x.flight.Pin.Narrow(meta) // a slow download should hold back only the records that cover it
	x.remember(&fl.verdict)
	reader := fl.body.Join(x.lifetime.client)
	x.result.body = reader
	x.recorder.body = fl // so that finish ends the fill even if a writer in front panics
	if fl.transfer = x.startReceiver(); fl.transfer.w != nil {
		fl.reader, x.result.body = reader, nil
	}
	x.result.close()
	fl.obeyFront()
	x.flight.Publish(flight.Filling, meta, fl.body)
	return fl
}

// obeyFront narrows the entry by what the client was told, which a plugin or
// other middleware can change in ways that no survey foresees.
func (fl *fill) obeyFront() {
	q, meta := fl.fetch.q, fl.verdict.entry
	told := q.w.Header()
	if q.copied {
		return
	}
	if reason := rules.Forbids(told, fl.verdict.header); reason != "" {
		fl.stopStoring(reason)
	} else if !slices.Equal(told["Vary"], fl.verdict.header["Vary"]) {
		added := slices.DeleteFunc(rules.Vary(told), func(name string) bool { return name == acceptEncoding || slices.Contains(meta.Vary, name) })
		if len(added) > 0 {
			meta.Vary = slices.Sorted(slices.Values(append(added, meta.Vary...)))
			meta.Variant, meta.Flags = variantOf(meta.Vary, q.header), meta.Flags|flagVariedInFront
		}
	}
}

func (fl *fill) Write(p []byte) (int, error) {
	c, meta := fl.fetch.c, fl.verdict.entry
	if meta.Size >= 0 && fl.size+int64(len(p)) > meta.Size {
		if meta.Status == http.StatusNoContent {
			return 0, http.ErrBodyNotAllowed
		}
		fl.stopStoring(rules.Incomplete) // nobody can tell which of the two is right
		return 0, http.ErrContentLength
	}
	if fl.size += int64(len(p)); fl.size > fl.limit && fl.writer != nil {
		c.noteLength(fl.fetch.q, meta.Vary, fl.size, false)
		fl.stopStoring(rules.TooLarge)
	}
	kept := 0
	if fl.writer != nil {
		var err error
		kept, err = fl.writer.Write(p)
		fl.body.Grow(kept)
		if err != nil {
			fl.stopStoring(c.storeRefusal("write", err))
		}
	}
	fl.fetch.flight.BeginBody()
	if kept < len(p) || fl.size > sendAfter && fl.size != meta.Size {
		fl.startSending()
	}
	if kept < len(p) {
		err := fl.body.Relay(p[kept:])
		fl.freeBuffer()
		if err != nil {
			return kept, err
		}
	}
	fl.awaitFirstWrite()
	return len(p), nil
}

func (fl *fill) flush() error {
	fl.body.Flush()
	fl.startSending()
	fl.awaitFirstWrite()
	return nil
}

// stopStoring gives up the entry. Those who are reading still get the body.
func (fl *fill) stopStoring(reason rules.Reason) {
	if fl.writer == nil {
		return
	}
	fl.writer, fl.draining = nil, fl.writer
	v := verdict{code: fl.verdict.code, header: fl.verdict.header, reason: reason, state: flight.Refused, mark: true, removeOld: true}
	if reason == rules.Incomplete { // which says nothing about the next body
		v.state, v.mark, v.removeOld = flight.Failed, false, false
	}
	fl.fetch.end(&v, nil)
}

// freeBuffer gives the store back the room of a body that it will not get.
func (fl *fill) freeBuffer() {
	if fl.draining != nil {
		fl.draining.Abort()
		fl.draining = nil
	}
}

// startSending runs the transfer on another goroutine, so that a slow client
// holds up neither the origin nor anybody else.
func (fl *fill) startSending() {
	if fl.reader == nil || fl.sent != nil {
		return
	}
	sent, firstWrite := make(chan error, 1), make(chan struct{})
	fl.sent, fl.firstWrite = sent, firstWrite
	fl.reader.Wrote = sync.OnceFunc(func() { close(firstWrite) })
	go func() {
		err := spool.ErrCut
		defer func() {
			// A panic here would end the process, not just the request.
			if cause := recover(); cause != nil {
				fl.fetch.c.opts.Logger.Error("response aborted", zap.Error(fmt.Errorf("panic while writing to the client: %v", cause)))
			}
			fl.reader.Wrote()
			sent <- err
		}()
		err = fl.send()
	}()
}

func (fl *fill) send() error {
	defer fl.reader.Close()
	err := fl.transfer.send()
	if err == nil && fl.sent != nil && fl.transfer.meta != nil {
		_ = relay{fl.transfer.w}.flush() // a range is complete long before the origin returns
	}
	return err
}

// awaitFirstWrite pauses the origin's goroutine during the transfer's first write.
// Writers in front of the cache may put off their header until then, and to
// make it they read the request and its variables, which have no lock.
func (fl *fill) awaitFirstWrite() {
	if fl.firstWrite == nil || fl.size == 0 {
		return
	}
	select {
	case <-fl.firstWrite:
	case <-time.After(firstWriteWait):
	}
	fl.firstWrite = nil
}

// finish ends the fill of an origin that returned err, and waits for the
// transfer. It returns spool.ErrCut unless the client got all of the body.
func (fl *fill) finish(err error) error {
	x, meta := fl.fetch, fl.verdict.entry
	if err != nil && !errors.Is(err, spool.ErrCut) && !errors.Is(err, spool.ErrNoReaders) {
		x.c.opts.Logger.Warn("the origin failed after its response header", zap.Error(err))
	}
	// A handler that is told to stop may well return as if it were done.
	if err != nil || meta.Size >= 0 && fl.size != meta.Size || meta.Size < 0 && x.lifetime.ctx.Err() != nil {
		err = spool.ErrCut
		fl.stopStoring(rules.Incomplete)
	}
	for name := range x.recorder.header {
		if strings.HasPrefix(name, http.TrailerPrefix) {
			fl.stopStoring(rules.Trailer)
		}
	}
	fl.freeBuffer()
	fl.body.End(err)
	x.c.noteLength(x.q, meta.Vary, fl.size, err == nil)
	x.flight.BeginBody()
	if fl.writer != nil {
		x.c.shared.counts.fillTime.observe(x.c.opts.Now().Sub(x.sent))
		e := &newEntry{meta: meta, writer: fl.writer}
		if meta.Size < 0 || len(meta.Vary) > 0 { // waiters are reading it, and its Size or Key will change
			e.meta = meta.Clone()
			e.meta.Size = fl.size
		}
		if enc := x.c.keptEncoder(e.meta, x.q.accepts); enc != nil {
			if reader := fl.body.Join(context.Background()); reader != nil {
				e.encoder, e.content = enc, reader
			}
		}
		x.end(&fl.verdict, e)
	}
	if fl.reader != nil && (fl.sent == nil && fl.send() != nil || fl.sent != nil && <-fl.sent != nil) {
		return spool.ErrCut
	}
	return nil
}
