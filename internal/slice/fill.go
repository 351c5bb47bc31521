package slice

import (
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/respcache/respcache/internal/spool"
	"github.com/respcache/respcache/storage"
)

// errComplete stops an origin that is sending more than the slice.
var errComplete = errors.New("the slice is complete; the rest is fetched in ranges")

// Table lists the slices that are being fetched. Its zero value is empty.
type Table struct {
	mu    sync.Mutex
	fills map[storage.Key]*Fill
}

// Store is where a cache keeps its slices.
type Store struct {
	storage.Storage
	Fills *Table
	// Failed is told of each error of the Storage.
	Failed func(op string, err error)
}

// Fill is one slice on its way into the store, and to those who read it meanwhile.
// It is listed in the Table from its start to its end. Only the origin's
// goroutine writes to it and finishes it, but a timer may end it sooner.
type Fill struct {
	store *Store
	meta  *storage.Meta
	// writer is nil once the slice is only relayed to its readers.
	writer storage.Writer
	body   *spool.Spool
	size   int64

	// answered is closed once the origin's header has passed the check, or the fill has ended.
	answered   chan struct{}
	markAnswer func()
	// err is set before ended is closed.
	err     error
	ended   chan struct{}
	endOnce sync.Once
}

// newFill starts a slice that is not yet listed. It can only relay if the store has no room.
func (s *Store) newFill(o *Object, index int64) *Fill {
	f := &Fill{store: s, meta: o.meta(index), answered: make(chan struct{}), ended: make(chan struct{})}
	f.markAnswer = sync.OnceFunc(func() { close(f.answered) })
	var tail spool.Tail
	if w, err := s.Create(f.meta); err == nil {
		f.writer, tail = w, w.Tail()
	} else if !errors.Is(err, storage.ErrNoRoom) {
		s.Failed("create", err)
	}
	f.body = spool.New(tail, f.meta.Size)
	return f
}

// Begin starts a slice whose header the caller has already judged. It returns
// nil if the store has no room.
func (s *Store) Begin(o *Object, index int64) *Fill {
	f := s.newFill(o, index)
	if f.writer == nil {
		return nil
	}
	f.markAnswer()
	s.Fills.add(f)
	return f
}

// add lists f and returns nil, or returns the fill that is already listed for its slice.
func (t *Table) add(f *Fill) *Fill {
	t.mu.Lock()
	defer t.mu.Unlock()
	if other := t.fills[f.meta.Key]; other != nil {
		return other
	}
	if t.fills == nil {
		t.fills = map[storage.Key]*Fill{}
	}
	t.fills[f.meta.Key] = f
	return nil
}

func (t *Table) get(key storage.Key) (f *Fill, listed int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.fills[key], len(t.fills)
}

func (t *Table) remove(f *Fill) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.fills[f.meta.Key] == f {
		delete(t.fills, f.meta.Key)
	}
}

// Write takes the origin's body. It returns an error once the slice is complete and there is more.
func (f *Fill) Write(p []byte) (int, error) {
	select {
	case <-f.ended:
		return 0, errComplete
	default:
	}
	wanted := p[:min(int64(len(p)), f.meta.Size-f.size)]
	rest := wanted
	f.size += int64(len(wanted))
	if f.writer != nil {
		n, err := f.writer.Write(wanted)
		f.body.Grow(n)
		if err != nil {
			f.store.Failed("write", err)
			f.abort()
		}
		rest = wanted[n:]
	}
	if len(rest) > 0 {
		if err := f.body.Relay(rest); err != nil {
			return 0, err
		}
	}
	if f.size == f.meta.Size {
		f.Finish(nil)
	}
	if len(wanted) < len(p) {
		return len(wanted), errComplete
	}
	return len(p), nil
}

// Finish follows the last Write, with the origin's error. It stores the slice if that is complete.
func (f *Fill) Finish(err error) {
	if f.size < f.meta.Size {
		f.abort()
		f.end(errors.Join(err, spool.ErrCut))
		return
	}
	if w := f.writer; w != nil {
		f.writer = nil
		if err := w.Commit(f.meta); !errors.Is(err, storage.ErrNoRoom) {
			f.store.Failed("commit", err)
		}
	}
	f.end(nil)
}

func (f *Fill) abort() {
	if f.writer != nil {
		f.writer.Abort()
		f.writer = nil
	}
}

func (f *Fill) end(err error) {
	f.endOnce.Do(func() {
		f.store.Fills.remove(f)
		f.err = err
		close(f.ended)
		f.markAnswer()
		f.body.End(err)
		f.body.Release()
	})
}

// failure returns why the fill has failed, if it has.
func (f *Fill) failure() error {
	select {
	case <-f.ended:
		return f.err
	default:
		return nil
	}
}

// Watch ends the fill and calls cancel if the origin sends nothing for too long.
// It returns when the fill has ended.
func (f *Fill) Watch(cancel func()) {
	for {
		select {
		case <-f.ended:
			return
		case <-time.After(spool.StallLimit / 2):
		}
		if f.body.Stalled(spool.StallLimit) {
			f.end(errors.New("the origin has stopped sending"))
			cancel()
		}
	}
}

// response is the ResponseWriter of the request for one slice.
type response struct {
	fill   *Fill
	object *Object
	index  int64
	header http.Header
	judged bool
}

func (r *response) Header() http.Header { return r.header }

func (r *response) WriteHeader(code int) {
	if r.judged || code < http.StatusOK {
		return
	}
	r.judged = true
	if err := r.object.check(r.index, code, r.header); err != nil {
		r.fill.end(err)
	}
	r.fill.markAnswer()
}

func (r *response) Write(p []byte) (int, error) {
	r.WriteHeader(http.StatusOK)
	return r.fill.Write(p)
}

func (*response) Flush() {}
