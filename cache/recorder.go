package cache

import (
	"errors"
	"io"
	"net/http"

	"github.com/respcache/respcache/internal/spool"
)

// recorder is the origin's ResponseWriter. It tells the fetch of the final
// header, and from then on only passes the body to where the fetch has said.
// It has no Unwrap: nothing may write around a fill.
type recorder struct {
	fetch *fetch
	// header is the origin's own, since the client may get another answer.
	header http.Header
	// untyped is the status of a response that waits for guessType.
	untyped int
	// body is nil until the final header.
	body bodyWriter
}

// bodyWriter is where the origin's body goes: a *fill, a firstSlice, a relay or a *discard.
type bodyWriter interface {
	io.Writer
	flush() error
}

func (r *recorder) start(x *fetch) {
	const usualFields = 12 // room for what most origins send
	front := x.q.w.Header()
	r.fetch, r.header = x, make(http.Header, len(front)+usualFields)
	backing := make([]string, 0, len(front))
	for name, values := range front {
		backing, r.header[name] = carve(backing, values...)
	}
}

func (r *recorder) Header() http.Header { return r.header }

func (r *recorder) WriteHeader(code int) {
	x := r.fetch
	switch {
	case r.body != nil, r.untyped != 0:
	case interim(code):
		x.to.interim(x.q, code, r.header)
	case !x.shaped.head && untyped(code, r.header) && (x.q.survey.Final == nil || untyped(code, x.q.survey.Final(x.q.r, code, r.header))):
		r.untyped = code
	default:
		r.body = x.onHeader(code, nil)
	}
}

// untyped reports whether net/http would guess the response's Content-Type.
// It would guess anew for each hit and range, so the recorder guesses once instead.
func untyped(code int, h http.Header) bool {
	_, typed := h["Content-Type"]
	return !typed && code >= http.StatusOK && code != http.StatusNoContent && code != http.StatusNotModified
}

// guessType ends the wait of a response for its first bytes, if it is waiting.
func (r *recorder) guessType(first []byte) {
	if r.untyped == 0 || r.body != nil {
		return
	}
	r.header["Content-Type"] = nil
	if len(first) > 0 && len(r.header["Content-Encoding"]) == 0 {
		r.header.Set("Content-Type", http.DetectContentType(first))
	}
	r.body = r.fetch.onHeader(r.untyped, nil)
}

func (r *recorder) Write(p []byte) (int, error) {
	r.WriteHeader(http.StatusOK)
	if len(p) == 0 {
		return 0, nil
	}
	r.guessType(p)
	return r.body.Write(p)
}

func (r *recorder) ReadFrom(from io.Reader) (int64, error) {
	r.WriteHeader(http.StatusOK)
	if to, relayed := r.body.(relay); relayed {
		return readFrom(to.ResponseWriter, from)
	}
	return spool.Copy(r, from)
}

func (r *recorder) FlushError() error {
	r.WriteHeader(http.StatusOK)
	r.guessType(nil)
	return r.body.flush()
}

func (r *recorder) Flush() { _ = r.FlushError() }

// finish deals with an origin that has returned err with its header unsent, and
// returns where the body went.
func (r *recorder) finish(err error) bodyWriter {
	if !errors.Is(err, spool.ErrCut) {
		r.guessType(nil)
	}
	if r.body == nil {
		r.body = r.fetch.onHeader(0, err)
	}
	return r.body
}

// relay takes a body that is not stored straight to the receiver.
type relay struct{ http.ResponseWriter }

func (r relay) flush() error { return http.NewResponseController(r.ResponseWriter).Flush() }

// discard takes a body that nobody wants. It reads a short one, to save its connection.
type discard struct{ size int }

func (d *discard) Write(p []byte) (int, error) {
	if d.size += len(p); d.size > 256<<10 {
		return 0, spool.ErrNoReaders
	}
	return len(p), nil
}

func (*discard) flush() error { return nil }
