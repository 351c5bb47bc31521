package cache

import (
	"io"
	"maps"
	"net/http"
	"strings"
	"time"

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

// An unwanted body is read this far and this long, to save its connection.
const (
	maxDropped = 256 << 10
	dropGrace  = 100 * time.Millisecond
)

// usualFields is room for what most origins send, so that their header need not grow.
const usualFields = 12

// takeHeader gives the origin a header of its own, since the client may get
// another answer. One that will most likely be passed on is spared the copying.
func (x *fetch) takeHeader() {
	client := x.q.w.Header()
	if x.direct = !x.f.open && x.stale.meta == nil; x.direct {
		x.header, x.outer = client, client.Clone()
		return
	}
	x.header, x.outer = make(http.Header, len(client)+usualFields), client
	backing := make([]string, 0, len(client))
	for name, values := range client {
		backing, x.header[name] = carve(backing, values...)
	}
}

// showHeader makes the origin's header the client's.
func (x *fetch) showHeader() {
	if !x.direct {
		replaceHeader(x.q.w.Header(), x.header)
	} else if x.mode == keeping {
		x.header = x.header.Clone() // the client's is about to be fed on another goroutine
	}
}

// Header comes with no Unwrap beside it: nothing may write around a fill.
func (x *fetch) Header() http.Header { return x.header }

func (x *fetch) WriteHeader(code int) {
	switch {
	case x.mode != undecided, x.untyped != 0:
	case interim(code) && x.direct:
		x.q.w.WriteHeader(code)
	case interim(code):
		h := x.q.w.Header()
		outer := maps.Clone(h)
		replaceHeader(h, x.header.Clone())
		x.q.w.WriteHeader(code)
		replaceHeader(h, outer)
	case !x.head && untyped(code, x.header) && (x.q.survey.Final == nil || untyped(code, x.q.survey.Final(x.q.r, code, x.header))):
		x.untyped = code
	default:
		x.decide(code)
	}
}

// untyped reports whether net/http would guess the response's Content-Type.
// It would guess anew for each hit and range, so the fetch guesses once instead.
func untyped(code int, h http.Header) bool {
	_, typed := h["Content-Type"]
	return !typed && code >= http.StatusOK && code != http.StatusNoContent && code != http.StatusNotModified
}

// guessType ends the wait of a response for its first bytes, if it is waiting.
func (x *fetch) guessType(first []byte) {
	code := x.untyped
	if code == 0 {
		return
	}
	x.untyped, x.guessed, x.header["Content-Type"] = 0, true, nil
	if len(first) > 0 && len(x.header["Content-Encoding"]) == 0 {
		x.header.Set("Content-Type", http.DetectContentType(first))
	}
	x.decide(code)
}

// drop has the origin's body thrown away.
func (x *fetch) drop() {
	if x.mode = dropping; x.cancel != nil {
		time.AfterFunc(dropGrace, x.cancel)
	}
}

func (x *fetch) Write(p []byte) (int, error) {
	if x.WriteHeader(http.StatusOK); len(p) == 0 {
		return 0, nil
	}
	x.guessType(p)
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
	n, err := io.CopyBuffer(struct{ io.Writer }{x}, r, buf[:])
	if err == nil {
		copyBuffers.Put(buf)
	}
	return n, err
}

func (x *fetch) FlushError() error {
	x.WriteHeader(http.StatusOK)
	x.guessType(nil)
	switch x.mode {
	case keeping:
		x.f.body.flush()
		x.startFeeding()
		x.fill.quiet()
	case passing:
		return http.NewResponseController(x.q.w).Flush()
	case undecided, dropping:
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
