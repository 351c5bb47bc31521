package storage

import "sync"

// memoryWriter gathers a body in one buffer, and is its own Tail.
//
// It is open, then failed if a write finds no room, and ended after Commit or Abort.
// Only the goroutine that writes changes that state; readers of the tail may run beside it.
type memoryWriter struct {
	store    *Memory
	reserved int64
	failed   bool
	ended    bool

	mu   sync.Mutex // guards data against readers of the tail
	data []byte
}

// grow moves the body to a buffer of that size.
func (w *memoryWriter) grow(size int64) error {
	if size > w.store.budget.limit.Load() {
		return ErrNoRoom
	}
	cost := heapCost(size)
	if err := w.store.budget.reserve(cost - w.reserved); err != nil {
		return err
	}
	w.reserved = cost
	w.set(append(make([]byte, 0, size), w.data...))
	return nil
}

func (w *memoryWriter) set(data []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.data = data
}

func (w *memoryWriter) Write(p []byte) (int, error) {
	if w.failed || w.ended {
		return 0, errFinished
	}
	if need := int64(len(w.data) + len(p)); need > int64(cap(w.data)) {
		// Spare capacity evicts entries, so it is kept to a small part of the store.
		spare := min(int64(len(w.data)), w.store.budget.limit.Load()/16)
		if err := w.grow(need + spare); err != nil && w.grow(need) != nil {
			w.failed = true
			return 0, err
		}
	}
	w.set(append(w.data, p...))
	return len(p), nil
}

func (w *memoryWriter) Tail() Tail { return w }

func (w *memoryWriter) ReadAt(p []byte, off int64) (int, error) {
	w.mu.Lock()
	data := w.data
	w.mu.Unlock()
	return readBytes(data, p, off)
}

func (w *memoryWriter) Close() error { return nil }

func (w *memoryWriter) Commit(meta *Meta) error {
	if w.failed || w.ended {
		w.Abort()
		return errFinished
	}
	if !meta.describes(int64(len(w.data))) {
		w.Abort()
		return errMismatch
	}
	w.ended = true
	if cap(w.data)-len(w.data) > len(w.data)/16 {
		w.set(append(make([]byte, 0, len(w.data)), w.data...))
	}
	return w.store.put(meta, w.data, w.reserved)
}

func (w *memoryWriter) Abort() {
	if !w.ended {
		w.ended = true
		w.store.budget.settle(w.reserved, 0)
	}
}
