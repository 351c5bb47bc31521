package flight

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/respcache/respcache/storage"
)

const maxFlights = 8192

// Table lists flights by URL, the newest first. Its zero value is empty.
type Table struct {
	count   atomic.Int64
	buckets [256]bucket
}

type bucket struct {
	mu    sync.Mutex
	first *Flight
}

func (t *Table) bucket(url storage.URLID) *bucket { return &t.buckets[url[0]] }

// Len returns the number of flights.
func (t *Table) Len() int64 { return t.count.Load() }

// Join has w wait for the newest flight of the key that matches. If none does,
// it lists the one that start makes, unless that is nil or the table is full.
func (t *Table) Join(key storage.Key, w *Waiter, matches func(*Flight) bool, start func() *Flight) (f *Flight, started bool) {
	b := t.bucket(key.URL())
	b.mu.Lock()
	defer b.mu.Unlock()
	for f = b.first; f != nil; f = f.next {
		if f.Key == key && matches(f) {
			f.add(w)
			return f, false
		}
	}
	if t.count.Load() >= maxFlights {
		return nil, false
	}
	if f = start(); f == nil {
		return nil, false
	}
	t.count.Add(1)
	// Those who wait for an overdue fetch may want to join this one too.
	for other := b.first; other != nil; other = other.next {
		if other.Key == key {
			other.wake()
		}
	}
	if f.table, f.next = t, b.first; f.next != nil {
		f.next.prev = f
	}
	b.first = f
	return f, true
}

func (t *Table) remove(f *Flight) {
	if f.prev != nil {
		f.prev.next = f.next
	} else {
		t.bucket(f.Key.URL()).first = f.next
	}
	if f.next != nil {
		f.next.prev = f.prev
	}
	f.prev, f.next = nil, nil
	t.count.Add(-1)
}

// Of returns the flights of a URL.
func (t *Table) Of(url storage.URLID) []*Flight {
	return slices.DeleteFunc(t.bucket(url).list(), func(f *Flight) bool { return f.Key.URL() != url })
}

// Any reports whether any flight matches.
func (t *Table) Any(matches func(*Flight) bool) bool {
	for i := range t.buckets {
		if slices.ContainsFunc(t.buckets[i].list(), matches) {
			return true
		}
	}
	return false
}

func (b *bucket) list() (all []*Flight) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for f := b.first; f != nil; f = f.next {
		all = append(all, f)
	}
	return all
}
