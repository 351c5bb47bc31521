package purge

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"weak"

	"github.com/respcache/respcache/storage"
)

// Stores returns the attached stores. The caller must not change the slice.
func (t *Table) Stores() []storage.Storage { return *t.stores.Load() }

// Attach puts a store under the table before it serves. A storage.Durable has
// its journal loaded, and written from then on. Entries that may have missed a
// purge are dropped. Stores are told apart with ==, and attaching one twice does
// nothing. After an error the store is attached, and safe to use.
func (t *Table) Attach(store storage.Storage) error {
	t.attaching.Lock()
	defer t.attaching.Unlock()
	if slices.Contains(t.Stores(), store) {
		return nil
	}
	var err error
	if durable, ok := store.(storage.Durable); ok {
		err = t.attachDurable(durable)
	} else {
		err = t.attachVolatile(store)
	}
	if t.stop == nil {
		ctx, cancel := context.WithCancel(context.Background())
		var running sync.WaitGroup
		running.Go(func() { t.reap(ctx) })
		running.Go(func() { t.maintainJournals(ctx) })
		t.stop = func() { cancel(); running.Wait() }
	}
	return err
}

// addStore adds a store to those that sweeps visit. The caller holds mu.
func (t *Table) addStore(store storage.Storage) {
	stores := append(slices.Clone(t.Stores()), store)
	t.stores.Store(&stores)
	t.storeChanges++
}

func (t *Table) attachDurable(store storage.Durable) error {
	j := newJournal(store, t.files)
	t.flushing.Lock()
	defer t.flushing.Unlock()
	saved, loadErr := t.load(j)
	t.reserve(saved.ceiling)
	t.mu.Lock()
	t.merge(saved, j)
	t.journals = append(t.journals, j)
	delete(t.detached, j.path)
	t.addStore(store)
	t.mu.Unlock()
	t.flush()
	if j.err == nil {
		_ = j.fs.remove(j.path + missedSuffix) // if there is one
	}
	return errors.Join(loadErr, j.err)
}

func (t *Table) attachVolatile(store storage.Storage) error {
	id := identify(store)
	t.mu.Lock()
	returning := slices.Contains(t.absent, id)
	t.absent = slices.DeleteFunc(t.absent, func(other identity) bool { return other == id })
	// A stranger's entries are kept only by a table that has made no purge of
	// its own, as one just restored from a snapshot.
	purged, oldest, newest := t.counts.Purges > 0, t.retired, t.generation.Load()
	t.addStore(store)
	t.mu.Unlock()
	if returning {
		return nil
	}

	err := store.Walk(storage.Key{}, func(m *storage.Meta) bool {
		if purged || m.Generation < oldest || m.Generation > newest {
			_ = store.Delete(m.Key, m.ID) // Get no longer returns it even so
		}
		return true
	})
	if err != nil {
		t.Apply(Request{All: true})
		return fmt.Errorf("everything was purged, because a new store could not list its entries: %w", err)
	}
	return nil
}

// Detach takes a store away once it has stopped serving and before it is closed.
func (t *Table) Detach(store storage.Storage) {
	t.attaching.Lock()
	defer t.attaching.Unlock()
	_ = t.detach(store) // logged where it happened
}

// Close detaches every store, and reports a journal that is not up to date. The
// table still works afterwards.
func (t *Table) Close() error {
	t.attaching.Lock()
	defer t.attaching.Unlock()
	var err error
	for _, store := range t.Stores() {
		err = errors.Join(err, t.detach(store))
	}
	return err
}

func (t *Table) detach(store storage.Storage) error {
	at := slices.Index(t.Stores(), store)
	if at < 0 {
		return nil
	}
	stores := slices.Delete(slices.Clone(t.Stores()), at, at+1)
	if len(stores) == 0 {
		t.stop()
		t.stop = nil
	}

	t.flushing.Lock()
	defer t.flushing.Unlock()
	t.flush()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stores.Store(&stores)
	at = slices.IndexFunc(t.journals, func(j *journal) bool { return storage.Storage(j.store) == store })
	if at < 0 {
		t.absent = append(t.absent, identify(store))
		t.absent = slices.DeleteFunc(t.absent, func(id identity) bool { return id.Value() == nil })
		return nil
	}
	j := t.journals[at]
	t.journals = slices.Delete(t.journals, at, at+1)
	j.close()
	t.noteDetached(j)
	return j.outdated()
}

// identity recognises a store without keeping its entries in memory.
type identity = weak.Pointer[byte]

// identify returns the zero identity for a store that is not a pointer.
func identify(store storage.Storage) identity {
	v := reflect.ValueOf(store)
	if v.Kind() != reflect.Pointer {
		return identity{}
	}
	return weak.Make((*byte)(v.UnsafePointer()))
}
