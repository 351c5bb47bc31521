// Package flight lists the fetches in flight, so that requests for one response
// can wait for one fetch.
package flight

import (
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/internal/spool"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

// State is what a fetch has to offer those who wait for it. It starts as Pending
// and changes in Publish or End. Only Filling can change again, to Failed.
type State int32

// The states of a flight.
const (
	Pending   State = iota
	Filling         // a response that may be shared is arriving
	Storing         // the store will have the entry, renewed or sliced, once the flight has ended
	Refused         // the response is not for sharing
	Failed          // the origin is in trouble
	Cancelled       // the fetch says nothing about the resource
)

// Flight is a fetch as other requests see it. It is listed from before the
// origin is called until it can no longer write to the store. Only the fetch
// calls Publish, BeginBody and Store, and only it or its watcher calls End.
type Flight struct {
	Key storage.Key
	// Header and Accepts are the request's, before the origin saw it.
	Header  http.Header
	Accepts rules.Codings
	// Pin keeps the purge records that could cover the response for as long as
	// the fetch or a waiter may check them.
	Pin purge.Pin
	// Joinable says that the fetch outlives its client, so others may wait for it.
	Joinable bool
	// Personal says that the request has a cookie or a credential.
	Personal bool
	Started  time.Time
	// Draft is what is known of the entry before any response: its URL, its
	// generation, and the tags of the entry that it replaces.
	Draft atomic.Pointer[storage.Meta]

	// Meta may be read once the state has been Filling or Storing, and Body once it has been Filling.
	Meta      *storage.Meta
	Body      *spool.Spool
	state     atomic.Int32
	bodyBegun atomic.Bool

	storing sync.Mutex // held while the fetch writes to the store, and to set invalid
	invalid atomic.Bool

	table *Table
	// The bucket's mutex guards these.
	prev, next      *Flight
	waiters         map[*Waiter]struct{}
	ended, released bool
}

// State returns the flight's state.
func (f *Flight) State() State { return State(f.state.Load()) }

// Publish offers the response to the waiters, and takes over the caller's hold on body.
func (f *Flight) Publish(state State, meta *storage.Meta, body *spool.Spool) {
	defer f.lock().Unlock()
	if !f.ended {
		f.Meta, f.Body = meta, body
		f.state.Store(int32(state))
	} else if body != nil {
		body.Release()
	}
}

// BeginBody says that there is more than a header: the body has begun, or none is due.
func (f *Flight) BeginBody() {
	if !f.bodyBegun.Swap(true) {
		defer f.lock().Unlock()
		f.wake()
	}
}

// BodyBegun reports whether BeginBody has been called.
func (f *Flight) BodyBegun() bool { return f.bodyBegun.Load() }

// Whole reports whether all of a body that may be shared has come.
func (f *Flight) Whole() (whole bool) {
	if f.State() == Filling {
		_, whole = f.Body.Whole()
	}
	return whole
}

// End unlists the flight. state is its state if it is still Pending, or its body
// has broken off. Later calls do nothing.
func (f *Flight) End(state State) {
	defer f.lock().Unlock()
	if f.ended {
		return
	}
	f.ended = true
	f.table.remove(f)
	if f.State() == Pending || f.State() == Filling && state == Failed {
		f.state.Store(int32(state))
	}
	f.wake()
	f.releaseIfUnused()
}

// Ended reports whether End was called.
func (f *Flight) Ended() bool {
	defer f.lock().Unlock()
	return f.ended
}

// Awaited reports whether any request is waiting for the flight or reading from it.
func (f *Flight) Awaited() bool {
	defer f.lock().Unlock()
	return len(f.waiters) > 0 || f.Body != nil && f.Body.HasReaders()
}

// Store runs the fetch's change to the store, and tells it whether the flight is still valid.
func (f *Flight) Store(change func(valid bool)) {
	f.storing.Lock()
	defer f.storing.Unlock()
	change(f.Valid())
}

// Invalidate keeps the response from being joined or stored. If it is being
// stored, Invalidate waits for the end of that.
func (f *Flight) Invalidate() {
	f.storing.Lock()
	defer f.storing.Unlock()
	f.invalid.Store(true)
}

// Valid reports whether Invalidate has not been called.
func (f *Flight) Valid() bool { return !f.invalid.Load() }

func (f *Flight) lock() *sync.Mutex {
	mu := &f.table.bucket(f.Key.URL()).mu
	mu.Lock()
	return mu
}

func (f *Flight) wake() {
	for w := range f.waiters {
		select {
		case w.changed <- struct{}{}:
		default:
		}
	}
}

func (f *Flight) releaseIfUnused() {
	if !f.ended || len(f.waiters) > 0 || f.released {
		return
	}
	f.released = true
	f.Pin.Release()
	if f.Body != nil {
		f.Body.Release()
	}
}

// Waiter is one request's subscription to the flights that it has joined. Its
// zero value is ready to use.
type Waiter struct{ changed chan struct{} }

// Changed receives a value after one of the flights has begun its body or ended, or
// another has started for the same key.
func (w *Waiter) Changed() <-chan struct{} { return w.changed }

// Watch has w wait for a flight that it has started itself.
func (w *Waiter) Watch(f *Flight) {
	defer f.lock().Unlock()
	f.add(w)
}

func (f *Flight) add(w *Waiter) {
	if w.changed == nil {
		w.changed = make(chan struct{}, 1)
	}
	if f.waiters == nil {
		f.waiters = map[*Waiter]struct{}{}
	}
	f.waiters[w] = struct{}{}
}

// Leave stops waiting for a flight. It is called once for each that was joined or watched.
func (w *Waiter) Leave(f *Flight) {
	defer f.lock().Unlock()
	delete(f.waiters, w)
	f.releaseIfUnused()
}
