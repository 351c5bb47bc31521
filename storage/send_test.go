package storage

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/respcache/respcache/internal/fdlimit"
)

// fileSpy notes whether it was handed a bare file, and calls midway with half of it read.
type fileSpy struct {
	bytes.Buffer
	gotFile bool
	midway  func()
}

func (s *fileSpy) ReadFrom(r io.Reader) (int64, error) {
	_, s.gotFile = r.(*os.File)
	half, _ := s.Buffer.ReadFrom(io.LimitReader(r, large/2))
	if s.midway != nil {
		s.midway()
	}
	rest, err := s.Buffer.ReadFrom(r)
	return half + rest, err
}

// sendsFile sends an entry directly, and reports whether that was as a file.
func sendsFile(t *testing.T, s Storage, meta *Meta, midway func()) bool {
	t.Helper()
	_, body, err := s.Get(meta.Key)
	check(t, err)
	defer body.Close()
	spy := &fileSpy{midway: midway}
	check(t, body.Send(spy, 0, meta.Size, true))
	if !bytes.Equal(spy.Bytes(), bodyOf(meta)) {
		t.Fatal("the body is wrong")
	}
	return spy.gotFile
}

func sendingStores(t *testing.T) map[string]Storage {
	return map[string]Storage{
		"memory": newMemory(t, MemoryOptions{}),
		"disk":   newDisk(t, DiskOptions{}),
		"hot":    newDisk(t, DiskOptions{Memory: 8 << 20}),
	}
}

func needRAMFiles(t *testing.T) {
	if !hasRAMFiles {
		t.Skip("RAM files exist on Linux only")
	}
}

func TestLargeBodiesGoAsFilesWithOffsetsOfTheirOwn(t *testing.T) {
	needRAMFiles(t)
	for name, s := range sendingStores(t) {
		meta := put(t, s, page(1, 1, large))
		holds(t, s, meta)
		var inner bool
		outer := sendsFile(t, s, meta, func() {
			inner = sendsFile(t, s, meta, func() { put(t, s, page(1, 2, large)) })
		})
		if !outer || !inner {
			t.Errorf("%s: sent as a file: %t, and beside that send: %t", name, outer, inner)
		}
	}
	if used := blobFiles.Used() + diskFiles.Used(); used != 0 {
		t.Errorf("%d descriptors outlive their entries", used)
	}
}

func TestBlobDescriptorsAreBoundedAndPassToBusyBodies(t *testing.T) {
	needRAMFiles(t)
	defer func(quota *fdlimit.Quota) { blobFiles = quota }(blobFiles)
	blobFiles = fdlimit.Share(1, 1)
	m := NewMemory(MemoryOptions{})
	defer m.Close()
	first, second := put(t, m, page(1, 1, large)), put(t, m, page(2, 1, large))
	holds(t, m, first, first, second, second)
	item, _ := m.index.Peek(first.Key)
	b := item.Value.body.(*blob)
	if b.data != nil {
		t.Error("the body is held twice")
	}
	if _, err := b.file.WriteAt([]byte("x"), 0); err == nil {
		t.Error("the RAM file can be rewritten")
	}
	if sendsFile(t, m, second, nil) {
		t.Error("the quota was exceeded")
	}
	sendsFile(t, m, first, func() {
		b.lastSend = time.Time{}
		if sendsFile(t, m, second, nil) {
			t.Error("a descriptor was taken from a sender")
		}
	})
	if !sendsFile(t, m, second, nil) {
		t.Error("an idle body kept its descriptor")
	}
	holds(t, m, first)
}

func TestOpenDiskFilesAreBounded(t *testing.T) {
	defer func(quota *fdlimit.Quota) { diskFiles = quota }(diskFiles)
	diskFiles = fdlimit.Share(1, 1)
	d := newDisk(t, DiskOptions{})
	meta := put(t, d, page(1, 1, large))
	_, body, err := d.Get(meta.Key)
	check(t, err)
	misses(t, d, meta)
	fails(t, "a fill past the quota", tryPut(d, page(2, 1, large)))
	check(t, body.Close())
	holds(t, d, meta)
}

func TestConcurrentSendsOverTCP(t *testing.T) {
	for name, s := range sendingStores(t) {
		want := put(t, s, page(1, 1, 1<<20))
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			meta, body, err := s.Get(want.Key)
			if err == nil {
				defer body.Close()
				w.Header().Set("Content-Length", strconv.FormatInt(meta.Size, 10))
				err = body.Send(w, 0, meta.Size, true)
			}
			if err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}))
		var clients sync.WaitGroup
		for range 8 {
			clients.Go(func() {
				res, err := server.Client().Get(server.URL)
				if err != nil {
					t.Error(err)
					return
				}
				defer res.Body.Close()
				if got, err := io.ReadAll(res.Body); err != nil || !bytes.Equal(got, bodyOf(want)) {
					t.Errorf("%s: %d wrong bytes, %v", name, len(got), err)
				}
			})
		}
		clients.Wait()
		server.Close()
	}
}
