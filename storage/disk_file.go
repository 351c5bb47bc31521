package storage

import (
	"hash/crc32"
	"hash/maphash"
	"io"
	"io/fs"
	"os"
	"sync/atomic"
)

var errBodySum = damage("its body fails its checksum")

// entryFile is an open entry file whose header and metadata are sound.
type entryFile struct {
	header
	file *os.File
	info fs.FileInfo
	meta *Meta
	// start is as much of the start of the file as has been read.
	start []byte
}

// openEntry opens the file of an entry, and reads its first readAhead bytes in one call.
func (ep *dirEpoch) openEntry(key Key, flag int, readAhead int64) (*entryFile, error) {
	f, err := ep.dir.open(fileName(key, entrySuffix), flag)
	if err != nil {
		return nil, err
	}
	e := &entryFile{file: f}
	if err := e.load(ep, key, readAhead); err != nil {
		e.close()
		return nil, err
	}
	return e, nil
}

func (e *entryFile) load(ep *dirEpoch, key Key, readAhead int64) (err error) {
	if e.info, err = e.file.Stat(); err != nil {
		return err
	}
	if err = e.readTo(min(e.info.Size(), readAhead)); err != nil {
		return err
	}
	if e.header, err = parseHeader(e.start, e.info.Size()); err != nil {
		return err
	}
	if e.epoch != ep.epoch {
		return errCleared
	}
	if err = e.readTo(e.bodyStart()); err != nil {
		return err
	}
	var spill []byte
	if e.spilled() {
		if spill, err = ep.dir.read(fileName(key, spillSuffix), int64(e.metaSize)+1); err != nil {
			return err
		}
	}
	e.meta, err = e.parseMeta(key, e.start[headerSize:e.bodyStart()], spill)
	return err
}

func (e *entryFile) readTo(end int64) error {
	have := int64(len(e.start))
	if end <= have {
		return nil
	}
	e.start = append(make([]byte, 0, end), e.start...)[:end]
	return readFull(e.file, e.start[have:], have)
}

func (e *entryFile) close() { _ = e.file.Close() }

// readBody returns the whole body if it is sound.
func (e *entryFile) readBody() ([]byte, error) {
	body := e.start[e.bodyStart():]
	if int64(len(body)) < e.size {
		body = make([]byte, e.size)
		if err := readFull(e.file, body, e.bodyStart()); err != nil {
			return nil, err
		}
	}
	if checksum(body) != e.bodySum {
		return nil, errBodySum
	}
	return body, nil
}

// verifyBody checks the body without holding it.
func (e *entryFile) verifyBody() error {
	sum := crc32.New(castagnoli)
	if err := copyFile(sum, e.file, e.bodyStart(), e.size); err != nil {
		return err
	}
	if sum.Sum32() != e.bodySum {
		return errBodySum
	}
	return nil
}

var stampSeed = maphash.MakeSeed()

// stampOf changes when anybody writes to an entry's file. It is never 0.
func stampOf(id uint64, info fs.FileInfo) uint64 {
	return maphash.Comparable(stampSeed, [...]int64{int64(id), info.Size(), info.ModTime().UnixNano()}) | 1
}

// fileBody is a large body on disk. Its descriptor is its own, and keeps the
// file whole after an eviction.
type fileBody struct {
	file        *os.File
	start, size int64
	sending     atomic.Bool // a sender has the offset
}

func (b *fileBody) ReadAt(p []byte, off int64) (int, error) {
	return readSection(b.file, b.start, b.size, p, off)
}

func (b *fileBody) Send(w io.Writer, off, n int64, direct bool) error {
	if err := checkRange(off, n, b.size); err != nil {
		return err
	}
	if to, ok := fileTaker(w, off, n, b.size, direct); ok && b.sending.CompareAndSwap(false, true) {
		defer b.sending.Store(false)
		return sendFile(to, b.file, b.start+off, n)
	}
	return copyFile(w, b.file, b.start+off, n)
}

func (b *fileBody) Close() error {
	diskFiles.Return()
	return b.file.Close()
}
