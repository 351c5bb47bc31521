package cache

import (
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// commit stores the finished fill and lands its flight.
func (x *fetch) commit() {
	c, f, w, old := x.c, x.f, x.fill.writer, x.stale.meta
	meta := f.meta
	if meta.Size < 0 || len(meta.Vary) > 0 { // waiters are reading it, and its Size or Key will change
		meta = meta.Clone()
		meta.Size = x.fill.size
	}
	c.shared.counts.fillTime.observe(c.opts.Now().Sub(x.sent))
	c.write(f, func() {
		verdict := c.table.Check(meta)
		if f.doomed.Load() || verdict.Purged || !c.place(w, meta, verdict.StaleSince != 0) {
			w.Abort()
			c.noteRefusal(meta.Key, meta.Status, rules.Purged)
			return
		}
		// The old variant may sit in a slot that look-ups try first.
		if old != nil {
			c.discard(old)
		}
		if meta.Flags&flagCompressible != 0 {
			packed := c.findCopy(&request{accepts: f.accepts}, meta) // has one made for the next client like this one
			packed.close()
		}
	})
}

// write runs a flight's change to the store and then lands it. Only a store in
// memory is quick enough to keep the client waiting.
func (c *Cache) write(f *flight, change func()) {
	run := func() {
		defer c.shared.flights.land(f, withdrawn)
		f.committing.Lock()
		defer f.committing.Unlock()
		change()
	}
	if _, quick := c.store.(*storage.Memory); quick {
		run()
		return
	}
	c.storing.RLock()
	go func() {
		defer c.storing.RUnlock()
		run()
	}()
}

// place commits w to the right slot. It declines, and leaves w open, if meta
// is soft-purged and would replace the response of a later fetch.
func (c *Cache) place(w storage.Writer, meta *storage.Meta, softPurged bool) bool {
	lock := &c.shared.variants.placing[meta.Key[resourceAt]]
	lock.Lock()
	defer lock.Unlock()
	if len(meta.Vary) > 0 {
		meta.Key = c.slot(meta)
	}
	if softPurged {
		held := c.get(meta.Key)
		if held.close(); held.meta != nil && held.meta.Generation > meta.Generation {
			return false
		}
	}
	if err := w.Commit(meta); err != nil {
		c.noteRefusal(meta.Key, meta.Status, c.storeRefusal("commit", err))
	} else if len(meta.Vary) > 0 {
		c.shared.variants.touch(meta.Key, meta.Received)
		c.trimVariants(meta)
	}
	return true
}
