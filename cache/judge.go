package cache

import (
	"cmp"
	"net/http"
	"time"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/internal/slice"
	"github.com/respcache/respcache/storage"
)

// policy is the part of a cache's options that a verdict depends on.
type policy struct {
	rules.Policy
	sliceSize, maxObjectSize int64
	tagHeaders               []string
	// compresses is nil without encoders.
	compresses      func(status int, h http.Header) bool
	minCompressSize int64
}

// exchange is a request, what the origin said to it, and the entry that was
// stored for it. Its Status is 0 if the origin wrote nothing.
type exchange struct {
	rules.Exchange
	q      *request
	shaped *shapedRequest
	limits origin.Limits
	// draft and id are the makings of a new entry.
	draft *storage.Meta
	id    uint64

	// errorStatus is that of the error which the origin returned, or 0.
	errorStatus int
	// cancelled says that nobody wanted the answer any more.
	cancelled           bool
	authenticatedBehind bool

	// slices says that a large object may be sliced, and notSliced why not, if the origin is the reason.
	slices    bool
	notSliced rules.Reason

	old            entry
	oldCoversError bool
}

// verdict is what follows from an exchange.
type verdict struct {
	// Is it stored? entry is the new or the renewed entry, and reason why there is none.
	entry  *storage.Meta
	reason rules.Reason
	code   int
	// May those who waited have it? Only if their flight's state is Filling or Storing. mark
	// says that later requests should not wait for one another either, and unmark that they should again.
	state        flight.State
	mark, unmark bool
	// Is the old entry removed? If not, it is kept, or entry takes its place.
	// refusesRefresh says that a refresh by a request like this one can't replace
	// it, and retryAfter how long a failing origin wants to be left alone.
	removeOld, refusesRefresh bool
	retryAfter                time.Duration

	// The client gets a stored body under reply: the old entry's, or slices.
	// If that is nil, it gets the origin's response with this header.
	reply  *storage.Meta
	header http.Header
	// wantsWhole says that a range came from an object that could be stored.
	wantsWhole bool
	// firstSlice is the slice that came with a sliced object, and unsliced says that the origin is unfit for slices.
	firstSlice int64
	unsliced   bool
}

// judge decides all that follows from a response. It changes nothing.
func (p *policy) judge(x *exchange) verdict {
	code := x.Status
	v := verdict{code: code, header: x.Header}
	switch {
	case x.cancelled:
		v.state = flight.Cancelled
	case x.errorStatus >= 500, code >= 500 && (x.oldCoversError || x.q.background):
		v = refusal(x, rules.OriginError)
		if x.oldCoversError {
			v.reply = x.old.meta
		}
	case x.errorStatus != 0:
		return refusal(x, rules.OriginError)
	case code == 0:
		return refusal(x, rules.NoFreshness)
	case code < 500 && rules.ServedStale(x.Header):
		// Another cache's stale answer neither renews nor removes an entry.
		v.reason, v.state = rules.UpstreamStale, flight.Refused
		if code == http.StatusNotModified && x.shaped.revalidates {
			v.reply = x.old.meta
		}
	case x.shaped.head:
		return p.judgeHead(x)
	case code == http.StatusNotModified && x.shaped.revalidates:
		if rules.Validates(x.old.meta.ETag, x.old.meta.Modified, x.Header) {
			return p.judgeRenewal(x)
		}
		// The origin calls the entry unmodified, yet names another one. The
		// handlers behind us can't be run twice, so the next request finds out.
		v.state, v.removeOld, v.reply = flight.Cancelled, true, x.old.meta
	case code == http.StatusPartialContent:
		return p.judgePartial(x)
	default:
		return p.judgeBody(x, code, x.Header, declaredLength(code, x.Header))
	}
	return v
}

// refusal is the verdict on a response that is not stored for that reason.
func refusal(x *exchange, reason rules.Reason) verdict {
	v := verdict{code: x.Status, header: x.Header, reason: reason, state: flight.Refused}
	switch code := cmp.Or(x.errorStatus, x.Status); {
	case code >= 500, code == http.StatusTooManyRequests && x.q.background:
		v.state, v.retryAfter = flight.Failed, rules.RetryAfter(x.Header, x.Received)
	case x.shaped.asSent:
		// What the key ignores may have caused it, so it says nothing about other requests.
		v.unmark = reason == rules.AsSent
	case aboutResource(code):
		// An error is about one moment, and the next request may well be shared.
		v.mark, v.removeOld, v.refusesRefresh = code < 400, x.supersedesOld(), true
	}
	return v
}

// judgeRenewal updates the old entry from a 304 or a HEAD (RFC 9111, 4.3.4).
func (p *policy) judgeRenewal(x *exchange) verdict {
	old := x.old.meta
	h := freshened(x.Front, old.Header, x.Header)
	meta, header, reason := p.storable(x, old.Status, h, contentLength(old), slice.MaxLength)
	if reason != "" {
		confirmed := *x
		confirmed.Status = old.Status
		v := refusal(&confirmed, reason)
		v.reply = old.Clone()
		v.reply.Header, v.reply.Flags = changes(x.Front, h, nil), old.Flags&flagComposed
		keepBody(v.reply, old)
		v.reply.Born, v.reply.Received = x.Received.UnixNano(), x.Received.UnixNano()
		return v
	}
	if old.Coding != "" && meta.Coding != "" {
		meta.Coding = old.Coding
	}
	reply := x.ownReply(meta, header)
	keepBody(meta, old)
	keepBody(reply, old)
	return verdict{code: x.Status, entry: meta, state: flight.Storing, mark: meta.Lifetime <= 0, reply: reply}
}

// ownReply returns an entry as the client that fetched it gets it: with the
// fields that are for that client alone.
func (x *exchange) ownReply(meta *storage.Meta, header http.Header) *storage.Meta {
	reply := meta.Clone()
	reply.Header = changes(x.Front, header, nil)
	return reply
}

// judgeHead lets the response to a HEAD renew or outdate the stored GET, but
// never make an entry (RFC 9111, 4.3.5).
func (p *policy) judgeHead(x *exchange) verdict {
	v := verdict{code: x.Status, header: x.Header, reason: rules.Head, state: flight.Cancelled}
	switch old := x.old.meta; {
	case old == nil || x.Status >= 500 || !aboutResource(x.Status):
	case x.Status == http.StatusOK && old.Status == x.Status && rules.HeadMatches(old.ETag, old.Modified, contentLength(old), x.Header):
		// Without a validator the match says little, and a monitor's HEADs
		// would keep an old body fresh for ever.
		if x.old.revalidatable() && (len(x.Header["Etag"]) > 0 || len(x.Header["Last-Modified"]) > 0 && !x.old.softPurged) {
			return p.judgeRenewal(x)
		}
	default:
		v.removeOld = x.supersedesOld()
	}
	return v
}

// aboutResource leaves out the statuses that only answer a client's conditions or ranges.
func aboutResource(code int) bool {
	return code != http.StatusNotModified && code != http.StatusPreconditionFailed &&
		code != http.StatusRequestedRangeNotSatisfiable
}

// supersedesOld reports whether an unstored response shows that the old one must
// not be served stale. One client's credentials or bad request show nothing.
func (x *exchange) supersedesOld() bool {
	code := cmp.Or(x.errorStatus, x.Status)
	switch code {
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusNotFound, http.StatusGone, http.StatusUnavailableForLegalReasons:
		return !x.personal()
	}
	return code < 400 && !x.personal()
}

// personal reports whether the request was not one that anybody could have sent.
func (x *exchange) personal() bool {
	return x.Authorized || x.Credential || x.Cookie || x.shaped.asSent || rules.Withholds(x.q.header)
}
