package cache

import (
	"io"
	"maps"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// mode is where the origin's body goes. The response header decides it.
type mode int

const (
	undecided mode = iota
	keeping        // into a fill, which feeds the client too
	passing        // straight to the client
	dropping       // nowhere: the client has another answer, or there is none
)

// maxDropped is how much of an unwanted body is read to save its connection.
const maxDropped = 256 << 10

// Header is the fetch's own, so that the client's stays as the handlers in
// front left it. There is no Unwrap either: nothing may write around a fill.
func (x *fetch) Header() http.Header { return x.header }

func (x *fetch) WriteHeader(code int) {
	switch {
	case x.mode != undecided:
	case interim(code):
		h := x.q.w.Header()
		outer := maps.Clone(h)
		replaceHeader(h, x.header.Clone())
		x.q.w.WriteHeader(code)
		replaceHeader(h, outer)
	default:
		x.decide(code)
	}
}

func (x *fetch) Write(p []byte) (int, error) {
	x.WriteHeader(http.StatusOK)
	switch x.mode {
	case keeping:
		return x.keep(p)
	case passing:
		return x.q.w.Write(p)
	default:
		if x.dropped += int64(len(p)); x.dropped > maxDropped {
			return 0, errNoReaders
		}
		return len(p), nil
	}
}

func (x *fetch) ReadFrom(r io.Reader) (int64, error) {
	x.WriteHeader(http.StatusOK)
	if x.mode == passing {
		return readFrom(x.q.w, r)
	}
	buf := borrowBuffer()
	defer copyBuffers.Put(buf)
	return io.CopyBuffer(struct{ io.Writer }{x}, r, buf[:])
}

func (x *fetch) FlushError() error {
	x.WriteHeader(http.StatusOK)
	switch x.mode {
	case keeping:
		x.f.body.flush()
		x.startFeeding()
	case passing:
		return http.NewResponseController(x.q.w).Flush()
	default:
		if x.dropped > 0 {
			x.dropped += maxDropped / 8 // a stream may trickle for ever
		}
	}
	return nil
}

func (x *fetch) Flush() { _ = x.FlushError() }

// copyTrailers passes on the fields that the origin set after its body.
func copyTrailers(dst, src http.Header) {
	declared := src["Trailer"]
	for name, values := range src {
		if strings.HasPrefix(name, http.TrailerPrefix) || httpguts.HeaderValuesContainsToken(declared, name) {
			dst[name] = values
		}
	}
}

func hasTrailers(h http.Header) bool {
	for name := range h {
		if strings.HasPrefix(name, http.TrailerPrefix) {
			return true
		}
	}
	return false
}
