package cache

import (
	"net/http"
	"time"

	"github.com/respcache/respcache/internal/origin"
)

// await waits for f and answers w from it if it can. It reports whether w
// needs nothing more.
func (c *Cache) await(w *waiter, f *flight, horizon uint64) bool {
	f.audience.Add(1)
	defer f.audience.Add(-1)

	early := f.state() == pending
	if !c.wait(w, &f.ready) {
		return w.gone()
	}
	o := f.state()
	if o != filling && o != revalidated {
		w.alone = w.alone || o != withdrawn
		return false
	}
	w.vary = f.meta.Vary
	if !c.selects(&w.request, f.meta) || !c.current(&w.request, f, f.meta) || c.table.Horizon() != horizon {
		return false
	}
	if f.meta.Lifetime <= 0 {
		w.alone = true
	} else if early {
		w.awaited = f.meta.Received
	}
	if o == filling {
		if !w.alone && c.freshNow(&w.request, f.meta) && c.sendFill(w, f, early || !f.body.whole()) {
			return true
		}
		if !f.body.whole() {
			w.alone = true
			return false
		}
	}
	// Only the commit is left, and after it the store can answer.
	return !c.wait(w, &f.done) && w.gone()
}

// wait reports whether the event came in time. If not, w waits for nothing more.
func (c *Cache) wait(w *waiter, l *latch) bool {
	event := l.pending()
	if event == nil {
		return true
	}
	if w.deadline.IsZero() {
		w.deadline = time.Now().Add(c.opts.LockTimeout)
	}
	timer := time.NewTimer(time.Until(w.deadline))
	defer timer.Stop()
	select {
	case <-event:
		return true
	case <-timer.C:
	case <-w.r.Context().Done():
	}
	w.alone, w.waits = true, maxWaits
	return false
}

// gone reports whether the client has left, and ends the response if so.
func (w *waiter) gone() bool {
	if w.r.Context().Err() == nil {
		return false
	}
	// The status is for the access log; a deadline may also leave a client listening.
	const clientClosedRequest = 499
	w.w.WriteHeader(clientClosedRequest)
	return true
}

// answerWaiter is answer for a request that has waited for a fetch.
func (c *Cache) answerWaiter(w *waiter, e *entry, o outcome) bool {
	st := status{result: origin.Hit, fwd: w.fwd, collapsed: true}
	switch fit := e.fitness(&w.request); {
	case fit == unfit && o == failed && e.coversError():
		st.result, st.detail = origin.Stale, staleIfError
	case fit != fresh || e.meta.Received != w.awaited:
		return c.answer(&w.request, e)
	}
	defer e.close()
	c.shared.counts.collapsed.Add(1)
	c.send(&w.request, e, st)
	return true
}

// sendFill streams a body that is still arriving, unless it is too late to
// read it from its start.
func (c *Cache) sendFill(w *waiter, f *flight, collapsed bool) bool {
	reader := f.body.join()
	if reader == nil {
		return false
	}
	defer reader.leave()
	st := status{result: origin.Hit}
	if collapsed {
		c.shared.counts.collapsed.Add(1)
		st.fwd, st.collapsed = w.fwd, true
	}
	e := entry{meta: f.meta}
	e.assess(c.opts.Now().UnixNano(), 0)
	if c.sendNotModified(&w.request, &e, st) {
		return true
	}
	c.setHeader(&w.request, &e, f.meta.Size, st)
	w.w.WriteHeader(f.meta.Status)
	if reader.copyTo(w.r.Context(), w.w, nil) != nil {
		panic(http.ErrAbortHandler)
	}
	return true
}
