package cache

import (
	"cmp"
	"errors"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/marker"
	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/remote"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/internal/spool"
	"github.com/respcache/respcache/storage"
)

// fetch is one call of the origin. It goes through these steps, all on one
// goroutine: that of the request that makes it, or one that fetchAside has started.
//
//  1. callOrigin sends the request, shaped to say just what its key says.
//  2. onHeader has the response judged, and chooses where its body goes.
//  3. end, at once or when a fill is over, changes the store and wakes the waiters.
//
// Only end may also be called from elsewhere, to give up on a hung origin.
type fetch struct {
	c      *Cache
	q      *request
	flight *flight.Flight
	to     receiver
	// old is the expired entry that the fetch may renew, replace or fall back on.
	old      entry
	shaped   shapedRequest
	lifetime lifetime
	recorder recorder
	// user is who was authenticated in front of the cache.
	user string
	sent time.Time
	// result is what the request resolves to.
	result response
	// fleet is set from askFleet until the entry is shared or the fetch ends.
	fleet atomic.Pointer[remote.Exchange]
}

func (c *Cache) newFlight(q *request, joinable bool) *flight.Flight {
	q.header = q.header.Clone()
	f := &flight.Flight{Key: q.key, Header: q.header, Accepts: q.accepts, Joinable: joinable, Pin: c.table.Pin()}
	f.Personal, f.Started = q.personal(c), time.Now()
	f.Draft.Store(&storage.Meta{
		Key: q.key, Generation: f.Pin.Generation(),
		Host: q.url.Host, Path: q.url.Path, Query: q.url.Query, ForwardedHost: q.forwardedHost,
	})
	return f
}

// fetch makes the fetch for a flight that q has started.
func (c *Cache) fetch(q *request, f *flight.Flight, fwd string, to receiver) response {
	// Look again: a fill may have ended meanwhile, and only an entry found valid
	// after the generation was noted may be revalidated under it.
	x := &fetch{c: c, q: q, flight: f, to: to, old: c.lookUp(q)}
	if !q.background || x.old.usability(q) == fresh {
		if res := (response{entry: x.old}); c.usable(q, &res) {
			x.end(&verdict{state: flight.Cancelled}, nil)
			c.refreshIfDue(q, &res)
			return res
		}
	}
	if res, ok := x.askFleet(); ok {
		return res
	}
	defer x.old.close()
	if old := x.old.meta; old != nil {
		draft := f.Draft.Load().Clone()
		draft.Tags, draft.Groups = old.Tags, old.Groups
		f.Draft.Store(draft)
	}
	q.takeSurvey()
	if !q.background && (q.ranged() && !c.refusedLately(q) || c.slices(q) || x.old.meta != nil && x.old.meta.Flags&flagSliced != 0) {
		x.result.unfetched = q.detached()
	}
	x.user, x.result.status = q.origin.User(q.r), status{result: origin.Miss, fwd: fwd}
	x.callOrigin()
	return x.result
}

func (x *fetch) callOrigin() {
	x.recorder.start(x)
	x.lifetime.start(x)
	defer x.lifetime.stop()
	uri := x.shape()
	defer x.restore()

	err := spool.ErrCut // unless the origin returns
	defer func() {
		cause := recover()
		x.finish(err)
		// An abort is in the result by now, unless the old entry stands in for it.
		if cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // net/http compares it so
			x.result.close()
			panic(cause)
		}
	}()
	x.sent = x.c.opts.Now()
	err = x.q.origin.Fetch(&x.recorder, x.q.r, uri)
}

// onHeader acts on the origin's final header, and returns where its body goes.
// The code is 0 if the origin returned err, or nil, without writing.
func (x *fetch) onHeader(code int, err error) bodyWriter {
	res := &x.result
	res.asSent = x.shaped.asSent
	ex := x.exchange(code, err)
	v := x.c.policy.judge(ex)
	var fl *fill
	if v.state == flight.Filling {
		if fl, err = x.newFill(&v); err != nil {
			v = refusal(ex, x.c.storeRefusal("create", err))
		}
	}
	if v.wantsWhole && res.unfetched != nil {
		x.c.schedule(forRefresh(*res.unfetched), x.q.key)
	}
	res.status.stored, res.status.detail = v.entry != nil, string(v.reason)
	if x.old.meta != nil {
		res.status.fwdStatus = code
	}
	if v.entry != nil && v.entry.Flags&flagSliced != 0 && v.entry.ID != x.oldID() {
		return x.beginSliced(&v)
	}
	if fl == nil {
		x.end(&v, nil)
	}
	if v.reply != nil {
		return x.replyFromOld(&v)
	}

	if x.shaped.slice.Length > 0 && fl != nil {
		// The origin was asked for another range, so the client's is cut from the fill.
		res.entry = entry{meta: ex.ownReply(v.entry, withoutField(v.header, "Content-Range"))}
		res.assess(x.c.opts.Now().UnixNano(), 0)
		return fl.publish()
	}
	if x.shaped.slice.Length > 0 && (code == http.StatusPartialContent || code == http.StatusRequestedRangeNotSatisfiable) {
		res.bypass = cmp.Or(v.reason, rules.Partial)
		return x.unwanted()
	}

	res.header, res.code, res.trailers = v.header, code, x.recorder.header
	if x.shaped.unconditional && conditional(x.q.header) {
		if res.meta = v.entry; res.meta == nil {
			res.meta = &storage.Meta{Status: code, ETag: v.header.Get("Etag"), Modified: dateOf(v.header.Get("Last-Modified"))}
		}
	}
	switch {
	case code == 0:
		return new(discard)
	case fl != nil:
		return fl.publish()
	}
	x.lifetime.endWithClient()
	if t := x.startReceiver(); t.w != nil {
		return relay{t.w}
	}
	x.result.close()
	return x.unwanted()
}

// unwanted returns where the origin's body goes when the client has another answer.
func (x *fetch) unwanted() bodyWriter {
	x.lifetime.cancelSoon()
	return new(discard)
}

func (x *fetch) oldID() uint64 {
	if x.old.meta == nil {
		return 0
	}
	return x.old.meta.ID
}

// startReceiver gives the receiver the origin's response, whose body is about to be written.
func (x *fetch) startReceiver() transfer {
	x.result.begun = true
	return x.to.begin(x.c, x.q, &x.result)
}

// replyFromOld makes the old entry's body the answer, in place of the origin's.
func (x *fetch) replyFromOld(v *verdict) bodyWriter {
	res := &x.result
	res.entry, x.old.body = x.old, nil
	if v.reply != x.old.meta {
		res.entry = entry{meta: v.reply, body: res.body}
		res.assess(x.c.opts.Now().UnixNano(), 0)
		x.c.shared.counts.revalidated.Add(1)
	}
	switch v.reason {
	case rules.OriginError:
		res.status.result, res.status.detail = origin.Stale, staleIfError
		x.lifetime.cancelSoon()
	case rules.UpstreamStale:
		res.status.result = origin.Stale
	}
	return new(discard)
}

// finish completes the result once the origin has returned err.
func (x *fetch) finish(err error) {
	switch body := x.recorder.finish(err).(type) {
	case *fill:
		err = body.finish(err)
	case firstSlice:
		body.Finish(err)
		err = nil // a slice that is missing is fetched again
	case *discard:
		if res := &x.result; res.code != 0 || res.meta != nil || res.bypass != "" {
			err = nil // the client has its answer, whatever became of the origin's body
		}
	}
	x.result.err = err
}

// exchange gathers what the judge needs to know.
func (x *fetch) exchange(code int, err error) *exchange {
	c, q := x.c, x.q
	now := c.opts.Now()
	ex := &exchange{
		Exchange: rules.Exchange{
			Status: code, Header: x.recorder.header, Front: q.w.Header(), Sent: x.sent, Received: now,
		},
		q: q, limits: q.survey.Limits, shaped: &x.shaped, draft: x.flight.Draft.Load(), id: newID(),
		cancelled:           x.lifetime.ctx.Err() != nil,
		authenticatedBehind: q.origin.User(q.r) != x.user,
	}
	if c.opts.SliceSize > 0 {
		ex.slices, ex.notSliced = c.slices(q), c.notSliced(q)
	}
	if err != nil {
		ex.errorStatus = q.origin.StatusOf(err)
	}
	ex.Proxied = len(ex.Header["Via"]) > len(ex.Front["Via"])
	if q.survey.Replaced != nil {
		if ex.Replaced = q.survey.Replaced(q.r, ex.Proxied); ex.Replaced != nil {
			ex.limits.Add(q.survey.IfReplaced)
		}
	}
	ex.Authorized = len(q.header["Authorization"]) > 0 || x.user != "" || ex.limits.Authenticated
	ex.Credential = ex.limits.Credential || rules.HasCredential(q.header, c.opts.Key.Headers)
	ex.Cookie = c.opts.Key.strayCookie(q.header)
	if x.old.meta != nil {
		// The fetch took time, in which the entry may have aged or been purged.
		purges := c.table.Check(x.old.meta)
		x.old.assess(now.UnixNano(), purges.StaleSince)
		ex.old, ex.oldCoversError = x.old, !purges.Purged && x.flight.Valid() && x.old.coversError()
	}
	return ex
}

// end carries out a verdict. It is the one place where a fetch changes the store,
// and where its flight ends. filled is the new entry, if there is one.
func (x *fetch) end(v *verdict, filled *newEntry) {
	c, f, old := x.c, x.flight, x.old.meta
	x.remember(v)
	if v.removeOld && old != nil {
		c.remove(old)
		x.withdraw(v)
	}
	if v.state == flight.Storing {
		f.Publish(flight.Storing, v.entry, nil)
		f.BeginBody()
	}
	meta, state := v.entry, v.state
	write := func() {
		defer f.End(state)
		defer x.leaveFleet(state)
		if filled != nil && filled.encoder != nil {
			c.compressEntry(filled)
		}
		if filled != nil {
			f.Store(func(valid bool) { c.commit(filled, old, valid) })
			x.share(filled.meta)
		} else if meta != nil {
			f.Store(func(valid bool) { c.renew(meta, f.Draft.Load(), valid) })
			x.share(meta)
		}
	}
	if meta == nil {
		write()
	} else {
		c.runStoring(filled != nil && filled.encoder != nil, write)
	}
}

// remember keeps what later requests, and Explain, can learn from a verdict.
func (x *fetch) remember(v *verdict) {
	x.observe(v)
	c, q := x.c, x.q
	if v.reason != "" {
		c.noteRefusal(q.key, v.code, v.reason)
	} else if v.entry != nil {
		c.shared.refusals.Clear(marker.ID(q.key.URL()))
	}
	if v.mark {
		c.mark(q, v.reason, rules.Vary(v.header), c.opts.Now().Sub(x.sent))
	} else if v.entry != nil || v.unmark {
		c.unmark(q, c.markerKind(q))
	}
	if v.unsliced {
		c.setMarker(q, markUnsliced, v.reason, nil, unslicedLife)
	}
	if x.old.meta != nil && v.state != flight.Cancelled {
		c.noteAttempt(q, x.old.meta, v)
	}
}

func (c *Cache) noteRefusal(key storage.Key, code int, reason rules.Reason) {
	c.shared.counts.refusals[reason].Add(1)
	if reason != rules.Head { // which would hide why the GET was refused
		c.shared.refusals.Set(marker.ID(key.URL()), marker.Marker{Reason: reason, Status: code, At: c.opts.Now()})
	}
}

func (c *Cache) storeRefusal(op string, err error) rules.Reason {
	if errors.Is(err, storage.ErrNoRoom) {
		return rules.TooLarge
	}
	c.storeFailed(op, err)
	return rules.StorageError
}
