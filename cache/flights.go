package cache

import (
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

const maxFlights = 8192

// outcome is what the response header of a fetch means to those who wait for it.
type outcome int32

const (
	pending     outcome = iota
	filling             // a storable body is arriving
	revalidated         // the stored entry is being freshened
	refused             // the response is not for sharing
	failed              // the origin is in trouble
	withdrawn           // no fetch was made after all
)

// flight is a fetch that may be stored, as other requests see it. It is listed
// from before the origin is called until its commit is done.
type flight struct {
	key           storage.Key
	url           purge.URL
	forwardedHost string
	header        http.Header // the client's, before the origin saw it
	accepts       rules.Codings
	pin           purge.Pin
	generation    uint64
	// open says that the fetch outlives its client, so others may wait for it.
	open bool

	// replaces is the expired entry that the fetch is for, if any.
	replaces atomic.Pointer[storage.Meta]
	audience atomic.Int32 // requests that wait for it or read it

	// meta and body are set before outcome, and outcome before ready fires.
	meta    *storage.Meta
	body    *spool
	outcome atomic.Int32
	ready   latch
	done    latch

	// committing is held while the fetch writes to the store, and to set doomed.
	committing sync.Mutex
	doomed     atomic.Bool

	// The bucket's mutex guards these.
	prev, next *flight
	landed     bool
}

func (f *flight) state() outcome { return outcome(f.outcome.Load()) }

// settle wakes the waiters. Only its first call counts.
func (f *flight) settle(o outcome) {
	if f.outcome.CompareAndSwap(int32(pending), int32(o)) {
		f.ready.fire()
	}
}

// doom keeps the fetch from being joined or stored. If its commit has begun,
// doom waits for the end of it.
func (f *flight) doom() {
	f.committing.Lock()
	defer f.committing.Unlock()
	f.doomed.Store(true)
}

// flights lists the fetches in flight by URL, the newest first.
type flights struct {
	count   atomic.Int64
	buckets [256]flightBucket
}

type flightBucket struct {
	mu    sync.Mutex
	first *flight
}

func (fs *flights) bucket(id storage.URLID) *flightBucket {
	return &fs.buckets[id[0]]
}

// board returns a listed flight of the URL that suits, or else lists one made
// by lead. Either function may be nil. With too many in flight it lists none.
func (fs *flights) board(id storage.URLID, suits func(*flight) bool, lead func() *flight) (f *flight, leading bool) {
	b := fs.bucket(id)
	b.mu.Lock()
	defer b.mu.Unlock()
	for f = b.first; f != nil && suits != nil; f = f.next {
		if f.key.URL() == id && suits(f) {
			return f, false
		}
	}
	if lead == nil || fs.count.Load() >= maxFlights {
		return nil, false
	}
	fs.count.Add(1)
	f = lead()
	if f.next = b.first; f.next != nil {
		f.next.prev = f
	}
	b.first = f
	return f, true
}

// land ends a flight that will write no more to the store. o is its outcome
// if it has none yet. Later calls do nothing.
func (fs *flights) land(f *flight, o outcome) {
	b := fs.bucket(f.key.URL())
	b.mu.Lock()
	defer b.mu.Unlock()
	if f.landed {
		return
	}
	if f.prev != nil {
		f.prev.next = f.next
	} else {
		b.first = f.next
	}
	if f.next != nil {
		f.next.prev = f.prev
	}
	f.prev, f.next, f.landed = nil, nil, true
	fs.count.Add(-1)
	f.pin.Release()
	f.settle(o)
	f.done.fire()
}

// doom dooms every flight of a URL.
func (fs *flights) doom(id storage.URLID) {
	var all []*flight
	fs.board(id, func(f *flight) bool { all = append(all, f); return false }, nil)
	for _, f := range all {
		f.doom()
	}
}

// storing reports whether a response on its way into a store matches.
func (fs *flights) storing(matches func(*storage.Meta) bool) bool {
	for i := range fs.buckets {
		if fs.buckets[i].storing(matches) {
			return true
		}
	}
	return false
}

func (b *flightBucket) storing(matches func(*storage.Meta) bool) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	for f := b.first; f != nil; f = f.next {
		if f.state() == filling && f.body.whole() && matches(f.meta) {
			return true
		}
	}
	return false
}
