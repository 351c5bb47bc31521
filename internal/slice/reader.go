package slice

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/internal/spool"
	"github.com/respcache/respcache/storage"
)

const (
	// maxAhead is how many slices are fetched ahead of one reader.
	maxAhead = 4
	// maxFills is the number of slices in flight from which none is fetched ahead.
	maxFills = 1024
	// maxTries is how often one reader waits for one slice.
	maxTries = 2
)

// Fetch asks the origin for a range, and writes its answer to w.
type Fetch func(ctx context.Context, w http.ResponseWriter, span rules.Range) error

// Reader sends one client the bytes of an object, and fetches the slices that
// are missing. It belongs to that client's goroutine.
type Reader struct {
	Store  *Store
	Object Object
	// Client ends when the client leaves. The fetches that it has started go on.
	Client context.Context
	// NewFetch prepares one fetch, which will run on another goroutine.
	NewFetch func() Fetch
	// Unfit is told of ErrChanged and ErrNoRanges.
	Unfit func(error)

	// opened are the slices that Prepare has opened and Send has not reached.
	opened map[int64]source
	// waits counts the slices that were not there when the client needed them.
	waits int
}

// source is an open slice: a stored body, or a reader of fill.
type source struct {
	body interface {
		Send(w io.Writer, off, n int64, direct bool) error
		io.Closer
	}
	fill *Fill
}

// Prepare makes sure that the origin is willing to send the first count slices
// of a range, so that a client can still be given another answer if it is not.
func (r *Reader) Prepare(span rules.Range, count int64) error {
	r.opened = map[int64]source{}
	first, last := span.Start/r.Object.Size, (span.Start+span.Length-1)/r.Object.Size
	for index := first; index <= min(last, first+count-1); index++ {
		s, err := r.open(index)
		if err != nil {
			return err
		}
		r.opened[index] = s
	}
	return nil
}

// Close implements io.Closer.
func (r *Reader) Close() error {
	for _, s := range r.opened {
		_ = s.body.Close() // nothing was written
	}
	r.opened = nil
	return nil
}

// Send writes n bytes from offset off to w.
func (r *Reader) Send(w io.Writer, off, n int64, direct bool) error {
	o := &r.Object
	for end, tries := off+n, 0; off < end; {
		index := off / o.Size
		r.readAhead(index, (end-1)/o.Size)
		s, err := r.open(index)
		if err != nil {
			return err
		}
		span := o.Span(index)
		stop := min(end, span.Start+span.Length)
		err = s.body.Send(w, off-span.Start, stop-off, direct)
		_ = s.body.Close() // nothing was written
		if err == nil {
			off, tries = stop, 0
			continue
		}
		tries++
		if s.fill == nil || s.fill.failure() == nil || tries == maxTries {
			return err
		}
		off = max(off, span.Start+s.body.(*spool.Reader).Offset()) // the origin broke off, and may do better
	}
	return nil
}

// open returns a slice that is stored, or whose fetch has been answered as it should be.
func (r *Reader) open(index int64) (s source, err error) {
	if s, ok := r.opened[index]; ok {
		delete(r.opened, index)
		return s, nil
	}
	// A long download must not let its own slices evict the entry.
	if _, body, err := r.Store.Get(r.Object.Entry.Key); err == nil {
		_ = body.Close() // nothing was written
	}
	for range maxTries {
		if s = r.find(index); s.fill == nil {
			return s, nil
		}
		r.waits++
		select {
		case <-s.fill.answered:
			err = s.fill.failure()
		case <-r.Client.Done():
			err = r.Client.Err()
		}
		if err == nil {
			return s, nil
		}
		_ = s.body.Close() // nothing was written
		if errors.Is(err, ErrChanged) || errors.Is(err, ErrNoRanges) {
			r.Unfit(err)
			break
		}
		if r.Client.Err() != nil {
			break
		}
	}
	return source{}, err
}

// find opens a slice wherever it is, and starts its fetch if it is nowhere.
func (r *Reader) find(index int64) source {
	key := r.Object.key(index)
	join := func(f *Fill) (source, bool) {
		if f != nil {
			if reader := f.body.Join(r.Client); reader != nil {
				return source{reader, f}, true
			}
		}
		return source{}, false
	}
	// A fill is unlisted after its commit, so in this order it is never missed.
	listed, _ := r.Store.Fills.get(key)
	if s, ok := join(listed); ok {
		return s
	}
	if body := r.stored(key); body != nil {
		return source{body: body}
	}
	f := r.Store.newFill(&r.Object, index)
	if f.writer != nil {
		if s, ok := join(r.Store.Fills.add(f)); ok {
			f.Finish(nil)
			return s
		}
	}
	s, _ := join(f)
	r.fetch(f, index)
	return s
}

func (r *Reader) stored(key storage.Key) storage.Body {
	_, body, err := r.Store.Get(key)
	r.Store.Failed("get", err)
	return body
}

// readAhead fetches the slices after index, up to last. It reaches further each
// time the client has had to wait, so a slow one costs the origin little.
func (r *Reader) readAhead(index, last int64) {
	ahead := min(2*int64(r.waits-1), maxAhead)
	for next := index + 1; next <= min(last, index+ahead); next++ {
		key := r.Object.key(next)
		if f, listed := r.Store.Fills.get(key); f != nil || listed >= maxFills {
			continue
		}
		if body := r.stored(key); body != nil {
			_ = body.Close() // nothing was written
			continue
		}
		if f := r.Store.newFill(&r.Object, next); f.writer == nil || r.Store.Fills.add(f) != nil {
			f.Finish(nil)
		} else {
			r.fetch(f, next)
		}
	}
}

func (r *Reader) fetch(f *Fill, index int64) {
	fetch, object := r.NewFetch(), r.Object
	ctx, cancel := context.WithCancel(context.Background())
	go f.Watch(cancel)
	go func() {
		var err error
		defer func() {
			// A proxy panics when a body breaks off, which here would end the process.
			if cause := recover(); cause != nil {
				err = fmt.Errorf("%v", cause)
			}
			f.Finish(err)
			cancel()
		}()
		err = fetch(ctx, &response{fill: f, object: &object, index: index, header: http.Header{}}, object.Span(index))
	}()
}
