package cache

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/respcache/respcache/internal/decode"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// A compressible body is kept only compressed, in the coding that suits the
// client who fetched it, and is decoded for a client that takes no coding.
//
// A client that takes only another coding has a copy made, which holds only a
// body. Its key comes from its entry's ID and it is sent with its entry's header,
// so whatever purges, replaces or refreshes the entry does the same to every copy.

const (
	defaultMinCompressSize = 512
	compressTimeout        = 5 * time.Minute
)

// Encoder compresses bodies into one content coding.
type Encoder struct {
	// Name is the coding as Accept-Encoding spells it: gzip, zstd, br or deflate.
	Name string
	// New returns a writer that compresses into w, and is closed once.
	New func(w io.Writer) io.WriteCloser
}

// keptEncoder returns the encoder in whose coding a new entry is kept, or nil if it is kept plain.
func (c *Cache) keptEncoder(m *storage.Meta, accepts rules.Codings) (kept *Encoder) {
	if m.Flags&flagCompressible == 0 || m.Size < c.opts.MinCompressSize {
		return nil
	}
	for i := range c.opts.Encoders {
		switch enc := &c.opts.Encoders[i]; {
		case !decode.Knows(enc.Name):
		case accepts&rules.CodingOf(enc.Name) != 0:
			return enc
		case kept == nil || enc.Name == "gzip": // which the most clients take
			kept = enc
		}
	}
	return kept
}

// compress writes a body into the store in a coding, and sets m.Size. The caller ends the writer.
func (c *Cache) compress(m *storage.Meta, from body, length int64, enc *Encoder) (storage.Writer, error) {
	m.Size = -1
	w, err := c.store.Create(m.Clone())
	if err != nil {
		return nil, err
	}
	out, done := &countingWriter{w: w}, false
	defer func() {
		if !done { // also if the encoder panics
			w.Abort()
		}
	}()
	zip := enc.New(out)
	if err := errors.Join(from.Send(zip, 0, length, false), zip.Close()); err != nil {
		return nil, err
	}
	m.Size, done = out.n, true
	return w, nil
}

// decodedBody is the content of a body that is kept compressed.
type decodedBody struct {
	stored storage.Body
	meta   *storage.Meta
}

func (b decodedBody) Send(w io.Writer, off, n int64, _ bool) error {
	return decode.Copy(w, io.NewSectionReader(b.stored, 0, b.meta.Size), keptCoding(b.meta), off, n)
}

func (b decodedBody) Close() error { return b.stored.Close() }

// content returns an entry's body as the origin sent it.
func (e *entry) content() body {
	if stored, ok := e.body.(storage.Body); ok && keptCoding(e.meta) != "" {
		return decodedBody{stored, e.meta}
	}
	return e.body
}

// chooseCoding returns the best coding that a client takes and that is at hand,
// with the copy that has it unless the entry itself does. If there is none, it
// has a copy made for the next such client.
func (c *Cache) chooseCoding(accepts rules.Codings, m *storage.Meta) (coding string, copied entry) {
	if m.Flags&flagCompressible == 0 || contentLength(m) < c.opts.MinCompressSize {
		return "", copied
	}
	var wanted *Encoder
	for i := range c.opts.Encoders {
		enc := &c.opts.Encoders[i]
		if accepts&rules.CodingOf(enc.Name) == 0 {
			continue
		}
		if enc.Name == keptCoding(m) {
			return enc.Name, copied
		}
		if copied = c.get(copyKey(m, enc.Name)); copied.meta != nil {
			return enc.Name, copied
		}
		if wanted == nil {
			wanted = enc
		}
	}
	if wanted != nil {
		c.scheduleCopy(m, wanted)
	}
	return "", copied
}

func copyKey(m *storage.Meta, coding string) storage.Key {
	var buf [64]byte
	sum := sha256.Sum256(append(binary.LittleEndian.AppendUint64(append(buf[:0], m.Key[:]...), m.ID), coding...))
	key := m.Key
	copy(key[resourceAt:], sum[:])
	return key
}

// codedETag gives other bytes another strong validator, as Caddy's encode does.
func codedETag(etag, coding string) string {
	if !strings.HasPrefix(etag, `"`) {
		return etag
	}
	return strings.TrimSuffix(etag, `"`) + "-" + coding + `"`
}

func (c *Cache) scheduleCopy(m *storage.Meta, enc *Encoder) {
	key := copyKey(m, enc.Name)
	c.compressor.Schedule(string(key[:]), func(context.Context) {
		c.storeFailed("compress", c.makeCopy(m, key, enc.Name, func(copied *storage.Meta, source *entry) (storage.Writer, error) {
			return c.compress(copied, source.content(), contentLength(source.meta), enc)
		}))
	})
}

// makeCopy stores what write makes of an entry's body, unless that is there or the entry is gone.
func (c *Cache) makeCopy(m *storage.Meta, key storage.Key, name string, write func(*storage.Meta, *entry) (storage.Writer, error)) error {
	made, source := c.get(key), c.get(m.Key)
	made.close()
	defer source.close()
	if made.meta != nil || source.meta == nil || source.meta.ID != m.ID {
		return nil
	}
	// It keeps the entry's URL, tags and times so that sweeps remove the two together.
	copied := source.meta.Clone()
	copied.Key, copied.ID, copied.Flags = key, newID(), flagCopy
	copied.Header, copied.Vary, copied.Coding = nil, nil, name
	w, err := write(copied, &source)
	if err != nil {
		return err
	}
	return w.Commit(copied)
}

// describeCoding turns an entry's header into that of its body in a coding.
func describeCoding(h http.Header, etag, coding string) {
	values := []string{coding, codedETag(etag, coding)}
	h["Content-Encoding"] = slices.Clip(values[:1])
	if etag != "" {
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
