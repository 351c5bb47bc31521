package esi

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/respcache/respcache/internal/decode"
	"github.com/respcache/respcache/internal/spool"
)

const (
	// maxBehind is how much of a page is read ahead of a fragment that has not come.
	maxBehind = 1 << 20
	// beginAfter is how long a page is held back for its fragments. Until then a failure is a 502.
	beginAfter = 100 * time.Millisecond
)

// mode is what a page does with the body that it is given. The header decides it.
type mode int

const (
	undecided mode = iota
	passing        // it is no ESI page
	parsing        // as it arrives
	gathering      // it is compressed or compiled, and is read once it is whole
	dropping       // there is none, or it is not the whole page
)

// page is the ResponseWriter of a request that may turn out to be for an ESI
// page. One goroutine at a time writes to it.
type page struct {
	by    *Processor
	r     *http.Request
	visit Visit
	// header is the request's, and front the response's, as they were on arrival.
	header, front http.Header

	mode   mode
	parser parser
	coding string
	// gathered is the body so far, and compiledSize is set if that is in the compiled form.
	gathered     limitedBuffer
	compiledSize int64

	fetcher *fetcher
	// queue holds what can't be sent yet: a fragment that is awaited, and all after it.
	queue  []piece
	behind int
	out    output
	err    error
}

// piece is a run of text, or a fragment.
type piece struct {
	node
	fragment *fragment
}

func newPage(p *Processor, w http.ResponseWriter, r *http.Request, visit Visit) *page {
	// The cache changes the request while it is fetched, so fragments get a copy.
	pg := &page{by: p, r: r.WithContext(r.Context()), visit: visit, header: r.Header.Clone(), front: w.Header().Clone()}
	pg.out.w, pg.parser.emit = w, pg.add
	return pg
}

func (pg *page) Header() http.Header         { return pg.out.w.Header() }
func (pg *page) Unwrap() http.ResponseWriter { return pg.out.w }
func (pg *page) useCompiled(size int64)      { pg.compiledSize = size }

func (pg *page) WriteHeader(code int) {
	h := pg.Header()
	switch {
	case pg.mode != undecided:
		return
	case code < http.StatusOK:
		pg.out.w.WriteHeader(code)
		return
	case code == http.StatusNoContent, pg.compiledSize == 0 && !pg.by.marked(h):
		pg.mode = passing
		pg.out.w.WriteHeader(code)
		return
	case pg.r.Method == http.MethodHead, code == http.StatusPartialContent, code == http.StatusNotModified:
		pg.mode = dropping
	case pg.compiledSize > 0, len(h["Content-Encoding"]) > 0:
		pg.mode, pg.coding, pg.gathered.limit = gathering, strings.Join(h["Content-Encoding"], ","), maxFragmentBytes
	default:
		pg.mode = parsing
	}
	pg.out.status, pg.out.since, pg.fetcher = code, time.Now(), newFetcher(pg)
	pg.by.Counts.Pages.Add(1)
}

// Write reports no failure of the page, or the cache would abort a response that can still be a 502.
func (pg *page) Write(p []byte) (int, error) {
	pg.WriteHeader(http.StatusOK)
	switch {
	case pg.mode == passing:
		return pg.out.w.Write(p)
	case pg.err != nil:
	case pg.mode == parsing:
		_, _ = pg.parser.Write(p)
	case pg.mode == gathering && int64(len(p)) == pg.compiledSize:
		pg.sendCompiled(p) // which spares copying it
		pg.mode = dropping
	case pg.mode == gathering:
		_, pg.err = pg.gathered.Write(p)
	}
	if pg.err != nil && pg.out.begun {
		return 0, pg.err
	}
	return len(p), nil
}

func (pg *page) ReadFrom(r io.Reader) (int64, error) {
	pg.WriteHeader(http.StatusOK)
	if to, ok := pg.out.w.(io.ReaderFrom); ok && pg.mode == passing {
		return to.ReadFrom(r)
	}
	return spool.Copy(pg, r)
}

// FlushError sends what is ready. It waits for no fragment, or those further on could not start.
func (pg *page) FlushError() error {
	if pg.WriteHeader(http.StatusOK); pg.mode == passing {
		return http.NewResponseController(pg.out.w).Flush()
	}
	if pg.drain(false); pg.mode == parsing && pg.err == nil && pg.out.size > 0 && (len(pg.queue) == 0 || pg.out.begun) {
		pg.err = pg.out.flush()
	}
	return nil
}

// add takes the next node of a page that is being parsed.
func (pg *page) add(n node) {
	switch {
	case pg.err != nil:
	case n.include != nil:
		pg.queue = append(pg.queue, piece{fragment: pg.fetcher.start(n.include, pg.visit.Target, 1)})
	case len(pg.queue) == 0:
		pg.err = pg.out.write(n)
	default:
		pg.queue, pg.behind = append(pg.queue, piece{node: node{text: bytes.Clone(n.text)}}), pg.behind+len(n.text)
		if pg.behind > maxBehind {
			pg.drain(true)
		}
	}
}

func (pg *page) sendCompiled(compiled []byte) {
	var nodes []node
	if nodes, pg.err = load(compiled); pg.err == nil {
		pg.queue = pg.fetcher.startAll(nodes, pg.visit.Target, 1)
		pg.drain(true)
	}
}

// drain sends the queue, all of it if it may wait, and otherwise up to the first fragment.
func (pg *page) drain(wait bool) {
	for len(pg.queue) > 0 && pg.err == nil {
		next := pg.queue[0]
		if f := next.fragment; f != nil && !wait && !f.complete() {
			return
		}
		if pg.err = pg.await(next); pg.err == nil {
			pg.err = pg.send(next)
		}
		pg.queue, pg.behind = pg.queue[1:], pg.behind-len(next.text)
	}
}

// await waits for a fragment and all that it includes. It returns an error if
// one has failed that can't be left out.
func (pg *page) await(p piece) error {
	f := p.fragment
	if f == nil {
		return nil
	}
	if err := pg.waitFor(f.done); err != nil {
		return err
	}
	for _, inner := range f.pieces {
		if f.err == nil {
			f.err = pg.await(inner)
		}
	}
	if f.err != nil && f.optional && pg.out.err == nil && pg.r.Context().Err() == nil {
		f.pieces, f.err = nil, nil
	}
	return f.err
}

// waitFor lets the client have what is ready if the wait is long.
func (pg *page) waitFor(done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	default:
	}
	patience := time.NewTimer(max(beginAfter-time.Since(pg.out.since), time.Millisecond))
	defer patience.Stop()
	for {
		select {
		case <-done:
			return nil
		case <-pg.r.Context().Done():
			return context.Cause(pg.r.Context())
		case <-patience.C:
			if pg.out.size > 0 && pg.out.flush() != nil {
				return pg.out.err
			}
		}
	}
}

func (pg *page) send(p piece) error {
	if p.fragment == nil {
		return pg.out.write(p.node)
	}
	for _, inner := range p.fragment.pieces {
		if err := pg.send(inner); err != nil {
			return err
		}
	}
	return nil
}

// finish completes the page once the cache has returned err.
func (pg *page) finish(err error) error {
	if pg.mode == undecided || pg.mode == passing {
		return err
	}
	switch status := pg.out.status; {
	case err != nil || pg.err != nil:
	case pg.r.Method == http.MethodHead:
		pg.out.begin(-1)
		return nil
	case status == http.StatusPartialContent, status == http.StatusNotModified:
		// A part of the page, or its being unchanged, says nothing about the composed one.
		whole := pg.fetcher.start(&include{src: pg.visit.Target, onError: "fail"}, "/", 0)
		if pg.out.status, pg.err = http.StatusOK, pg.waitFor(whole.done); pg.err == nil {
			pg.queue, pg.Header()["Content-Type"] = []piece{{fragment: whole}}, slices.Clone(whole.contentType)
		}
	case pg.mode == gathering && pg.compiledSize > 0:
		pg.sendCompiled(pg.gathered.data)
	case pg.mode == gathering:
		if err := decode.All(&pg.parser, bytes.NewReader(pg.gathered.data), pg.coding); pg.err == nil {
			pg.err = err
		}
	}
	if err == nil {
		pg.parser.end()
		pg.by.report(&pg.parser, pg.visit.Host, pg.visit.Target)
		if pg.drain(true); pg.err == nil {
			return pg.out.end()
		}
		err = FailedError{pg.err}
	}
	if pg.out.begun {
		panic(http.ErrAbortHandler)
	}
	h := pg.Header()
	clear(h)
	for name, values := range pg.front {
		h[name] = values
	}
	return err
}

func (pg *page) close() {
	if pg.fetcher != nil {
		pg.fetcher.stop()
	}
	pg.out.release()
}
