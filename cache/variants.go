package cache

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// A resource's first variant lives in its first slot, so the usual hit is one
// look-up. That entry's Vary tells a request that it does not fit where to find
// the others. Variants with another Vary list start from a slot of their own.

const (
	maxVariants    = 64
	maxVaryLists   = 4
	acceptEncoding = "Accept-Encoding"
)

// Accept-Encoding is matched against what the response turned out to be, not
// against the request that fetched it, so all clients that can read gzip share
// one gzip variant. An unencoded variant notes whether gzip was on offer: one
// client that asks for none must not leave all the others without compression.
const (
	plainAsked   = "identity"
	plainOffered = "identity-only"
)

var codings = [...]string{"zstd", "br", "gzip", "deflate", plainOffered, plainAsked}

// takes reports whether a client may be sent a variant with that Meta.Coding.
func (c *Cache) takes(accepts rules.Codings, coding string) bool {
	switch coding {
	case "":
		return true
	case plainAsked, plainOffered:
		return accepts&rules.Identity != 0 && (coding == plainCoding(accepts) || c.policy.compresses != nil)
	}
	return accepts&rules.CodingOf(coding) != 0
}

func plainCoding(offered rules.Codings) string {
	if offered&rules.Gzip != 0 {
		return plainOffered
	}
	return plainAsked
}

// codingOf returns Meta.Coding for a response that varies by Accept-Encoding,
// or "" if its encoding is not one that we can match.
func codingOf(h http.Header, offered rules.Codings) string {
	coding := rules.CodingOf(h.Get("Content-Encoding"))
	if len(h["Content-Encoding"]) > 1 || coding == 0 {
		return ""
	}
	for _, name := range codings[:4] {
		if rules.CodingOf(name) == coding {
			return name
		}
	}
	return plainCoding(offered)
}

// variantOf digests the request headers that vary names, but for Accept-Encoding.
func variantOf(vary []string, h http.Header) (digest [32]byte) {
	if len(vary) == 0 || len(vary) == 1 && vary[0] == acceptEncoding {
		return digest
	}
	var buf [512]byte
	return sha256.Sum256(rules.AppendVariant(buf[:0], vary, h))
}

func (c *Cache) selects(q *request, m *storage.Meta) bool {
	return isResponse(m) && c.takes(q.accepts, m.Coding) && m.Variant == variantOf(m.Vary, q.header)
}

func variantKey(first storage.Key, variant [32]byte, coding string) storage.Key {
	var buf [64]byte
	sum := sha256.Sum256(append(append(buf[:0], variant[:]...), coding...))
	copy(first[variantAt:], sum[:])
	return first
}

// listSlot returns the key of the first variant with a resource's nth Vary list.
func listSlot(first storage.Key, n int) storage.Key {
	if n == 0 {
		return first
	}
	return variantKey(first, [32]byte{byte(n)}, "list")
}

func (c *Cache) findVariant(q *request) entry {
	for n := range maxVaryLists {
		e := c.get(listSlot(q.key, n))
		if e.meta == nil {
			break
		}
		if q.vary = e.meta.Vary; slices.Contains(q.vary, "Cookie") {
			c.opts.Key.dropIgnoredCookies(q)
		}
		if c.selects(q, e.meta) {
			return e
		}
		q.otherVariants = q.otherVariants || !c.table.Check(e.meta).Purged
		e.close()
		if e = c.findSibling(q); e.meta != nil {
			return e
		}
	}
	return entry{}
}

// findSibling looks for q's variant among those whose Vary is q.vary.
func (c *Cache) findSibling(q *request) entry {
	candidates := []string{""}
	if slices.Contains(q.vary, acceptEncoding) {
		candidates = codings[:]
	}
	variant := variantOf(q.vary, q.header)
	for _, coding := range candidates {
		if !c.takes(q.accepts, coding) {
			continue
		}
		e := c.get(variantKey(q.key, variant, coding))
		if e.meta != nil && c.selects(q, e.meta) {
			return e
		}
		e.close()
	}
	return entry{}
}

// slot returns the key for a new variant, whose Key is still the first slot.
// It replaces old, which may be nil.
func (c *Cache) slot(m, old *storage.Meta) (key storage.Key) {
	own := variantKey(m.Key, m.Variant, m.Coding)
	for n := range maxVaryLists {
		key = listSlot(m.Key, n)
		e := c.get(key)
		e.close()
		held := e.meta
		if held == nil || len(held.Vary) == 0 || old != nil && held.ID == old.ID || c.table.Check(held).Purged {
			break
		}
		if slices.Equal(held.Vary, m.Vary) {
			if isResponse(held) && (held.Variant != m.Variant || held.Coding != m.Coding) {
				return own
			}
			break
		}
	}
	c.storeFailed("delete", c.store.Delete(own, 0))
	return key
}

// trimVariants evicts the least recently used of m's siblings beyond the limit.
func (c *Cache) trimVariants(m *storage.Meta) {
	keys, err := c.store.Keys(m.Key.URL())
	c.storeFailed("list", err)
	keys = slices.DeleteFunc(keys, func(k storage.Key) bool {
		return k == m.Key || [variantAt]byte(k[:]) != [variantAt]byte(m.Key[:])
	})
	for len(keys) >= maxVariants {
		oldest := slices.MinFunc(keys, func(a, b storage.Key) int {
			return cmp.Compare(c.shared.variants.lastUse(a).Load(), c.shared.variants.lastUse(b).Load())
		})
		keys = slices.DeleteFunc(keys, func(k storage.Key) bool { return k == oldest })
		if binary.LittleEndian.Uint64(oldest[variantAt:]) != 0 {
			c.storeFailed("delete", c.store.Delete(oldest, 0))
		} else {
			c.storeFailed("commit", c.putVaryOnly(oldest, m))
		}
	}
}

func (c *Cache) putVaryOnly(first storage.Key, sibling *storage.Meta) error {
	post := &storage.Meta{
		Key: first, ID: newID(), Flags: flagNoPlainBody, Vary: sibling.Vary,
		Host: sibling.Host, Path: sibling.Path, Query: sibling.Query, ForwardedHost: sibling.ForwardedHost,
		Generation: sibling.Generation, Discard: sibling.Discard,
	}
	w, err := c.store.Create(post)
	if err != nil {
		return err
	}
	return w.Commit(post)
}

// variants is the fixed-size bookkeeping for all resources that vary.
type variants struct {
	// used holds when variants were last used. Two that share a cell only
	// make one of them look more recent than it is.
	used [1 << 16]atomic.Int64
	// placing keeps two commits from both taking a resource's first slot.
	placing [256]sync.Mutex
}

func (v *variants) lastUse(k storage.Key) *atomic.Int64 {
	return &v.used[binary.LittleEndian.Uint16(k[resourceAt:])^binary.LittleEndian.Uint16(k[variantAt:])]
}

func (v *variants) touch(k storage.Key, now int64) { v.lastUse(k).Store(now) }
