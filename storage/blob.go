package storage

import (
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/respcache/respcache/internal/fdlimit"
)

const (
	// blobIdle is how long a blob counts as busy after a direct send.
	blobIdle = 30 * time.Second
	// maxSpares bounds the idle descriptors of one blob.
	maxSpares = 64
	// maxMoved bounds the bytes in all RAM files. The collector can't see them,
	// and the heap that they leave is not given back to the system at once.
	maxMoved = 32 << 20
)

var (
	// blobFiles rations the descriptors of all blobs in the process.
	blobFiles = fdlimit.Share(8, 4096)
	// moved holds the blobs that live in a file.
	moved = blobSet{blobs: map[*blob]struct{}{}}
)

// blob is a large body in RAM. It is either on the heap or in a sealed RAM file,
// from which the kernel sends it without a copy, and never in both. Senders move it
// to a file while it is often sent to plain sockets, and it moves back once it is
// idle. Both moves happen under mu. Closing the last reference frees it.
type blob struct {
	size int64
	// refs counts the store and each open reader.
	refs atomic.Int64

	mu       sync.Mutex // guards the rest
	data     []byte     // nil while file is set
	file     *os.File
	spares   []*os.File // file opened again, each with an offset of its own
	lent     bool       // a sender has file's offset
	users    int        // calls that are reading file
	lastSend time.Time
}

func newBlob(data []byte) *blob {
	b := &blob{size: int64(len(data)), data: data}
	b.refs.Store(1)
	return b
}

// retain adds a reader, unless the last reference has just gone.
func (b *blob) retain() bool {
	for {
		n := b.refs.Load()
		if n == 0 {
			return false
		}
		if b.refs.CompareAndSwap(n, n+1) {
			return true
		}
	}
}

func (b *blob) Close() error {
	if b.refs.Add(-1) == 0 {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.closeFiles()
	}
	return nil
}

func (b *blob) ReadAt(p []byte, off int64) (int, error) {
	data, file := b.enter()
	if file == nil {
		return readBytes(data, p, off)
	}
	defer b.leave()
	return readSection(file, 0, b.size, p, off)
}

func (b *blob) Send(w io.Writer, off, n int64, direct bool) error {
	if err := checkRange(off, n, b.size); err != nil {
		return err
	}
	if to, ok := fileTaker(w, off, n, b.size, direct && hasRAMFiles); ok {
		if f := b.borrow(); f != nil {
			defer b.giveBack(f)
			return sendFile(to, f, off, n)
		}
	}
	data, file := b.enter()
	if file == nil {
		return writeAll(w, data[off:off+n])
	}
	defer b.leave()
	return copyFile(w, file, off, n)
}

// enter returns the bytes, or else the file, which stays open until leave.
func (b *blob) enter() ([]byte, *os.File) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.file != nil {
		b.users++
	}
	return b.data, b.file
}

func (b *blob) leave() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.users--
}

// borrow returns a descriptor whose offset is the caller's until giveBack, or nil.
func (b *blob) borrow() *os.File {
	now := time.Now()
	b.mu.Lock()
	defer b.mu.Unlock()
	busy := now.Sub(b.lastSend) < blobIdle
	b.lastSend = now
	if b.file == nil && (!busy || !b.moveToFile(now)) {
		return nil
	}
	var f *os.File
	switch last := len(b.spares) - 1; {
	case !b.lent:
		f, b.lent = b.file, true
	case last >= 0:
		f, b.spares = b.spares[last], b.spares[:last]
	case takeBlobFile(now):
		var err error
		if f, err = reopenRAMFile(b.file); err != nil {
			blobFiles.Return()
			return nil
		}
	default:
		return nil
	}
	b.users++
	return f
}

func (b *blob) giveBack(f *os.File) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.users--
	switch {
	case f == b.file:
		b.lent = false
	case len(b.spares) < maxSpares:
		b.spares = append(b.spares, f)
	default:
		closeBlobFile(f)
	}
}

func (b *blob) moveToFile(now time.Time) bool {
	if !moved.add(b) {
		if other := moved.pick(); other != nil {
			other.moveToHeap(now) // makes room for a later send
		}
		return false
	}
	if !takeBlobFile(now) {
		moved.remove(b)
		return false
	}
	f, err := newRAMFile(b.data)
	if err != nil {
		blobFiles.Return()
		moved.remove(b)
		return false
	}
	b.file, b.data = f, nil
	return true
}

// moveToHeap moves an idle blob back to the heap, which frees its descriptors.
func (b *blob) moveToHeap(now time.Time) {
	// The caller may hold the lock of a blob, and a locked one is not idle.
	if !b.mu.TryLock() {
		return
	}
	defer b.mu.Unlock()
	if b.file == nil || b.users > 0 || now.Sub(b.lastSend) < blobIdle {
		return
	}
	data := make([]byte, b.size)
	if readFull(b.file, data, 0) == nil {
		b.data = data
		b.closeFiles()
	}
}

func (b *blob) closeFiles() {
	if b.file == nil {
		return
	}
	closeBlobFile(b.file)
	for _, f := range b.spares {
		closeBlobFile(f)
	}
	b.file, b.spares = nil, nil
	moved.remove(b)
}

// takeBlobFile claims a descriptor, if need be from a blob that is idle.
func takeBlobFile(now time.Time) bool {
	if blobFiles.Take() {
		return true
	}
	if b := moved.pick(); b != nil {
		b.moveToHeap(now)
	}
	return blobFiles.Take()
}

func closeBlobFile(f *os.File) {
	_ = f.Close() // nothing is lost with a RAM file
	blobFiles.Return()
}

// blobSet is a set of blobs that is safe for concurrent use.
type blobSet struct {
	mu    sync.Mutex
	blobs map[*blob]struct{}
	bytes int64
}

// add reports whether the set had room for b.
func (s *blobSet) add(b *blob) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.bytes+b.size > maxMoved {
		return false
	}
	s.blobs[b] = struct{}{}
	s.bytes += b.size
	return true
}

func (s *blobSet) remove(b *blob) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.blobs, b)
	s.bytes -= b.size
}

// pick returns a blob at random, or nil.
func (s *blobSet) pick() *blob {
	s.mu.Lock()
	defer s.mu.Unlock()
	for b := range s.blobs {
		return b
	}
	return nil
}
