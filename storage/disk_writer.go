package storage

import (
	"hash/crc32"
	"io/fs"
	"os"
	"sync"
	"time"
)

// diskWriter holds a small body in RAM until Commit, and streams a large one
// to a temp file. It is its own Tail.
//
// It is open, then failed if a write fails, and ended after Commit or Abort. Only
// the goroutine that writes changes that state; readers of the tail may run beside it.
type diskWriter struct {
	store    *Disk
	dirEpoch *dirEpoch
	header   header
	temp     string
	reserved int64
	failed   bool
	ended    bool

	mu      sync.Mutex // guards the rest against readers of the tail
	data    []byte     // the body, until there is a file
	file    *os.File
	written int64
	holders int // the writer and the tail
}

// Create implements Storage.
func (d *Disk) Create(draft *Meta) (Writer, error) {
	ep, err := d.current()
	if err != nil {
		return nil, err
	}
	var scratch [1024]byte
	metaSize := len(appendMeta(scratch[:0], draft))
	if metaSize > maxMetaSize {
		return nil, errMetaSize
	}
	w := &diskWriter{store: d, dirEpoch: ep, header: header{epoch: ep.epoch, room: roomFor(metaSize)}, holders: 1}
	err = w.reserve(max(draft.Size, 0))
	if err == nil && draft.Size >= largeBody {
		err = w.openFile()
	}
	if err != nil {
		w.Abort()
		return nil, err
	}
	if 0 < draft.Size && draft.Size < largeBody {
		w.data = make([]byte, 0, draft.Size)
	}
	return w, nil
}

// reserve claims the blocks for a body of that size, and one for the directory that will list it.
func (w *diskWriter) reserve(size int64) error {
	if size > w.store.budget.limit.Load() {
		return ErrNoRoom
	}
	need := wholeBlocks(w.header.bodyStart()+size) + blockSize
	if need <= w.reserved {
		return nil
	}
	err := w.store.budget.reserve(need - w.reserved)
	if err == nil {
		w.reserved = need
	}
	return err
}

func (w *diskWriter) writeAt(f *os.File, p []byte, off int64) error {
	return w.store.noteFull(w.dirEpoch.dir.writeAt(f, p, off))
}

// openFile moves the body to a temp file.
func (w *diskWriter) openFile() error {
	if !diskFiles.Take() {
		return errNoFiles
	}
	f, name, err := w.store.createTemp(w.dirEpoch)
	if err != nil {
		diskFiles.Return()
		return err
	}
	w.temp = name
	if len(w.data) > 0 {
		if err := w.writeAt(f, w.data, w.header.bodyStart()); err != nil {
			_ = f.Close()
			diskFiles.Return()
			return err
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.file, w.data = f, nil
	return nil
}

func (w *diskWriter) Write(p []byte) (int, error) {
	if w.failed || w.ended {
		return 0, errFinished
	}
	size := w.written + int64(len(p))
	err := w.reserve(size)
	if err == nil && w.file == nil && size >= largeBody {
		err = w.openFile()
	}
	if err == nil && w.file != nil {
		err = w.writeAt(w.file, p, w.header.bodyStart()+w.written)
	}
	if err != nil {
		w.failed = true
		return 0, err
	}
	w.header.bodySum = crc32.Update(w.header.bodySum, castagnoli, p)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.file == nil {
		w.data = append(w.data, p...)
	}
	w.written = size
	return len(p), nil
}

func (w *diskWriter) Tail() Tail {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.holders++
	return w
}

func (w *diskWriter) ReadAt(p []byte, off int64) (int, error) {
	w.mu.Lock()
	data, file, written := w.data, w.file, w.written
	w.mu.Unlock()
	if file == nil {
		return readBytes(data, p, off)
	}
	return readSection(file, headerSize+int64(w.header.room), written, p, off)
}

// Close is called for the tail and for the writer. The last call closes the file.
func (w *diskWriter) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.holders--; w.holders != 0 || w.file == nil {
		return nil
	}
	diskFiles.Return()
	return w.file.Close()
}

func (w *diskWriter) Abort() {
	if w.ended {
		return
	}
	w.ended = true
	_ = w.Close() // the body is either unwanted or covered by its checksum
	if w.temp != "" {
		w.store.discardTemp(w.dirEpoch, w.temp)
	}
	w.store.budget.settle(w.reserved, 0)
}

func (w *diskWriter) Commit(meta *Meta) error {
	defer w.Abort()
	if w.failed || w.ended {
		return errFinished
	}
	if !meta.describes(w.written) {
		return errMismatch
	}
	encoded := appendMeta(make([]byte, 0, w.header.room), meta)
	if len(encoded) > maxMetaSize {
		return errMetaSize
	}
	w.header.id, w.header.size = meta.ID, meta.Size
	w.header.describe(encoded)

	finish := w.finishFile
	if w.file == nil {
		finish = w.writeFile
	}
	info, err := finish(encoded)
	if err != nil {
		return err
	}
	// This comes after the write, whose failure is what makes room on a full disk.
	if meta.Generation > w.store.maxGeneration.Load() {
		return errGeneration
	}
	err = w.publish(diskItem{
		Key: meta.Key, ID: meta.ID, Cost: diskCost(info), Discard: meta.Discard,
		Value: diskEntry{stamp: stampOf(meta.ID, info), epochID: w.dirEpoch.epochID, spilled: w.header.spilled()},
	}, encoded)
	if err == nil {
		w.store.budget.trim(fewEvictions)
	}
	return err
}

// writeFile writes the whole file of a body that is in RAM.
func (w *diskWriter) writeFile(meta []byte) (fs.FileInfo, error) {
	w.header.room = roomFor(len(meta))
	if err := w.reserve(w.written); err != nil {
		return nil, err
	}
	f, name, err := w.store.createTemp(w.dirEpoch)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	w.temp = name
	if err := w.writeAt(f, append(w.header.front(meta, len(w.data)), w.data...), 0); err != nil {
		return nil, err
	}
	return f.Stat()
}

// finishFile writes what precedes a body that is in the temp file.
func (w *diskWriter) finishFile(meta []byte) (fs.FileInfo, error) {
	if err := w.writeAt(w.file, w.header.front(meta, 0), 0); err != nil {
		return nil, err
	}
	// File times are coarse. Set back, this one changes with any later write;
	// where it can't be, only a write within the same tick goes unnoticed.
	_ = w.dirEpoch.dir.setModTime(w.temp, time.Now().Add(-2*time.Second))
	return w.file.Stat()
}

func (w *diskWriter) publish(item diskItem, meta []byte) error {
	d, ep, key := w.store, w.dirEpoch, Key(item.Key)
	s := &d.shards[key[0]]
	s.mu.Lock()
	defer s.mu.Unlock()
	if now, err := d.current(); err != nil {
		return err
	} else if now != ep {
		return errCleared
	}
	if item.Value.spilled {
		cost, err := d.spill(ep, key, meta)
		if err != nil {
			return err
		}
		item.Cost += cost
	}
	if err := d.publishTemp(ep, w.temp, key, entrySuffix); err != nil {
		if item.Value.spilled {
			_ = ep.dir.remove(fileName(key, spillSuffix)) // or else the next scan does
		}
		return err
	}
	s.changes++
	d.hot.remove(key, 0)
	old, replaced := d.index.Put(item)
	ep.entries.Add(1)
	if replaced {
		d.uncount(ep, &old)
		if old.Value.spilled && !item.Value.spilled {
			_ = ep.dir.remove(fileName(key, spillSuffix)) // or else the next scan does
		}
	}
	if replaced || !s.scanned.Load() {
		s.unsynced.Store(true)
	}
	d.budget.settle(w.reserved, item.Cost)
	w.temp, w.reserved = "", 0
	d.measureShard(ep, int(key[0]))
	return nil
}
