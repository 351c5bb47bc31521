package cache

import (
	"bytes"
	"context"
	"net/http"

	"github.com/respcache/respcache/internal/esi"
	"github.com/respcache/respcache/internal/marker"
	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/weburl"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

// A body that goes into a composed page is compiled once by the request's
// origin.Composer. The result is kept as a copy of the entry, like another coding.

// sendForComposer writes the header of a response that q's composer takes
// whole, and reports whether it is one.
func (c *Cache) sendForComposer(q *request, res *response) (t transfer, ok bool) {
	if res.meta == nil || res.header != nil {
		return t, false
	}
	composer, m := q.route.Composer, res.meta
	composed := m.Flags&flagComposed != 0
	t = transfer{w: q.w, meta: m, body: res.content(), n: contentLength(m)}
	_, stored := res.body.(storage.Body)
	if form := composer.Form(composed, t.n); form != "" && stored {
		if copied := c.get(copyKey(m, form)); copied.meta == nil {
			c.scheduleCompile(m, composer, form)
		} else if copied.meta.Size > 0 {
			res.close()
			res.body, t.body, t.meta, t.n, composed = copied.body, copied.body, copied.meta, copied.meta.Size, true
			composer.UseCompiled(t.n)
		} else {
			copied.close()
		}
	}
	if !composed {
		return transfer{}, false
	}
	c.setHeader(q, res, -1)
	if q.w.WriteHeader(m.Status); q.r.Method == http.MethodHead {
		return transfer{}, true
	}
	return t, true
}

func (c *Cache) scheduleCompile(m *storage.Meta, composer origin.Composer, form string) {
	key := copyKey(m, form)
	c.composes.Store(true)
	c.compressor.Schedule(string(key[:]), func(context.Context) {
		c.storeFailed("compile", c.makeCopy(m, key, form, func(copied *storage.Meta, source *entry) (storage.Writer, error) {
			body, err := source.read()
			if err == nil {
				body, err = composer.Compile(form, fieldValue(m.Header, "Content-Encoding"), body)
			}
			if err != nil {
				body = nil // an empty copy says that it can't be compiled
			}
			copied.Size = int64(len(body))
			w, err := c.store.Create(copied)
			if err != nil {
				return nil, err
			}
			if _, err := w.Write(body); err != nil {
				w.Abort()
				return nil, err
			}
			return w, nil
		}))
	})
}

// read returns all of an entry's content.
func (e *entry) read() ([]byte, error) {
	var content bytes.Buffer
	err := e.content().Send(&content, 0, contentLength(e.meta), false)
	return content.Bytes(), err
}

// Fragment is one include of an ESI page.
type Fragment struct {
	URL string `json:"url"`
	// State is that of an Entry, or else "not cached".
	State string `json:"state"`
	// Reason is why its latest response was not stored, if that is known.
	Reason string `json:"reason,omitempty"`
}

const maxFragmentsListed = 256

// fragments lists what the first ESI page that is stored under a URL includes.
func (s *Shared) fragments(u purge.URL) (list []Fragment) {
	for _, target := range s.includes(u) {
		path, query := weburl.Split(target)
		at := purge.URL{Host: u.Host, Path: path, Query: query}
		f := Fragment{URL: at.String(), State: "not cached"}
		for _, spelled := range s.spellings(at) {
			_ = s.stored(spelled, func(m *storage.Meta) bool { // a store that can't be read has nothing to serve
				f.State = s.describe(m).State
				return f.State != "fresh"
			})
			if refusal := s.refusals.Get(marker.ID(urlID(spelled))); refusal != nil {
				f.Reason = string(refusal.Reason)
			}
		}
		if list = append(list, f); len(list) == maxFragmentsListed {
			break
		}
	}
	return list
}

func (s *Shared) includes(u purge.URL) (targets []string) {
	for _, spelled := range s.spellings(u) {
		_ = s.stored(spelled, func(m *storage.Meta) bool { // Explain reports a store that can't be read
			if m.Flags&flagComposed == 0 || m.Flags&flagSliced != 0 {
				return true
			}
			for _, store := range s.table.Stores() {
				if meta, stored, err := store.Get(m.Key); err == nil {
					e := entry{meta: meta, body: stored}
					body, _ := e.read()
					e.close()
					targets = esi.Sources(body, fieldValue(meta.Header, "Content-Encoding"), u.Host, u.Path)
				}
			}
			return false
		})
	}
	return targets
}
