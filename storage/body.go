package storage

import (
	"errors"
	"io"
	"os"
	"runtime"
	"sync"
)

// largeBody is the size from which handing the kernel a file beats copying.
const largeBody = 64 << 10

var errRange = errors.New("the range lies outside the body")

var copyBuffers = sync.Pool{New: func() any { return new([largeBody]byte) }}

func checkRange(off, n, size int64) error {
	if off < 0 || n < 0 || n > size-off {
		return errRange
	}
	return nil
}

// heapBody is a body on the Go heap, which the collector keeps whole for its readers.
type heapBody struct{ data []byte }

func (b *heapBody) ReadAt(p []byte, off int64) (int, error) { return readBytes(b.data, p, off) }

func (b *heapBody) Close() error { return nil }

func (b *heapBody) Send(w io.Writer, off, n int64, _ bool) error {
	if err := checkRange(off, n, int64(len(b.data))); err != nil {
		return err
	}
	return writeAll(w, b.data[off:off+n])
}

func readBytes(data, p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, errRange
	}
	n := copy(p, data[min(off, int64(len(data))):])
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func writeAll(w io.Writer, p []byte) error {
	if len(p) == 0 {
		return nil
	}
	n, err := w.Write(p)
	if err == nil && n < len(p) {
		return io.ErrShortWrite
	}
	return err
}

// fileTaker returns w as an io.ReaderFrom if the range is worth handing over
// as a file. It must run to the end of the body: Caddy limits the reader once
// itself, and Go gives up sendfile on one that is limited twice.
func fileTaker(w io.Writer, off, n, size int64, direct bool) (io.ReaderFrom, bool) {
	// Desktop Windows runs only two file transmissions at a time.
	if !direct || n < largeBody || off+n != size || runtime.GOOS == "windows" {
		return nil, false
	}
	to, ok := w.(io.ReaderFrom)
	return to, ok
}

// sendFile sends the last n bytes of f, which start at off. The caller has
// f's offset to itself.
func sendFile(to io.ReaderFrom, f *os.File, off, n int64) error {
	if _, err := f.Seek(off, io.SeekStart); err != nil {
		return err
	}
	sent, err := to.ReadFrom(f)
	if err == nil && sent != n {
		return io.ErrUnexpectedEOF
	}
	return err
}

// copyFile writes n bytes of f from off to w, and leaves f's offset alone.
func copyFile(w io.Writer, f *os.File, off, n int64) error {
	buf := copyBuffers.Get().(*[largeBody]byte)
	for n > 0 {
		p := buf[:min(n, largeBody)]
		if err := readFull(f, p, off); err != nil {
			return err
		}
		// After a failed write HTTP/2 may still hold the buffer, so it is not reused.
		if err := writeAll(w, p); err != nil {
			return err
		}
		off += int64(len(p))
		n -= int64(len(p))
	}
	copyBuffers.Put(buf)
	return nil
}

func readFull(f *os.File, p []byte, off int64) error {
	_, err := f.ReadAt(p, off)
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// readSection is ReadAt for a body of that size which starts at start in f.
func readSection(f *os.File, start, size int64, p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, errRange
	}
	n := int(min(int64(len(p)), max(size-off, 0)))
	if n > 0 {
		if err := readFull(f, p[:n], start+off); err != nil {
			return 0, err
		}
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}
