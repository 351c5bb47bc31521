package cache

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/respcache/respcache/internal/marker"
	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/internal/rules"
)

const maxURI = 8 << 10

// bypassReason says why the cache must stay out of a request, if it must.
func (c *Cache) bypassReason(q *request) rules.Reason {
	r := q.r
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		return rules.Method
	case q.route.Bypass != "":
		return q.route.Bypass
	case len(q.route.URI) > maxURI:
		return rules.LongURI
	case upgrades(r.Header):
		return rules.Upgrade
	case r.ContentLength > 0, r.ContentLength < 0 && r.ProtoMajor < 3:
		// The body is not in the key, yet the origin may act on it. HTTP/3
		// reports an unknown length for every GET; a fetch drops that body.
		return rules.RequestBody
	case len(r.Header["If-Match"]) > 0, len(r.Header["If-Unmodified-Since"]) > 0:
		return rules.Precondition // RFC 9111, 4.3.2: only the origin evaluates these
	case q.demands.NoStore:
		return rules.ClientNoStore
	case !c.shared.trusts(q.arrived):
		return rules.Disconnected
	}
	return ""
}

// upgrades leaves out h2c, which some clients offer on every plain request and
// which is no reason for another response.
func upgrades(h http.Header) bool {
	protocols := h["Upgrade"]
	if len(protocols) == 0 || len(protocols) == 1 && strings.EqualFold(protocols[0], "h2c") {
		return false
	}
	return httpguts.HeaderValuesContainsToken(h["Connection"], "upgrade")
}

// bypass sends a request to the origin as it is, and stores nothing.
func (c *Cache) bypass(q request, reason rules.Reason) error {
	c.shared.counts.bypasses[reason].Add(1)
	st := status{result: origin.Bypass, fwd: "bypass", detail: string(reason)}
	if reason == rules.Method {
		st.fwd = "method"
	}
	var invalidate func(code int, h http.Header)
	if unsafeMethod(q.r.Method) {
		invalidate = c.invalidator(&q)
	}
	w := &bypassWriter{ResponseWriter: q.w, seen: func(code int, h http.Header) {
		if invalidate != nil {
			invalidate(code, h)
		}
		if reason != rules.Method {
			c.shared.refusals.Set(marker.ID(q.key.URL()), marker.Marker{Reason: reason, Status: code, At: c.opts.Now()})
		}
		c.label(&q, st)
	}}
	err := q.origin.Fetch(w, q.r, "")
	if err != nil {
		w.once(0)
	}
	w.once(http.StatusOK)
	return err
}

// bypassWriter lets the origin answer the client directly, and calls seen once,
// just before the final header goes out. The code is 0 if the origin returned an error.
type bypassWriter struct {
	http.ResponseWriter
	seen func(code int, h http.Header)
}

func (w *bypassWriter) once(code int) {
	if seen := w.seen; seen != nil {
		w.seen = nil
		seen(code, w.Header())
	}
}

func (w *bypassWriter) WriteHeader(code int) {
	if !interim(code) {
		w.once(code)
	}
	w.ResponseWriter.WriteHeader(code)
}

func (w *bypassWriter) Write(p []byte) (int, error) {
	w.once(http.StatusOK)
	return w.ResponseWriter.Write(p)
}

func (w *bypassWriter) ReadFrom(r io.Reader) (int64, error) {
	w.once(http.StatusOK)
	return readFrom(w.ResponseWriter, r)
}

func (w *bypassWriter) FlushError() error {
	w.once(http.StatusOK)
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *bypassWriter) Flush() { _ = w.FlushError() }

// Hijack is for the WebSocket libraries that don't unwrap.
func (w *bypassWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	w.once(http.StatusSwitchingProtocols)
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func (w *bypassWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func interim(code int) bool { return code < 200 && code != http.StatusSwitchingProtocols }

// readFrom keeps sendfile, which io.Copy would trade for the source's WriteTo.
func readFrom(w io.Writer, r io.Reader) (int64, error) {
	if rf, ok := w.(io.ReaderFrom); ok {
		return rf.ReadFrom(r)
	}
	return io.Copy(w, r)
}
