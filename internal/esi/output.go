package esi

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/klauspost/compress/flate"
	"golang.org/x/net/http/httpguts"
)

const (
	// maxHeld is how much of a page is gathered before it is written. A page
	// that fits goes out in one piece, with a length.
	maxHeld = 256 << 10
	// minDeflate is the shortest fragment that is worth compiling.
	minDeflate = 256
)

var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// output writes a composed page to its client. With gzip it joins runs that
// were compressed apart into one stream (RFC 1952).
type output struct {
	w      http.ResponseWriter
	status int
	gzip   bool
	// since is when the page's own header came, and begun says that ours has gone out.
	since time.Time
	begun bool
	err   error

	// held is what has not been written, and plain what has not been compressed into it.
	held, plain *bytes.Buffer
	// size and sum are of the text so far.
	size int
	sum  uint32
}

func (o *output) prepare() {
	if o.held != nil {
		return
	}
	o.held = buffers.Get().(*bytes.Buffer)
	if o.gzip {
		o.plain = buffers.Get().(*bytes.Buffer)
		o.held.WriteString("\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff")
	}
}

func (o *output) write(n node) error {
	o.prepare()
	o.size += len(n.text)
	switch {
	case !o.gzip:
		o.held.Write(n.text)
	case n.deflated != nil:
		o.compress()
		o.held.Write(n.deflated)
	default:
		o.plain.Write(n.text)
	}
	if o.gzip {
		if o.sum = crc32.Update(o.sum, crc32.IEEETable, n.text); o.plain.Len() > maxHeld {
			o.compress()
		}
	}
	if o.held.Len() > maxHeld {
		o.send()
	}
	return o.err
}

// compress moves the plain text into held, as blocks that refer to nothing before them.
func (o *output) compress() {
	switch {
	case o.plain == nil || o.plain.Len() == 0:
		return
	case o.plain.Len() < minDeflate:
		n := uint16(o.plain.Len())
		o.held.Write([]byte{0, byte(n), byte(n >> 8), ^byte(n), ^byte(n >> 8)}) // a stored block (RFC 1951, 3.2.4)
		o.held.Write(o.plain.Bytes())
	default:
		_ = flate.StatelessDeflate(o.held, o.plain.Bytes(), false, nil) // a bytes.Buffer takes everything
	}
	o.plain.Reset()
}

func (o *output) send() {
	if !o.begun {
		o.begin(-1)
	}
	if o.err == nil && o.held.Len() > 0 {
		_, o.err = o.w.Write(o.held.Bytes())
	}
	o.held.Reset()
}

func (o *output) flush() error {
	o.compress()
	if o.send(); o.err == nil {
		_ = http.NewResponseController(o.w).Flush() // the next write reports a dead client
	}
	return o.err
}

// end writes the rest of a page that is complete.
func (o *output) end() error {
	o.prepare()
	if o.compress(); o.gzip {
		o.held.WriteString("\x03\x00") // an empty last block
		o.held.Write(binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(o.held.AvailableBuffer(), o.sum), uint32(o.size)))
	}
	if !o.begun {
		o.begin(o.held.Len())
	}
	if o.send(); o.err != nil {
		panic(http.ErrAbortHandler)
	}
	return nil
}

// begin turns the page's header into that of the composed page, and writes it.
// No cache in front may keep the result, or it would share or pin a fragment.
func (o *output) begin(length int) {
	h, control := o.w.Header(), "private, no-cache"
	if httpguts.HeaderValuesContainsToken(h["Cache-Control"], "no-store") {
		control += ", no-store"
	}
	for _, name := range [...]string{
		"Surrogate-Control", "Cdn-Cache-Control", "Expires", "Age", "Etag", "Last-Modified", "Accept-Ranges",
		"Content-Length", "Content-Range", "Content-Encoding", "Content-Digest", "Repr-Digest", "Digest", "Content-Md5",
	} {
		delete(h, name)
	}
	h["Cache-Control"] = []string{control}
	if length >= 0 {
		h["Content-Length"] = []string{strconv.Itoa(length)}
	}
	if o.gzip {
		h["Content-Encoding"] = []string{"gzip"}
		if !httpguts.HeaderValuesContainsToken(h["Vary"], "Accept-Encoding") {
			h.Add("Vary", "Accept-Encoding")
		}
	}
	if o.status == http.StatusPartialContent || o.status == http.StatusNotModified {
		o.status = http.StatusOK
	}
	o.begun = true
	o.w.WriteHeader(o.status)
}

// release gives the buffers back, unless HTTP/2 may still hold one after a failed write.
func (o *output) release() {
	for _, b := range [...]*bytes.Buffer{o.held, o.plain} {
		if b != nil && o.err == nil && b.Cap() <= 4*maxHeld {
			b.Reset()
			buffers.Put(b)
		}
	}
}
