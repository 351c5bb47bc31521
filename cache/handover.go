package cache

import (
	"context"
	"net/http"

	"go.uber.org/zap"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/spool"
)

// A fetch normally runs on its request's goroutine, which can do nothing else
// until the origin returns. A request that may get its answer sooner from
// elsewhere has a copy of itself fetched on another goroutine, and waits for
// that like for any other fetch.

// needsHandover reports whether w may be answered before its own fetch ends.
func (w *waiter) needsHandover(c *Cache) bool {
	if w.old.coversError() {
		return w.frontIsKnown() || !w.personal(c)
	}
	// A 304 can go out before the body has come, unless it is the origin's 304 anyway.
	_, hasOld := c.notModified(w.header, w.old.meta)
	early := len(w.joined) > 0 || !w.alone && conditional(w.header) && !hasOld
	return early && w.frontIsKnown()
}

// handover is the receiver that passes a response from the fetch's goroutine to
// the request that owns the fetch. A nil handover has nothing to offer.
type handover struct {
	flight *flight.Flight
	// offered carries at most one response; wanted ends when the owner has no more use for it.
	offered chan offer
	wanted  context.Context
	cancel  context.CancelFunc

	// begun says that the header was offered, and pipe carries a body that is not
	// stored. Both belong to the fetch's goroutine.
	begun bool
	pipe  *spool.Spool
	// held is the response once the owner has it, and taken says that it was used.
	held  *offer
	taken bool
}

type offer struct {
	response
	// rejoin gives the client's request what the handlers behind the cache have left in the copy.
	rejoin func(*http.Request)
}

// fetchAside makes the fetch for a flight that w has started, on another goroutine.
func (c *Cache) fetchAside(w *waiter, f *flight.Flight) {
	w.Watch(f)
	w.joined = append(w.joined, joinedFlight{Flight: f})
	q, fwd := w.detached(), w.fwd
	h := &handover{flight: f, offered: make(chan offer)}
	h.wanted, h.cancel = context.WithCancel(q.r.Context())
	*q.r, w.own = *q.r.WithContext(h.wanted), h
	go func() {
		res := response{err: spool.ErrCut}
		defer func() {
			// A panic here would end the process, not just the request.
			if cause := recover(); cause != nil {
				c.opts.Logger.Error("a handler behind the cache panicked", zap.Any("panic", cause), zap.Stack("stack"))
			}
			if h.pipe != nil {
				h.pipe.End(res.err)
			}
			if !h.begun {
				h.offer(q, &res)
				res.close()
			}
		}()
		res = c.fetch(q, f, fwd, h)
	}()
}

func (*handover) interim(*request, int, http.Header) {} // hints are optional

func (h *handover) begin(_ *Cache, q *request, res *response) transfer {
	h.begun = true
	if res.body == nil {
		h.pipe = spool.New(nil, -1)
		res.body = h.pipe.Join(h.wanted)
	}
	if h.offer(q, res) && h.pipe != nil {
		return transfer{w: pipeWriter{Spool: h.pipe}}
	}
	return transfer{}
}

// offer reports whether the owner has taken res, and so its body.
func (h *handover) offer(q *request, res *response) bool {
	o := offer{response: *res}
	o.begun, o.header = false, res.header.Clone()
	if q.route.Site != nil {
		o.rejoin = q.route.Site.Rejoin(q.r)
	}
	select {
	case h.offered <- o:
		res.body = nil
		return true
	case <-h.wanted.Done():
		return false
	}
}

func (h *handover) offers() <-chan offer {
	if h == nil {
		return nil
	}
	return h.offered
}

func (h *handover) hold(o offer) { h.held = &o }

// take returns the response, if it has come. While the old entry could stand
// in, a header without any of its body is not yet an answer.
func (h *handover) take(w *waiter) (response, bool) {
	if h == nil || h.held == nil || w.old.coversError() && !h.flight.BodyBegun() && !h.flight.Ended() {
		return response{}, false
	}
	if h.flight.State() == flight.Failed && h.flight.Body != nil && w.old.coversError() {
		h.held.close() // the origin died after its header
		h.held, w.trouble = nil, staleIfError
		return response{}, false
	}
	res := h.held.response
	if h.held.rejoin != nil {
		h.held.rejoin(w.r)
	}
	if reader, arriving := res.body.(*spool.Reader); arriving {
		stop := context.AfterFunc(w.r.Context(), h.cancel)
		res.body, h.taken = ownedBody{reader, func() { stop(); h.cancel() }}, true
	}
	h.held = nil
	return res, true
}

// leave tells the fetch that its owner is gone, unless the owner is about to read its body.
func (h *handover) leave() {
	if h.held != nil {
		h.held.close()
	}
	if !h.taken {
		h.cancel()
	}
}

// ownedBody tells the fetch when its owner has finished with the body.
type ownedBody struct {
	*spool.Reader
	done func()
}

func (b ownedBody) Close() error {
	defer b.done()
	return b.Reader.Close()
}

// pipeWriter is where a relayed body goes when the client is on another goroutine.
type pipeWriter struct {
	nowhere
	*spool.Spool
}

func (w pipeWriter) Write(p []byte) (int, error) {
	if err := w.Relay(p); err != nil {
		return 0, err
	}
	return len(p), nil
}
