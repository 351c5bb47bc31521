package esi

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// widenAfter is how long one goroutine fetches a page's fragments in turn. That
// is enough for hits, which a goroutine each would make much dearer.
const widenAfter = time.Millisecond

// fragment is one include of a page. Its fetch sets the rest of its fields and
// closes done; after that they belong to the page's goroutine.
type fragment struct {
	// sources are src and then alt, as far as they have not been tried. base is what they are relative to.
	sources []string
	base    string
	depth   int
	// optional says that it is left out if it fails.
	optional bool

	done        chan struct{}
	pieces      []piece
	contentType []string
	err         error
}

// complete reports whether the fragment and all that it includes have come or failed.
func (f *fragment) complete() bool {
	select {
	case <-f.done:
	default:
		return false
	}
	for _, p := range f.pieces {
		if p.fragment != nil && !p.fragment.complete() {
			return false
		}
	}
	return true
}

// fetcher fetches the fragments of one page, in order and side by side.
type fetcher struct {
	page   *page
	ctx    context.Context
	cancel context.CancelFunc
	// includes and bytes are counted against the page's limits.
	includes, bytes atomic.Int64

	mu      sync.Mutex // guards the rest
	waiting []*fragment
	// workers counts the goroutines that fetch, less those that are stuck past their timeout.
	workers, maxWorkers int
	widen               *time.Timer
}

func newFetcher(pg *page) *fetcher {
	fr := &fetcher{page: pg, maxWorkers: 1}
	fr.ctx, fr.cancel = context.WithCancel(context.Background())
	return fr
}

func (fr *fetcher) stop() {
	fr.cancel()
	fr.mu.Lock()
	defer fr.mu.Unlock()
	if fr.waiting = nil; fr.widen != nil {
		fr.widen.Stop()
	}
}

// startAll starts the includes among the nodes of a page or a fragment.
func (fr *fetcher) startAll(nodes []node, base string, depth int) []piece {
	pieces := make([]piece, len(nodes))
	for i, n := range nodes {
		if pieces[i].node = n; n.include != nil {
			pieces[i].fragment = fr.start(n.include, base, depth)
		}
	}
	return pieces
}

func (fr *fetcher) start(inc *include, base string, depth int) *fragment {
	by := fr.page.by
	f := &fragment{sources: []string{inc.src}, base: base, depth: depth, done: make(chan struct{})}
	if f.optional = inc.onError == "continue" || inc.onError == "" && by.Continue; inc.alt != "" {
		f.sources = append(f.sources, inc.alt)
	}
	by.Counts.Includes.Add(1)
	switch {
	case depth > by.MaxDepth:
		fr.fail(f, fmt.Errorf("includes are nested more than %d deep; see max_depth", by.MaxDepth))
	case fr.includes.Add(1) > int64(by.MaxIncludes):
		fr.fail(f, fmt.Errorf("the page has more than %d includes; see max_includes", by.MaxIncludes))
	default:
		fr.enqueue(f, 0)
	}
	return f
}

func (fr *fetcher) fail(f *fragment, err error) {
	pg := fr.page
	if f.err = fmt.Errorf("including %.200s: %w", f.sources[0], err); fr.ctx.Err() == nil {
		pg.by.Counts.FailedIncludes.Add(1)
		pg.by.warn("an ESI include failed", pg.visit.Host, pg.visit.Target, f.err)
	}
	close(f.done)
}

// enqueue adds f, unless it is nil, and starts workers for what is waiting. lost is how many have got stuck.
func (fr *fetcher) enqueue(f *fragment, lost int) {
	fr.mu.Lock()
	defer fr.mu.Unlock()
	if f != nil {
		fr.waiting = append(fr.waiting, f)
	}
	if fr.workers -= lost; fr.ctx.Err() != nil {
		return
	}
	for range min(len(fr.waiting), fr.maxWorkers-fr.workers) {
		fr.workers++
		go fr.work()
	}
	if fr.widen == nil {
		fr.widen = time.AfterFunc(widenAfter, func() {
			fr.mu.Lock()
			fr.maxWorkers = fr.page.by.Concurrency
			fr.mu.Unlock()
			fr.enqueue(nil, 0)
		})
	}
}

func (fr *fetcher) next() *fragment {
	fr.mu.Lock()
	defer fr.mu.Unlock()
	if len(fr.waiting) == 0 || fr.ctx.Err() != nil {
		fr.workers--
		return nil
	}
	f := fr.waiting[0]
	fr.waiting = fr.waiting[1:]
	return f
}

func (fr *fetcher) work() {
	for f := fr.next(); f != nil && fr.try(f); {
		f = fr.next()
	}
}

// try fetches a fragment's next source. It reports false if that took too long,
// in which case another worker has taken this one's place.
func (fr *fetcher) try(f *fragment) (inTime bool) {
	pg := fr.page
	target, err := resolve(f.sources[0], f.base, pg.visit.Host)
	if err != nil {
		fr.retry(f, err)
		return true
	}
	ctx, cancel := context.WithCancel(fr.ctx)
	defer cancel()
	// A handler may go on long after its context has ended, so the timer does not wait for it.
	timeout := time.AfterFunc(pg.by.Timeout, func() {
		cancel()
		fr.retry(f, errors.New("it took too long; see timeout"))
		fr.enqueue(nil, 1)
	})
	a := &attempt{fetcher: fr, target: target}
	nodes, err := a.run(ctx)
	switch {
	case !timeout.Stop():
		return false
	case err != nil:
		fr.retry(f, err)
	default:
		f.pieces, f.contentType = fr.startAll(nodes, target, f.depth+1), a.header["Content-Type"]
		close(f.done)
	}
	return true
}

func (fr *fetcher) retry(f *fragment, err error) {
	if len(f.sources) == 1 {
		fr.fail(f, err)
		return
	}
	f.sources = f.sources[1:]
	fr.enqueue(f, 0)
}
