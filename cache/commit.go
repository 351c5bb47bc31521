package cache

import (
	"fmt"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// newEntry is a fill that has ended well.
type newEntry struct {
	meta   *storage.Meta
	writer storage.Writer
	// encoder, if set, is what to compress content with before it is stored.
	encoder *Encoder
	content body
}

// compressEntry puts a compressed body in the place of the plain one, if it can.
func (c *Cache) compressEntry(e *newEntry) {
	defer e.content.Close()
	defer func() {
		// An encoder is a plugin's code, and may be running where a panic would end the process.
		if cause := recover(); cause != nil {
			c.storeFailed("compress", fmt.Errorf("the %s encoder panicked: %v", e.encoder.Name, cause))
		}
	}()
	meta, flag := e.meta.Clone(), flagGzip
	if e.encoder.Name == "zstd" {
		flag = flagZstd
	}
	setBody(meta, flag, e.meta.Size)
	w, err := c.compress(meta, e.content, e.meta.Size, e.encoder)
	c.storeFailed("compress", err)
	if err == nil {
		e.writer.Abort()
		e.meta, e.writer = meta, w
	}
}

// commit stores a new entry in place of old, unless a purge has overtaken it.
func (c *Cache) commit(e *newEntry, old *storage.Meta, valid bool) {
	purges := c.table.Check(e.meta)
	if !valid || purges.Purged || !c.place(e.writer, e.meta, old, purges.StaleSince != 0) {
		e.writer.Abort()
		c.noteRefusal(e.meta.Key, e.meta.Status, rules.Purged)
	} else if old != nil {
		c.remove(old) // it may sit in a slot that look-ups try first
	}
}

// renew stores what a 304 made of an entry. before has the entry's earlier tags:
// a purge of one that the 304 drops still covers the old body.
func (c *Cache) renew(meta, before *storage.Meta, valid bool) {
	if valid && c.unpurged(before) {
		c.storeFailed("update", c.store.Update(meta))
	}
}

// runStoring runs f, which writes to the store. Only a store in memory is quick
// enough to keep the client waiting. Compression is not, but when it is at its
// limit a client has to wait, or plain bodies would pile up.
func (c *Cache) runStoring(compresses bool, f func()) {
	_, inline := c.store.(*storage.Memory)
	if compresses {
		select {
		case c.compressing <- struct{}{}:
			inline = false
		default:
			inline = true
		}
	}
	run := func() {
		f()
		if compresses && !inline {
			<-c.compressing
		}
	}
	// The lock can't be had while Close is waiting, which may be for our caller.
	if inline || !c.background.TryRLock() {
		run()
		return
	}
	go func() {
		defer c.background.RUnlock()
		run()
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
		held.close()
		if held.meta != nil && held.meta.Generation > meta.Generation {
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
