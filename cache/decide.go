package cache

import (
	"net/http"

	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// decide acts on the origin's final response header.
func (x *fetch) decide(code int) {
	if x.stale.meta != nil {
		x.st.fwdStatus = code
	}
	switch {
	case x.ctx.Err() != nil:
		// Nobody wants the answer, and it says nothing about the resource.
		x.c.shared.flights.land(x.f, withdrawn)
		x.pass(code)
	case code >= 500 && x.fallBack():
	case code < 500 && rules.ServedStale(x.header):
		x.seeStale(code)
	case x.head:
		x.seeHead(code)
	case code == http.StatusNotModified && x.asked:
		x.revalidate()
	case code == http.StatusPartialContent:
		x.seePartial()
	default:
		meta, reason := x.storable(code, x.header, declaredLength(code, x.header))
		if reason == "" {
			reason = x.startFill(meta)
		}
		if reason != "" {
			x.refuse(code, reason)
			x.pass(code)
		}
	}
}

// seeStale passes on the stale answer of another cache, which neither renews nor removes an entry.
func (x *fetch) seeStale(code int) {
	x.note(code, rules.UpstreamStale)
	x.c.shared.flights.land(x.f, refused)
	if code != http.StatusNotModified || !x.asked {
		x.pass(code)
		return
	}
	if x.mode, x.st.result = dropping, origin.Stale; !x.q.background {
		x.reply = &x.stale
	}
}

// unanswered handles an origin that returned err, or nil, without writing.
func (x *fetch) unanswered(err error) {
	switch {
	case x.ctx.Err() != nil:
		x.c.shared.flights.land(x.f, withdrawn)
	case err != nil && x.q.origin.Failed(err):
		if x.fallBack() {
			return
		}
		x.note(0, rules.OriginError)
		x.c.shared.flights.land(x.f, failed)
	case err != nil:
		x.refuse(0, rules.OriginError)
	default:
		x.refuse(0, rules.NoFreshness)
	}
	if !x.q.background {
		x.showHeader()
		x.c.label(&x.q, x.st)
	}
}

// fallBack leaves a failure of the origin unsent if the stale entry can stand
// in for it, and reports whether it did.
func (x *fetch) fallBack() bool {
	if !x.q.background {
		// The fetch took time, in which the entry may have aged or been purged.
		if x.stale.meta == nil {
			return false
		}
		verdict := x.c.table.Check(x.stale.meta)
		x.stale.assess(x.c.opts.Now().UnixNano(), verdict.StaleSince)
		if verdict.Purged || x.f.doomed.Load() || !x.stale.coversError() {
			return false
		}
		x.reply = &x.stale
	}
	x.note(x.st.fwdStatus, rules.OriginError)
	x.st.result, x.st.detail = origin.Stale, staleIfError
	x.drop()
	x.c.shared.flights.land(x.f, failed)
	return true
}

// note records why the response is not stored.
func (x *fetch) note(code int, reason rules.Reason) {
	x.st.detail = string(reason)
	x.c.noteRefusal(x.q.key, code, reason)
}

// refuse releases the waiters of a response that is not stored.
func (x *fetch) refuse(code int, reason rules.Reason) {
	x.note(code, reason)
	if code >= 500 {
		x.c.shared.flights.land(x.f, failed)
		return
	}
	if aboutResource(code) {
		if now := x.c.opts.Now(); x.ruledOut && !x.guessed {
			x.marker().extend(now)
		} else {
			x.marker().set(now)
		}
		if x.stale.meta != nil && x.supersedes(code) {
			x.c.discard(x.stale.meta)
		}
	}
	x.c.shared.flights.land(x.f, refused)
}

// aboutResource leaves out the statuses that only answer a client's conditions or ranges.
func aboutResource(code int) bool {
	return code != http.StatusNotModified && code != http.StatusPreconditionFailed &&
		code != http.StatusRequestedRangeNotSatisfiable
}

// supersedes reports whether an unstored response shows that the old one must
// not be served stale. One client's credentials or bad request show nothing.
func (x *fetch) supersedes(code int) bool {
	if x.personal() {
		return false
	}
	switch code {
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusNotFound, http.StatusGone, http.StatusUnavailableForLegalReasons:
		return true
	}
	return code < 400
}

// pass gives the client a response that is not stored.
func (x *fetch) pass(code int) {
	if x.private.Store(true); x.cancel != nil && x.client.Err() != nil {
		x.cancel()
	}
	if x.q.background {
		x.drop()
		return
	}
	unstored := storage.Meta{Status: code}
	if conditional(x.f.header) {
		unstored.ETag, unstored.Modified = x.header.Get("Etag"), dateOf(x.header.Get("Last-Modified"))
	}
	if x.writeHeader(code, &unstored) {
		x.mode = passing
	} else {
		x.drop()
	}
}

// writeHeader sends the origin's header to the client, and reports whether the
// body should follow. It should not if m meets conditions that were withheld.
func (x *fetch) writeHeader(code int, m *storage.Meta) bool {
	etag, unchanged := x.c.notModified(x.f.header, m)
	x.showHeader()
	x.c.label(&x.q, x.st)
	if x.withheld && unchanged {
		writeNotModified(x.q.w, etag)
		_ = http.NewResponseController(x.q.w).Flush() // the client need not wait for the body
		return false
	}
	x.q.w.WriteHeader(code)
	return true
}

// seePartial passes on a 206, and has the whole object fetched if it is storable.
func (x *fetch) seePartial() {
	const code = http.StatusPartialContent
	reason := rules.Partial
	if size, ok := rules.CompleteLength(x.header.Get("Content-Range")); ok || len(x.header["Content-Range"]) == 0 {
		// A multipart response gives no length, so the fill has to find it out.
		if _, why := x.storable(http.StatusOK, x.header.Clone(), size); why != "" {
			reason = why
		} else {
			x.fillLater = x.spare != nil
		}
	}
	x.note(code, reason)
	if x.asked && !x.personal() {
		x.c.discard(x.stale.meta) // its validators no longer match
	}
	x.c.shared.flights.land(x.f, refused)
	x.pass(code)
}
