package cache

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/internal/slice"
	"github.com/respcache/respcache/storage"
)

// A sliced object is an entry with no body of its own. A fetch makes the entry
// and its first slice; from then on a slice.Reader is the body of each response.

// unslicedLife is how long an origin that is unfit for slices is left to plain
// proxying, and how long one change of version counts towards that.
const unslicedLife = 10 * time.Minute

func objectOf(m *storage.Meta) slice.Object {
	return slice.Object{Entry: m, Length: bodySize(m, 0), Size: bodySize(m, 1), Flags: flagCopy}
}

// notSliced returns why q's resource is not to be stored in slices for now, if it is not.
func (c *Cache) notSliced(q *request) rules.Reason {
	if m := c.covering(q, markUnsliced); m != nil {
		return m.Reason
	}
	return ""
}

// slices reports whether a large response to q would be stored in slices.
func (c *Cache) slices(q *request) bool {
	return c.opts.SliceSize > 0 && q.r.Method == http.MethodGet && c.notSliced(q) == "" && q.frontIsKnown()
}

// openSlices gives res its body, or says why the request has to go to the origin instead.
func (c *Cache) openSlices(q *request, res *response) {
	template, meta := res.unfetched, res.meta
	if template == nil {
		own := *q
		template = &own
	}
	reader := &slice.Reader{
		Store: &c.sliceStore, Object: objectOf(meta), Client: q.r.Context(),
		NewFetch: func() slice.Fetch { return c.sliceFetch(template) },
		Unfit:    func(err error) { c.dropSliced(template, meta, err) },
	}
	res.close()
	res.body = reader

	span := rules.Range{Length: reader.Object.Length}
	ranges, satisfiable := q.rangesOf(meta, span.Length)
	if _, unchanged := c.notModified(q.header, meta); unchanged || !satisfiable || q.r.Method == http.MethodHead {
		return
	}
	if len(ranges) > 0 {
		span = ranges[0]
	}
	// A second slice shows whether a new object's validator holds, while that can still be hidden from the client.
	count := int64(1)
	if res.status.fwd != "" {
		count = 2
	}
	if err := reader.Prepare(span, count); err != nil {
		res.close()
		res.bypass = sliceReason(err)
	}
}

func sliceReason(err error) rules.Reason {
	switch {
	case errors.Is(err, slice.ErrChanged):
		return rules.Changing
	case errors.Is(err, slice.ErrNoRanges):
		return rules.NoRanges
	}
	return rules.OriginError
}

// dropSliced removes an object whose slices can't be had. One change of version
// is to be expected, but a second soon after it means that no validator holds.
func (c *Cache) dropSliced(q *request, meta *storage.Meta, err error) {
	reason := sliceReason(err)
	c.remove(meta)
	c.noteRefusal(q.key, meta.Status, reason)
	earlier := c.covering(q, markChanged)
	if reason == rules.NoRanges || earlier != nil && earlier.Entry != meta.ID {
		c.setMarker(q, markUnsliced, reason, nil, unslicedLife)
	} else {
		m := c.newMarker(q, reason, nil, unslicedLife)
		m.Entry = meta.ID
		c.shared.markers.Set(q.markerID(markChanged), m)
	}
}

// sliceFetch copies a request that has not been fetched, to ask for one slice.
func (c *Cache) sliceFetch(template *request) slice.Fetch {
	c.opts.Key.dropIgnoredCookies(template)
	q := forRefresh(*template)
	return func(limit context.Context, w http.ResponseWriter, span rules.Range) error {
		ctx, cancel := context.WithCancel(q.r.Context())
		defer cancel()
		defer context.AfterFunc(limit, cancel)()
		uri := c.shapeTarget(ctx, q)
		setRange(q.r.Header, span)
		q.r.Header[acceptEncoding] = []string{"identity"}
		return q.origin.Fetch(w, q.r, uri)
	}
}

func setRange(h http.Header, span rules.Range) {
	h["Range"] = []string{fmt.Sprintf("bytes=%d-%d", span.Start, span.Start+span.Length-1)}
	delete(h, "If-Range")
}

// firstSlice takes the slice that came with a new object's header.
type firstSlice struct{ *slice.Fill }

func (firstSlice) flush() error { return nil }

// beginSliced stores the entry of a sliced object, and returns where the fetch's body goes.
func (x *fetch) beginSliced(v *verdict) bodyWriter {
	c, object := x.c, objectOf(v.entry)
	w, err := c.store.Create(v.entry)
	if err != nil {
		x.result.bypass = c.storeRefusal("create", err)
		x.end(&verdict{code: v.code, reason: x.result.bypass, state: flight.Refused}, nil)
		return x.unwanted()
	}
	// The slice is listed first, so that no waiter fetches it again.
	fill := c.sliceStore.Begin(&object, v.firstSlice)
	x.end(v, &newEntry{meta: v.entry.Clone(), writer: w})
	x.result.entry = entry{meta: v.reply}
	x.result.assess(c.opts.Now().UnixNano(), 0)
	if fill == nil {
		return x.unwanted()
	}
	go fill.Watch(x.lifetime.cancel)
	return firstSlice{fill}
}

// removeSlices deletes the slices of an entry that is gone, which would otherwise wait to be evicted.
func (c *Cache) removeSlices(meta *storage.Meta) {
	object := objectOf(meta)
	c.runStoring(false, func() {
		keys, err := c.store.Keys(object.Group())
		c.storeFailed("list", err)
		for _, key := range keys {
			c.storeFailed("delete", c.store.Delete(key, 0))
		}
	})
}

// held returns how many bytes of an entry's body the stores have.
func (s *Shared) held(m *storage.Meta) (n int64) {
	if m.Flags&flagSliced == 0 {
		return m.Size
	}
	object := objectOf(m)
	for _, store := range s.table.Stores() {
		keys, _ := store.Keys(object.Group()) // a store that can't be read holds nothing of use
		n += object.Held(keys)
	}
	return n
}
