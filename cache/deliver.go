package cache

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"math"
	"net/http"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/respcache/respcache/internal/spool"
	"github.com/respcache/respcache/storage"
)

// deliver writes a response to q's client, or what a receiver has left of that,
// and closes it. Only deliver knows that a broken body aborts the connection.
func (c *Cache) deliver(q *request, res *response) error {
	defer res.close()
	if res.begun {
		copyTrailers(q.w.Header(), res.trailers)
	} else if !errors.Is(res.err, spool.ErrCut) {
		if t := c.sendHeader(q, res); t.body != nil {
			if err := t.send(); err != nil {
				c.checkBody(&t, err)
				res.err = spool.ErrCut
			} else if t.n < 0 {
				copyTrailers(q.w.Header(), res.trailers)
			}
		}
	}
	if errors.Is(res.err, spool.ErrCut) {
		panic(http.ErrAbortHandler)
	}
	return res.err
}

// receiver takes the response to a request's own fetch while the origin is
// still writing it, which is before resolve can return.
type receiver interface {
	// interim takes a 1xx response.
	interim(q *request, code int, h http.Header)
	// begin takes the final header, and says where the body goes.
	begin(c *Cache, q *request, res *response) transfer
}

// toClient is the receiver that delivers to the request's client.
type toClient struct{}

func (toClient) interim(q *request, code int, h http.Header) {
	client := q.w.Header()
	front := maps.Clone(client)
	replaceHeader(client, h.Clone())
	q.w.WriteHeader(code)
	replaceHeader(client, front)
}

func (toClient) begin(c *Cache, q *request, res *response) transfer { return c.sendHeader(q, res) }

// transfer is what is left to send once a header is out. Its w is nil if that is nothing.
type transfer struct {
	w    http.ResponseWriter
	meta *storage.Meta // of the body; nil for the origin's own
	body body
	// The bytes to send are n from off, where -1 is all; or else the parts of a multipart body.
	off, n int64
	parts  []part
	direct bool
}

func (t *transfer) send() error {
	for _, p := range t.parts {
		_, _ = io.WriteString(t.w, p.before) // if the client has gone, the next write says so
		if err := t.body.Send(t.w, p.Start, p.Length, false); err != nil {
			return err
		}
	}
	if t.parts != nil {
		return nil
	}
	return t.body.Send(t.w, t.off, t.n, t.direct)
}

// sendHeader chooses between a 304, ranges, a coding and the plain
// body, and writes the header for that.
func (c *Cache) sendHeader(q *request, res *response) transfer {
	if q.route.Composer != nil {
		if t, ok := c.sendForComposer(q, res); ok {
			return t
		}
	}
	if etag, unchanged := c.notModified(q.header, res.meta); unchanged {
		c.setHeader(q, res, -1)
		writeNotModified(q.w, etag)
		if res.begun {
			_ = http.NewResponseController(q.w).Flush() // the client need not wait for the body
		}
		return transfer{}
	}
	if res.header != nil || res.meta == nil {
		c.setHeader(q, res, -1)
		if res.code != 0 {
			q.w.WriteHeader(res.code)
		}
		return transfer{w: q.w, body: res.body, n: -1}
	}

	t := transfer{w: q.w, meta: res.meta, n: contentLength(res.meta), direct: q.direct()}
	if q.ranged() && c.sendRangeHeader(q, res, &t) {
		if t.w != nil {
			t.body = res.content()
		}
		return t
	}
	coding := ""
	if _, stored := res.body.(storage.Body); stored && !q.bodyIsRead() {
		var copied entry
		if coding, copied = c.chooseCoding(q.accepts, res.meta); copied.meta != nil {
			res.close()
			res.body, t.meta = copied.body, copied.meta
		}
	}
	if coding == "" {
		t.body = res.content()
		c.setHeader(q, res, t.n)
	} else {
		t.body, t.n = res.body, t.meta.Size
		c.setHeader(q, res, t.n)
		describeCoding(q.w.Header(), res.meta.ETag, coding)
	}
	q.w.WriteHeader(res.meta.Status)
	if q.r.Method == http.MethodHead {
		return transfer{}
	}
	return t
}

// setHeader puts a response's fields on the client's header. length is -1 if unknown.
func (c *Cache) setHeader(q *request, res *response, length int64) {
	h := q.w.Header()
	if res.header != nil || res.meta == nil {
		if res.header != nil {
			replaceHeader(h, res.header)
		}
		c.restoreRedirect(q, res, res.code)
		c.label(q, res.status)
		return
	}
	// The three values that change share one string, and all values one slice.
	var buf [160]byte
	b := strconv.AppendInt(buf[:0], min(int64(res.age/time.Second), math.MaxInt32+1), 10)
	ageEnd := len(b)
	b = strconv.AppendInt(b, length, 10)
	lengthEnd := len(b)
	text := string(res.status.appendTo(b, &res.entry))

	count := 4
	for i := range res.meta.Header {
		count += len(res.meta.Header[i].Values)
	}
	backing := apply(h, res.meta.Header, make([]string, 0, count))
	backing, h["Age"] = carve(backing, text[:ageEnd])
	// A handler that replaces the body may well leave our length on it.
	if length >= 0 && res.meta.Status != http.StatusNoContent && !q.bodyIsRead() {
		backing, h["Content-Length"] = carve(backing, text[ageEnd:lengthEnd])
	}
	c.restoreRedirect(q, res, res.meta.Status)
	c.announce(q, &res.status, text[lengthEnd:], backing)
}

func (c *Cache) restoreRedirect(q *request, res *response, code int) {
	if code/100 == 3 && !res.asSent {
		c.opts.Key.restoreParameters(q.route.URI, q.w.Header())
	}
}

// checkBody follows a failed transfer. Most likely the client left, but if a
// stored body is at fault nobody else should get it.
func (c *Cache) checkBody(t *transfer, err error) {
	stored, ok := t.body.(storage.Body)
	if decoded, is := t.body.(decodedBody); is {
		stored, ok = decoded.stored, true
	}
	if !ok {
		return
	}
	_, unreadable := errors.AsType[*fs.PathError](err)
	if got, _ := stored.ReadAt(make([]byte, 1), t.meta.Size-1); got != 1 && t.meta.Size > 0 || unreadable || errors.Is(err, syscall.EIO) {
		c.storeFailed("read", err)
		c.remove(t.meta)
	}
}

// copyTrailers passes on the fields that the origin set after its body.
func copyTrailers(dst, src http.Header) {
	declared := src["Trailer"]
	for name, values := range src {
		if strings.HasPrefix(name, http.TrailerPrefix) || httpguts.HeaderValuesContainsToken(declared, name) {
			dst[name] = values
		}
	}
}
