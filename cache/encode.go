package cache

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// A compressed copy holds only a body. Its key comes from its entry's ID and it
// is sent with its entry's header, so whatever purges, replaces or refreshes
// the entry does the same to every copy.

const (
	minCompressSize = 512
	compressTimeout = 5 * time.Minute
)

// Encoder compresses bodies into one content coding.
type Encoder struct {
	// Name is the coding as Accept-Encoding spells it: gzip, zstd, br or deflate.
	Name string
	// New returns a writer that compresses into w, and is closed once.
	New func(w io.Writer) io.WriteCloser
}

func copyKey(m *storage.Meta, coding string) storage.Key {
	var buf [64]byte
	sum := sha256.Sum256(append(binary.LittleEndian.AppendUint64(append(buf[:0], m.Key[:]...), m.ID), coding...))
	key := m.Key
	copy(key[resourceAt:], sum[:])
	return key
}

// copyETag gives other bytes another strong validator, as Caddy's encode does.
func copyETag(etag, coding string) string {
	if !strings.HasPrefix(etag, `"`) {
		return etag
	}
	return strings.TrimSuffix(etag, `"`) + "-" + coding + `"`
}

// findCopy returns the best copy of m that a client can read, and has the preferred
// one made if it is missing.
func (c *Cache) findCopy(accepts rules.Codings, m *storage.Meta) entry {
	preferred := true
	for i := range c.opts.Encoders {
		enc := &c.opts.Encoders[i]
		if accepts&rules.CodingOf(enc.Name) == 0 || m.Size < minCompressSize {
			continue
		}
		if packed := c.get(copyKey(m, enc.Name)); packed.meta != nil {
			return packed
		}
		if preferred {
			c.scheduleCopy(m, enc)
			preferred = false
		}
	}
	return entry{}
}

func (c *Cache) scheduleCopy(m *storage.Meta, enc *Encoder) {
	key := copyKey(m, enc.Name)
	c.compressor.Schedule(string(key[:]), func(context.Context) {
		c.storeFailed("compress", c.makeCopy(m, key, enc))
	})
}

func (c *Cache) makeCopy(m *storage.Meta, key storage.Key, enc *Encoder) error {
	made, source := c.get(key), c.get(m.Key)
	made.close()
	defer source.close()
	if made.meta != nil || source.meta == nil || source.meta.ID != m.ID {
		return nil
	}

	// It keeps the entry's URL, tags and times so that sweeps remove the two together.
	packed := source.meta.Clone()
	packed.Key, packed.ID, packed.Size, packed.Flags = key, newID(), -1, flagCopy
	packed.Header, packed.Vary = nil, nil
	packed.Coding, packed.ETag = enc.Name, copyETag(packed.ETag, enc.Name)
	w, err := c.store.Create(packed.Clone())
	if err != nil {
		return err
	}
	committing := false
	defer func() {
		if !committing {
			w.Abort()
		}
	}()
	out := &countingWriter{w: w}
	zip := enc.New(out)
	if err := errors.Join(source.body.Send(zip, 0, source.meta.Size, false), zip.Close()); err != nil {
		return err
	}
	packed.Size, committing = out.n, true
	return w.Commit(packed)
}

// describeCopy turns an entry's header into that of its copy.
func describeCopy(h http.Header, packed *storage.Meta) {
	values := []string{packed.Coding, packed.ETag}
	h["Content-Encoding"] = values[:1:1]
	if packed.ETag != "" {
		h["Etag"] = values[1:]
	}
	delete(h, "Accept-Ranges") // ranges are of the unencoded body
}

type countingWriter struct {
	w io.Writer
	n int64
}

func (w *countingWriter) Write(p []byte) (int, error) {
	n, err := w.w.Write(p)
	w.n += int64(n)
	return n, err
}
