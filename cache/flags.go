package cache

import (
	"slices"
	"strconv"

	"github.com/respcache/respcache/storage"
)

// Bits of storage.Meta.Flags. They are written to disk, so they keep their values.
const (
	// flagNeverStale is must-revalidate, proxy-revalidate or no-cache.
	flagNeverStale uint32 = 1 << iota
	// flagCompressible says that encoders may compress the body.
	flagCompressible
	// flagCopy marks a body that is reached only through its entry: a compressed copy, or a slice.
	flagCopy
	// flagNoPlainBody says that the stored body is not the response's. By itself it
	// marks a slot that holds only a resource's Vary, so a release that knows no
	// more than that never serves an entry with one of the bodyFlags.
	flagNoPlainBody
	// flagVariedInFront says that a ResponseWriter in front added to Vary as the header went out.
	flagVariedInFront
	// flagWindowsOff says that s-maxage has turned off a stale option, for Explain.
	flagWindowsOff
	// flagGzip and flagZstd say that the body is kept in that coding.
	flagGzip
	flagZstd
	// flagSliced says that the body is kept in slices.
	flagSliced
	// flagComposed marks an ESI page, which is neither sent in ranges nor answered with a 304.
	flagComposed

	bodyFlags = flagGzip | flagZstd | flagSliced
)

// isResponse leaves out what a store holds on behalf of entries.
func isResponse(m *storage.Meta) bool {
	return m.Flags&(flagCopy|flagNoPlainBody) == 0 || m.Flags&bodyFlags != 0
}

// keptCoding returns the coding in which the cache has compressed an entry's body, if it has.
func keptCoding(m *storage.Meta) string {
	switch {
	case m.Flags&flagGzip != 0:
		return "gzip"
	case m.Flags&flagZstd != 0:
		return "zstd"
	}
	return ""
}

// setBody notes how a body is kept. Its sizes, the content's length first, are the
// values of a first header field that takes Content-Length off the response.
func setBody(m *storage.Meta, flag uint32, sizes ...int64) {
	field := storage.Field{Name: "Content-Length", Op: storage.Remove}
	for _, size := range sizes {
		field.Values = append(field.Values, strconv.FormatInt(size, 10))
	}
	m.Flags, m.Header = m.Flags|flagNoPlainBody|flag, slices.Insert(slices.Clip(m.Header), 0, field)
}

// bodySize returns the nth size that setBody has noted.
func bodySize(m *storage.Meta, n int) (size int64) {
	if len(m.Header) > 0 && len(m.Header[0].Values) > n {
		size, _ = strconv.ParseInt(m.Header[0].Values[n], 10, 64)
	}
	return size
}

// keepBody gives m, whose header is new, the stored body of old.
func keepBody(m, old *storage.Meta) {
	m.Key, m.ID, m.Size = old.Key, old.ID, old.Size
	if old.Flags&bodyFlags != 0 {
		m.Flags |= old.Flags & (bodyFlags | flagNoPlainBody)
		m.Header = slices.Concat(old.Header[:1], m.Header)
	}
}

// contentLength returns the length of the body as the origin sent it, or -1 if that is not yet known.
func contentLength(m *storage.Meta) int64 {
	if m.Flags&bodyFlags != 0 {
		return bodySize(m, 0)
	}
	return m.Size
}
