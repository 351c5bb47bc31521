package cache

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

func TestAnEntryAgesAndExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, says("Cache-Control: max-age=60", "Age: 10", "Cache-Status: up; hit", "X-Cache: up"))
		g.get("/a").is("MISS", "v1").has("Cache-Status", "up; hit, respcache; fwd=uri-miss; stored")
		time.Sleep(49 * time.Second)
		g.get("/a").is("HIT", "v1").has("Age", "59").has("X-Cache", "HIT").has("Cache-Status", "up; hit, respcache; hit; ttl=1")
		time.Sleep(time.Second)
		g.get("/a").is("MISS", "v2").has("Cache-Status", "up; hit, respcache; fwd=stale; fwd-status=200; stored")
	})
}

func TestAClockSetBackMakesEntriesStale(t *testing.T) {
	now := time.Now()
	g := newRig(t, Options{Now: func() time.Time { return now }}, says(tenMinutes))
	g.get("/a").is("MISS", "v1")
	now = now.Add(-time.Hour)
	g.get("/a").is("MISS", "v2")
	g.get("/a").is("HIT", "v2")
}

func TestHeadersFromInFrontAreNeverStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
			w.Header().Del("Server")
			setFields(w.Header(), "Link: inner", `Etag: "a"`, fmt.Sprint("X-Fetch: ", n))
			if r.Header.Get("If-None-Match") != "" {
				w.WriteHeader(http.StatusNotModified)
				return
			}
			says("X-First: yes")(w, r, n)
		})
		inner, requests := g.handler, 0
		g.handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			requests++
			setFields(w.Header(), tenMinutes, "Server: outer", fmt.Sprint("Link: ", requests), fmt.Sprint("Set-Cookie: id=", requests))
			inner.ServeHTTP(w, r)
			w.Header()["X-First"][0] += "!" // as Caddy's header directive does
		})
		for i, result := range []string{"MISS", "HIT", "MISS", "HIT"} {
			g.get("/a").is(result, "v1").has("Server", "").has("X-First", "yes!").has("X-Fetch", fmt.Sprint(i/2+1)).
				has("Link", fmt.Sprint(i+1, " | inner")).has("Set-Cookie", fmt.Sprint("id=", i+1))
			time.Sleep(400 * time.Second)
		}
	})
}

func TestACookieOnA304ReachesOnlyItsClient(t *testing.T) {
	for _, strip := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			g := newRig(t, Options{StripSetCookie: strip}, func(w http.ResponseWriter, r *http.Request, n int64) {
				if setFields(w.Header(), tenMinutes, `Etag: "a"`); n == 2 {
					time.Sleep(time.Second)
					w.Header().Set("Set-Cookie", "secret=1")
					w.WriteHeader(http.StatusNotModified)
					return
				}
				_, _ = io.WriteString(w, "body")
			})
			g.get("/a")
			time.Sleep(11 * time.Minute)
			first := g.begin("/a")
			synctest.Wait()
			g.get("/a").has("Set-Cookie", "")
			first().is("MISS", "body").has("Set-Cookie", "secret=1")
			g.get("/a").is("HIT", "body").has("Set-Cookie", "")
		})
	}
}

func TestKeyRules(t *testing.T) {
	rules := KeyRules{IgnoreQuery: []string{"utm_*"}, SortQuery: true, Headers: []string{"x-tenant"}, Cookies: []string{"lang"}}
	g := newRig(t, Options{Key: rules}, func(w http.ResponseWriter, r *http.Request, n int64) {
		setFields(w.Header(), tenMinutes)
		_, _ = fmt.Fprint(w, n, " ", r.URL.RawQuery)
	})
	g.get("/a?b=1&utm_x=2&a=3").is("MISS", "1 a=3&b=1")
	g.get("/a?a=3&b=1&%75tm_y", "Cookie: other=1").is("HIT", "1 a=3&b=1")
	g.get("/a?a=3&b=1", "X-Tenant: 1").is("MISS", "2 a=3&b=1")
	g.get("/a?a=3&b=1", "Cookie: x=1; lang=de").is("MISS", "3 a=3&b=1")
	g.get("/a?a=3&b=1", "Cookie: lang=de").is("HIT", "3 a=3&b=1")
	g.get("/a?a=3&b=1", "Cookie: lang=de; lang=fr").is("MISS", "4 a=3&b=1")
	g.get("/b?a=1&a=2").is("MISS", "5 a=1&a=2")
	g.get("/b?a=2&a=1").is("MISS", "6 a=2&a=1")

	g.shared.table.Apply(purge.Request{URLs: urls(t, "/a?utm_z=9&b=1&a=3")}) // as another node's purge arrives
	g.get("/a?a=3&b=1").is("MISS", "7 a=3&b=1")
	g.get("/a?a=3&b=1", "X-Tenant: 1").is("MISS", "8 a=3&b=1")
	g.get("/b?a=1&a=2").is("HIT", "5 a=1&a=2")
}

func TestURLsThatDifferAtAllAreSeparateEntries(t *testing.T) {
	g := newRig(t, Options{}, says(tenMinutes))
	for i, target := range []string{"/a", "/a?", "/a/", "//a", "/%61", "/A", "/b/../a", "https://example.com/a", "http://example.com:81/a"} {
		g.get(target).is("MISS", fmt.Sprint("v", i+1))
	}
	g.get("http://EXAMPLE.com:80/a").is("HIT", "v1")
}

func TestTheLeastRecentlyUsedVariantGoes(t *testing.T) {
	for _, keep := range []int{0, 1} { // 0 is the one in the first slot
		synctest.Test(t, func(t *testing.T) {
			g := newRig(t, Options{}, says(tenMinutes, "Vary: X-N"))
			get := func(n int) reply { time.Sleep(time.Millisecond); return g.get("/a", fmt.Sprint("X-N: ", n)) }
			for n := range maxVariants {
				get(n)
			}
			get(keep)
			get(maxVariants)
			for n := range maxVariants + 1 {
				if n != 1-keep {
					get(n).is("HIT", fmt.Sprint("v", n+1))
				}
			}
			get(1-keep).is("MISS", "v66")
			if n := len(g.shared.Explain(urls(t, "/a")[0]).Entries); n != maxVariants {
				t.Errorf("%d variants", n)
			}
		})
	}
}

func TestClientsShareTheEncodingsThatTheyCanRead(t *testing.T) {
	g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
		if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
			w.Header().Set("Content-Encoding", "gzip")
		}
		says(tenMinutes, "Vary: Accept-Encoding")(w, r, n)
	})
	g.get("/a").is("MISS", "v1")
	g.get("/a", "Accept-Encoding: gzip, deflate, br").is("MISS", "v2")
	g.get("/a", "Accept-Encoding: zstd, br, gzip").is("HIT", "v2")
	g.get("/a", "Accept-Encoding: br, gzip;q=0").is("HIT", "v1")
}

func TestACompressibleBodyIsKeptOnlyCompressed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		made, text := 0, strings.Repeat("text ", 500)
		zip := Encoder{"gzip", func(w io.Writer) io.WriteCloser { made++; return gzip.NewWriter(w) }}
		g := newRig(t, Options{Encoders: []Encoder{zip}}, func(w http.ResponseWriter, _ *http.Request, n int64) {
			setFields(w.Header(), tenMinutes, "Content-Type: text/plain", `Etag: "a"`)
			_, _ = fmt.Fprint(w, text, n)
		})
		const accept = "Accept-Encoding: gzip"
		for n := 1; n <= 2; n++ {
			g.get("/a", accept).is("MISS", fmt.Sprint(text, n)).has("Vary", "Accept-Encoding")
			synctest.Wait()
			r, err := gzip.NewReader(g.get("/a", accept).has("Etag", `"a-gzip"`).has("Content-Encoding", "gzip").Body)
			if err != nil {
				t.Fatal(err)
			}
			if body, _ := io.ReadAll(r); string(body) != fmt.Sprint(text, n) {
				t.Errorf("the copy holds %.20q", body)
			}
			g.get("/a").is("HIT", fmt.Sprint(text, n)).has("Etag", `"a"`)
			g.get("/a", accept, "Range: bytes=0-3").is("HIT", "text").has("Content-Encoding", "")
			g.get("/a", accept, `If-None-Match: "a-gzip"`).status(http.StatusNotModified).has("Etag", `"a-gzip"`)
			if entries := g.store.Stats().Entries; made != n || entries != 1 || g.store.Stats().Bytes > int64(len(text)) {
				t.Errorf("%d compressions and %d entries after %d fills", made, entries, n)
			}
			g.purge(purge.Request{All: true})
		}
	})
}

func TestRanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, _ int64) {
			setFields(w.Header(), tenMinutes, `Etag: "a"`, "Content-Type: text/plain")
			http.ServeContent(w, r, "", time.Time{}, strings.NewReader("0123456789"))
		})
		g.get("/a", "Range: bytes=0-1").is("MISS", "01").status(http.StatusPartialContent)
		synctest.Wait()
		g.get("/a", "Range: bytes=-3").is("HIT", "789").has("Content-Range", "bytes 7-9/10")
		g.get("/a", "Range: bytes=0-1", `If-Range: "old"`).is("HIT", "0123456789")
		g.get("/a", "Range: bytes=10-").status(http.StatusRequestedRangeNotSatisfiable).
			has("Content-Range", "bytes */10").has("Cache-Control", "")

		r := g.get("/a", "Range: bytes=1-2,8-")
		r.has("Content-Length", fmt.Sprint(r.Body.Len()))
		_, params, _ := mime.ParseMediaType(r.Header().Get("Content-Type"))
		parts := multipart.NewReader(r.Body, params["boundary"])
		for _, want := range []string{"text/plain bytes 1-2/10 12", "text/plain bytes 8-9/10 89"} {
			part, err := parts.NextPart()
			if err != nil {
				t.Fatal(err)
			}
			body, _ := io.ReadAll(part)
			if got := fmt.Sprintf("%s %s %s", part.Header.Get("Content-Type"), part.Header.Get("Content-Range"), body); got != want {
				t.Errorf("part %q, want %q", got, want)
			}
		}
		g.fetched(2)
	})
}

func TestUnsafeRequestsInvalidateWithoutARecord(t *testing.T) {
	g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, _ int64) {
		setFields(w.Header(), tenMinutes, "Location: "+r.Header.Get("To"))
		if r.Header.Get("Fail") != "" {
			w.WriteHeader(http.StatusBadRequest)
		}
	})
	for _, target := range []string{"/dir/a", "/dir/b", "/c"} {
		g.get(target)
	}
	g.do(http.MethodPost, "/c", "Fail: 1")
	g.do(http.MethodOptions, "/c")
	g.do(http.MethodPut, "/x", "To: http://other.example/c")
	g.get("/c").is("HIT", "")
	g.do(http.MethodPost, "/dir/a", "To: b")
	g.get("/dir/a").is("MISS", "")
	g.get("/dir/b").is("MISS", "")
	if n := g.shared.table.Stats().Purges; n != 0 {
		t.Errorf("%d purges were recorded", n)
	}
}

// faulty is a store that fails in one operation.
type faulty struct {
	storage.Storage
	op string
}

var errFault = errors.New("injected fault")

func (f faulty) Get(key storage.Key) (*storage.Meta, storage.Body, error) {
	if f.op == "get" {
		return nil, nil, errFault
	}
	return f.Storage.Get(key)
}

func (f faulty) Create(draft *storage.Meta) (storage.Writer, error) {
	if f.op == "create" {
		return nil, errFault
	}
	w, err := f.Storage.Create(draft)
	return &faultyWriter{Writer: w, op: f.op}, err
}

type faultyWriter struct {
	storage.Writer
	op     string
	writes int
}

func (w *faultyWriter) Write(p []byte) (int, error) {
	if w.writes++; w.op == "write" && w.writes == 2 {
		n, _ := w.Writer.Write(p[:len(p)/3])
		return n, errFault
	}
	return w.Writer.Write(p)
}

func (w *faultyWriter) Commit(meta *storage.Meta) error {
	if w.op == "commit" {
		w.Abort()
		return errFault
	}
	return w.Writer.Commit(meta)
}

func TestAStorageErrorIsAMiss(t *testing.T) {
	for _, op := range []string{"get", "create", "write", "commit"} {
		t.Run(op, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				origin, body := streams(4)
				g := newRig(t, Options{Store: faulty{memory(t, 8<<20), op}}, origin)
				for _, wait := range []func() reply{g.begin("/a"), g.begin("/a")} {
					if r := wait(); r.broken || !bytes.Equal(r.Body.Bytes(), []byte(body)) {
						t.Errorf("broken %t with %d bytes", r.broken, r.Body.Len())
					}
				}
				synctest.Wait()
				if g.get("/a").is("MISS", body); g.shared.Stats().StorageErrors == 0 {
					t.Error("no error was counted")
				}
			})
		})
	}
}

func TestEntriesArePagedAndExplained(t *testing.T) {
	g := newRig(t, Options{}, func(w http.ResponseWriter, r *http.Request, n int64) {
		says(tenMinutes, fmt.Sprint("Cache-Tag: t", n%2), "Cache-Control: "+r.URL.RawQuery)(w, r, n)
	})
	for i := range 25 {
		g.get(fmt.Sprint("/p/", i))
	}
	seen, filter := map[string]bool{}, Filter{Host: "example.com", Prefix: "/p", Tag: "T1", Limit: 4}
	for {
		page, err := g.shared.Entries(filter)
		if err != nil || len(page.Entries) > 4 {
			t.Fatal(page, err)
		}
		for _, e := range page.Entries {
			if seen[e.URL] {
				t.Errorf("%s twice", e.URL)
			}
			seen[e.URL] = true
		}
		if filter.Cursor = page.Next; page.Next == "" {
			break
		}
	}
	if _, err := g.shared.Entries(Filter{Cursor: "x"}); len(seen) != 13 || !errors.Is(err, ErrCursor) {
		t.Errorf("%d entries; a bad cursor gave %v", len(seen), err)
	}

	g.get("/q?private")
	g.purge(purge.Request{URLs: urls(t, "/p/1")})
	for target, want := range map[string]string{"/p/0": "Cached", "/p/1": "Purged", "/q?private": "Not cached (private)", "/never": "Not cached, and no"} {
		u := urls(t, target)
		if got := g.shared.Explain(u[0]).Summary; !strings.HasPrefix(got, want) {
			t.Errorf("%s: %q", target, got)
		}
		if got := g.shared.Holds(purge.Request{URLs: u}); got != (want == "Cached") {
			t.Errorf("Holds(%s) = %t", target, got)
		}
	}
}

func FuzzQueryRules(f *testing.F) {
	f.Add("b=1&utm_x=%zz&&a=é&%61=2")
	k := KeyRules{IgnoreQuery: []string{"utm_*"}, SortQuery: true}
	f.Fuzz(func(t *testing.T, query string) {
		pasted, err := purge.ParseURL("example.com/?" + query)
		if err != nil || strings.Contains(query, "#") || query != strings.TrimSpace(query) {
			return
		}
		stored, err := purge.ParseURL("example.com/?" + k.query(query) + "#")
		if purged := k.query(pasted.Query); err != nil || purged != stored.Query {
			t.Errorf("stored under %q, purged as %q (%v)", stored.Query, purged, err)
		}
	})
}

func FuzzCookies(f *testing.F) {
	f.Add(`lang=de; x="a;b";;session`)
	k := KeyRules{Cookies: []string{"lang"}}
	f.Fuzz(func(t *testing.T, line string) {
		r := &http.Request{Header: http.Header{"Cookie": {line}}}
		for _, c := range r.Cookies() {
			if c.Name != "lang" && !k.strayCookie(r.Header) {
				t.Errorf("net/http finds the cookie %q, and we don't", c.Name)
			}
		}
	})
}
