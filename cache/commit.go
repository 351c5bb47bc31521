package cache

import (
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// commit stores a finished fill in place of old, unless a purge has overtaken it.
func (c *Cache) commit(w storage.Writer, meta, old *storage.Meta, valid bool, accepts rules.Codings) {
	purges := c.table.Check(meta)
	if !valid || purges.Purged || !c.place(w, meta, old, purges.StaleSince != 0) {
		w.Abort()
		c.noteRefusal(meta.Key, meta.Status, rules.Purged)
		return
	}
	// The old variant may sit in a slot that look-ups try first.
	if old != nil {
		c.remove(old)
	}
	if meta.Flags&flagCompressible != 0 {
		packed := c.findCopy(accepts, meta) // has one made for the next client like this one
		packed.close()
	}
}

// renew stores what a 304 made of an entry. before has the entry's earlier tags:
// a purge of one that the 304 drops still covers the old body.
func (c *Cache) renew(meta, before *storage.Meta, valid bool) {
	if valid && c.unpurged(before) {
		c.storeFailed("update", c.store.Update(meta))
	}
}

// runStoring runs f, in the background if it writes to a store that is not in
// memory. Only one in memory is quick enough to keep the client waiting.
func (c *Cache) runStoring(writes bool, f func()) {
	if _, quick := c.store.(*storage.Memory); quick || !writes {
		f()
		return
	}
	c.storing.RLock()
	go func() {
		defer c.storing.RUnlock()
		f()
	}()
}

// place commits w to the right slot. It declines, and leaves w open, if meta
// is soft-purged and would replace the response of a later fetch.
func (c *Cache) place(w storage.Writer, meta, old *storage.Meta, softPurged bool) bool {
	lock := &c.shared.variants.placing[meta.Key[resourceAt]]
	lock.Lock()
	defer lock.Unlock()
	if len(meta.Vary) > 0 {
		meta.Key = c.slot(meta, old)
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
