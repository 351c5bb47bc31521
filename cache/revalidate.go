package cache

import (
	"net/http"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// revalidate acts on a 304 to the stale entry's validators (RFC 9111, 4.3.4).
func (x *fetch) revalidate() {
	old := x.stale.meta
	x.mode = dropping
	reply := x.stale
	if rules.Validates(old.ETag, old.Modified, x.header) {
		reply.meta = x.freshen()
		reply.softPurged = false
		reply.assess(x.c.opts.Now().UnixNano(), 0)
	} else {
		// The origin calls the entry unmodified, yet names another one. The
		// handlers behind us can't be run twice, so the next request finds out.
		x.c.discard(old)
		x.c.shared.flights.land(x.f, withdrawn)
	}
	if !x.q.background {
		x.reply = &reply
	}
}

// seeHead passes on the response to a HEAD, which can freshen or outdate the
// stored GET but never makes an entry (RFC 9111, 4.3.5).
func (x *fetch) seeHead(code int) {
	old := x.stale.meta
	switch {
	case old == nil || code >= 500 || !aboutResource(code):
	case code == http.StatusOK && old.Status == code && rules.HeadMatches(old.ETag, old.Modified, old.Size, x.header):
		// Without a validator the match says little, and a monitor's HEADs
		// would keep an old body fresh for ever.
		if !x.stale.revalidatable() || len(x.header["Etag"]) == 0 && (x.stale.softPurged || len(x.header["Last-Modified"]) == 0) {
			break
		}
		x.mode = dropping
		x.reply = &entry{meta: x.freshen(), body: x.stale.body}
		x.reply.assess(x.c.opts.Now().UnixNano(), 0)
		return
	case x.supersedes(code):
		x.c.discard(old)
	}
	x.st.detail = string(rules.Head)
	x.c.shared.counts.refusals[rules.Head].Add(1)
	x.c.shared.flights.land(x.f, withdrawn)
	x.pass(code)
}

// freshen updates the stale entry from the origin's header and lands the flight.
// It returns the entry as this client gets it, with the fields that are for it alone.
func (x *fetch) freshen() *storage.Meta {
	c, f, old, outer := x.c, x.f, x.stale.meta, x.outer
	h := freshened(outer, old.Header, x.header)
	meta, reason := x.storable(old.Status, h, old.Size)
	c.shared.counts.revalidated.Add(1)

	shown := old.Clone()
	if reason != "" {
		shown.Born = c.opts.Now().UnixNano()
		shown.Header, shown.Received, shown.Flags = changes(outer, h, nil), shown.Born, 0
		x.refuse(old.Status, reason)
		return shown
	}
	meta.Key, meta.ID = old.Key, old.ID
	if old.Coding != "" && meta.Coding != "" {
		meta.Coding = old.Coding
	}
	shown = meta.Clone()
	shown.Header = changes(outer, h, nil)

	x.st.stored = true
	x.markShareable(meta)
	f.meta = meta
	f.settle(revalidated)
	c.write(f, func() {
		// A purge of a tag that this 304 drops still covers the old body.
		if !f.doomed.Load() && c.untouched(f.known()) {
			c.storeFailed("update", c.store.Update(meta))
		}
	})
	return shown
}

// freshened returns the response header that a stored entry has after an update.
func freshened(outer http.Header, stored []storage.Field, response http.Header) http.Header {
	// Both are reduced to the origin's own fields first, so that those set in
	// front of the cache neither replace stored ones nor get stored.
	changed := changes(outer, response, nil)
	old, update := make(http.Header, len(stored)), make(http.Header, len(changed))
	apply(old, stored, nil)
	apply(update, changed, nil)
	delete(old, "Date") // the update's, or else its time of arrival, replaces it
	rules.Freshen(old, update)

	ops := make(map[string]storage.Op, len(old))
	for _, fields := range [][]storage.Field{changed, stored} {
		for _, f := range fields {
			if f.Op != storage.Remove {
				ops[f.Name] = f.Op
			}
		}
	}
	h := outer.Clone()
	for _, f := range stored {
		if f.Op == storage.Remove {
			delete(h, f.Name)
		}
	}
	for name, values := range old {
		apply(h, []storage.Field{{Name: name, Values: values, Op: ops[name]}}, nil)
	}
	if age, ok := response["Age"]; ok {
		h["Age"] = age
	}
	return h
}
