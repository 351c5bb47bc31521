package cache

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/respcache/respcache/internal/slice"
	"github.com/respcache/respcache/purge"
)

const sliceSize = slice.MinSize

// film returns the bytes of one version of an object of about ten slices.
func film(version int64) []byte {
	data := make([]byte, 10*sliceSize-1000)
	_, _ = rand.NewChaCha8([32]byte{byte(version), byte(version >> 8)}).Read(data)
	return data
}

// countedWriter counts the body that an origin sends.
type countedWriter struct {
	http.ResponseWriter
	sent *atomic.Int64
}

func (w countedWriter) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p)
	w.sent.Add(int64(n))
	return n, err
}

func serveFilm(w http.ResponseWriter, r *http.Request, data []byte, etag string) {
	setFields(w.Header(), tenMinutes, "Content-Type: video/mp4", "Etag: "+etag, "Cache-Tag: film")
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
}

func TestViewersCostTheOriginEachSliceOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var sent atomic.Int64
		data := film(1)
		g := newRig(t, Options{SliceSize: sliceSize, MaxObjectSize: 1000}, func(w http.ResponseWriter, r *http.Request, _ int64) {
			time.Sleep(20 * time.Millisecond)
			serveFilm(countedWriter{w, &sent}, r, data, `"1"`)
		})
		for _, r := range crowd(g, 50, fmt.Sprintf("Range: bytes=%d-%d", sliceSize+5, 5*sliceSize-1)) {
			if !bytes.Equal(r.status(http.StatusPartialContent).Body.Bytes(), data[sliceSize+5:5*sliceSize]) {
				t.Fatal("a viewer got other bytes")
			}
		}
		g.fetched(4)
		if e := g.shared.Explain(urls(t, "/a")[0]).Entries; len(e) != 1 || e[0].Held != 4*sliceSize || e[0].Size != int64(len(data)) {
			t.Errorf("explain gives %+v", e)
		}
		g.do(http.MethodHead, "/a").is("HIT", "").has("Content-Length", fmt.Sprint(len(data)))
		g.get("/a", "Range: bytes=99999999-").status(http.StatusRequestedRangeNotSatisfiable)
		g.get("/a", "Range: bytes=-10").is("HIT", string(data[len(data)-10:]))
		g.get("/a", "Range: bytes=0-9", `If-Range: "0"`).is("HIT", string(data))

		// One 304 renews them all, and one purge ends them all.
		time.Sleep(11 * time.Minute)
		g.get("/a").is("MISS", string(data))
		if g.fetched(11); sent.Load() != int64(len(data)) {
			t.Errorf("the origin sent %d bytes of %d", sent.Load(), len(data))
		}
		g.purge(purge.Request{Tags: []string{"film"}})
		data = film(2)
		g.get("/a").is("MISS", string(data))
		time.Sleep(time.Second)
	})
}

func TestAnOriginThatIsUnfitForSlicesIsProxied(t *testing.T) {
	data := film(1)
	for _, c := range []struct {
		name, reason string
		origin       func(w http.ResponseWriter, r *http.Request, n int64)
	}{
		{"ignores ranges", "no-ranges", func(w http.ResponseWriter, r *http.Request, _ int64) {
			r.Header.Del("Range")
			serveFilm(w, r, data, `"1"`)
		}},
		{"answers the wrong range", "no-ranges", func(w http.ResponseWriter, r *http.Request, _ int64) {
			if strings.HasSuffix(r.Header.Get("Range"), fmt.Sprint(2*sliceSize-1)) {
				r.Header.Set("Range", "bytes=1-100")
			}
			serveFilm(w, r, data, `"1"`)
		}},
		{"codes a 206", "no-ranges", func(w http.ResponseWriter, r *http.Request, _ int64) {
			if r.Header.Get("Range") != "" {
				w.Header().Set("Content-Encoding", "gzip")
			}
			serveFilm(w, r, data, `"1"`)
		}},
		{"has a new ETag each time", "changing", func(w http.ResponseWriter, r *http.Request, n int64) { serveFilm(w, r, data, fmt.Sprintf(`"%d"`, n)) }},
		{"has a weak ETag", "no-validator", func(w http.ResponseWriter, r *http.Request, _ int64) { serveFilm(w, r, data, `W/"1"`) }},
	} {
		for _, fields := range [][]string{nil, {fmt.Sprintf("Range: bytes=%d-", sliceSize+1)}} {
			synctest.Test(t, func(t *testing.T) {
				g := newRig(t, Options{SliceSize: sliceSize, MaxObjectSize: 1000}, c.origin)
				for range 10 {
					r, want := g.get("/a", fields...), data
					if r.Code == http.StatusPartialContent {
						want = data[sliceSize+1:]
					}
					if r.broken || !bytes.Equal(r.Body.Bytes(), want) {
						t.Fatalf("%s, %q: broken %t, status %d, %d bytes", c.name, fields, r.broken, r.Code, r.Body.Len())
					}
				}
				time.Sleep(time.Second)
				if refusal := g.shared.Explain(urls(t, "/a")[0]).Refusal; g.fetches.Load() > 14 || refusal == nil || refusal.Reason != c.reason {
					t.Errorf("%s, %q: %d fetches, and explain gives %+v", c.name, fields, g.fetches.Load(), refusal)
				}
			})
		}
	}
}

// TestSlicesGiveTheTrueBytes reads random ranges under evictions, purges, new
// versions and faults. A response may break, but what it has is of one version.
func TestSlicesGiveTheTrueBytes(t *testing.T) {
	films := [][]byte{film(0), film(1), film(2), film(3)}
	var whole, broken atomic.Int64
	for seed := range uint64(25) {
		synctest.Test(t, func(t *testing.T) {
			var version, purged atomic.Int64
			opts := Options{SliceSize: sliceSize, MaxObjectSize: 1000, Store: memory(t, int64(2+seed%4*6)*sliceSize)}
			g := newRig(t, opts, func(w http.ResponseWriter, r *http.Request, n int64) {
				v, rng := version.Load(), rand.New(rand.NewPCG(seed, uint64(n)))
				time.Sleep(time.Duration(rng.IntN(30)) * time.Millisecond)
				switch rng.IntN(25) {
				case 0:
					w.WriteHeader(http.StatusBadGateway)
				case 1:
					serveFilm(&cutWriter{w, rng.IntN(sliceSize)}, r, films[v%4], fmt.Sprintf(`"%d"`, v))
				default:
					serveFilm(w, r, films[v%4], fmt.Sprintf(`"%d"`, v))
				}
			})
			var viewers sync.WaitGroup
			for viewer := range uint64(4) {
				viewers.Go(func() {
					rng := rand.New(rand.NewPCG(seed, viewer))
					for range 20 {
						switch n := rng.IntN(40); {
						case n == 0:
							version.Add(1)
						case n < 3 && viewer == 0:
							v := version.Add(1)
							g.purge(purge.Request{All: true})
							purged.Store(v)
						}
						from := rng.IntN(len(films[0]))
						to := min(from+rng.IntN(4*sliceSize), len(films[0])-1)
						fields := []string{fmt.Sprintf("Range: bytes=%d-%d", from, to)}
						if rng.IntN(6) == 0 {
							from, to, fields = 0, len(films[0])-1, nil
						}
						oldest := purged.Load()
						r := g.get("/a", fields...)
						var v int64
						if _, err := fmt.Sscanf(r.Header().Get("Etag"), `"%d"`, &v); err != nil {
							continue // an error of the origin's
						}
						want, got := films[v%4][from:to+1], r.Body.Bytes()
						if v < oldest || !bytes.HasPrefix(want, got) || len(got) < len(want) && !r.broken {
							t.Errorf("seed %d, %q: %d of %d bytes of version %d after the purge for %d (%s)",
								seed, fields, len(got), len(want), v, oldest, r.Header().Get("Cache-Status"))
						}
						if r.broken {
							broken.Add(1)
						} else {
							whole.Add(1)
						}
					}
				})
			}
			viewers.Wait()
			time.Sleep(time.Minute)
		})
	}
	if whole.Load() < 5*broken.Load() || broken.Load() == 0 {
		t.Errorf("%d whole responses and %d broken ones", whole.Load(), broken.Load())
	}
}

// cutWriter is an origin's connection that breaks after so many bytes.
type cutWriter struct {
	http.ResponseWriter
	left int
}

func (w *cutWriter) Write(p []byte) (int, error) {
	if len(p) > w.left {
		_, _ = w.ResponseWriter.Write(p[:w.left])
		panic(http.ErrAbortHandler)
	}
	w.left -= len(p)
	return w.ResponseWriter.Write(p)
}
