package cache

import (
	"io"
	"time"

	"github.com/respcache/respcache/internal/esi"
	"github.com/respcache/respcache/storage"
)

// body is a storage.Body, a *spool.Reader for one that is still arriving, or a *slice.Reader.
type body interface {
	Send(w io.Writer, off, n int64, direct bool) error
	io.Closer
}

// entry is a stored response as one request sees it. Its meta is nil on a miss.
type entry struct {
	meta *storage.Meta
	body body

	age time.Duration
	// overdue is how long the entry has been stale, and negative while it is fresh.
	overdue    time.Duration
	softPurged bool
}

func (e *entry) close() {
	if e.body != nil {
		_ = e.body.Close() // nothing was written
		e.body = nil
	}
}

func (c *Cache) get(key storage.Key) entry {
	meta, body, err := c.store.Get(key)
	if err != nil {
		c.storeFailed("get", err)
		return entry{}
	}
	return entry{meta: meta, body: body}
}

// lookUp returns the entry that q selects, unless a hard purge covers it.
func (c *Cache) lookUp(q *request) entry {
	for {
		horizon := c.table.Horizon()
		e := c.findVariant(q)
		if e.meta == nil || !c.shared.trusts(e.meta.Generation) {
			e.close()
			return entry{}
		}
		verdict := c.table.Check(e.meta)
		if verdict.Purged {
			e.close()
			c.remove(e.meta)
			return entry{}
		}
		if c.table.Horizon() != horizon {
			// A sweep may have removed this entry, and then the record that covers it.
			e.close()
			continue
		}
		now := c.opts.Now().UnixNano()
		e.assess(now, verdict.StaleSince)
		if len(e.meta.Vary) > 0 {
			c.shared.variants.touch(e.meta.Key, now)
		}
		return e
	}
}

// remove deletes an entry, if it is still there, with its copies and slices.
func (c *Cache) remove(meta *storage.Meta) {
	c.storeFailed("delete", c.store.Delete(meta.Key, meta.ID))
	if meta.Flags&flagSliced != 0 {
		c.removeSlices(meta)
	}
	if c.composes.Load() {
		for _, form := range esi.Forms() {
			c.storeFailed("delete", c.store.Delete(copyKey(meta, form), 0))
		}
	}
	if meta.Flags&flagCompressible != 0 {
		for _, enc := range c.opts.Encoders {
			c.storeFailed("delete", c.store.Delete(copyKey(meta, enc.Name), 0))
		}
	}
}
