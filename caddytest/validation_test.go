package caddytest

import (
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"testing"
	"time"
)

const (
	monday    = "Mon, 06 Jan 2025 12:00:00 GMT"
	tuesday   = "Tue, 07 Jan 2025 12:00:00 GMT"
	wednesday = "Wed, 08 Jan 2025 12:00:00 GMT"
)

// document is a step that serves a fresh body last modified on Tuesday, and
// honours ranges and preconditions.
func document(body string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		addHeaders(w.Header(), append([]string{isFresh, "Content-Type: text/plain"}, headers...))
		modified, _ := time.Parse(http.TimeFormat, tuesday)
		http.ServeContent(w, r, "", modified, strings.NewReader(body))
	}
}

// notModified is a step that sends a 304 which makes an entry fresh again.
func notModified(headers ...string) http.HandlerFunc {
	return answer(http.StatusNotModified, "", append([]string{isFresh, "Age: 0"}, headers...)...)
}

func TestValidation(t *testing.T) {
	const etag = `ETag: "1"`
	onBothStores(t, config{cache: "lock_timeout 1m"}, func(_ *testing.T, c *caddy, o *origin) {
		c.row("preconditions are answered from the cache", func(_ *testing.T, c *caddy, path string) {
			o.on(path, document("page", etag))
			c.warm(path)
			for _, met := range []string{`If-None-Match: "1"`, `If-None-Match: W/"1"`, `If-None-Match: "0", "1"`, "If-None-Match: *", "If-Modified-Since: " + tuesday, "If-Modified-Since: " + wednesday} {
				c.get(path, met).hit().status(304).body("").header("Etag", `"1"`).header("Cache-Control", "public, max-age=600")
			}
			for _, unmet := range []string{`If-None-Match: "2"`, "If-Modified-Since: " + monday, "If-Modified-Since: soon"} {
				c.get(path, unmet).hit().status(200).body("page")
			}
			c.get(path, `If-None-Match: "2"`, "If-Modified-Since: "+wednesday).hit().status(200)
		})
		for _, condition := range []string{`If-None-Match: "1"`, "If-Modified-Since: " + wednesday} {
			c.row("a cold "+condition[:11]+" fills the cache", func(_ *testing.T, c *caddy, path string) {
				o.on(path, document("page", etag))
				c.get(path, condition).miss().status(304).body("")
				c.get(path).status(200).body("page")
				c.get(path).hit()
				o.fetched(path, 1)
			})
		}
		c.row("a stored error page is never a 304", func(_ *testing.T, c *caddy, path string) {
			o.on(path, answer(404, "gone", isFresh, etag))
			c.warm(path)
			c.get(path, `If-None-Match: "1"`).status(404).body("gone")
		})
		c.row("a 304 freshens the entry", func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("page", etag, "X-Kept: old", "X-Changed: old"), notModified(etag, "X-Changed: new"))
			c.get(path).miss()
			c.get(path).status(200).body("page").header("X-Kept", "old").header("X-Changed", "new")
			o.sent(path, "If-None-Match", `"1"`)
			c.get(path).hit().body("page").header("X-Changed", "new")
		})
		c.row("Last-Modified is a validator too", func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("page", "Last-Modified: "+tuesday), notModified())
			c.get(path).miss()
			c.get(path).status(200).body("page")
			o.sent(path, "If-Modified-Since", tuesday)
		})
		c.row("the client's validator is not the entry's", func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("old", etag), document("new", `ETag: "2"`))
			c.get(path).miss()
			c.get(path, `If-None-Match: "2"`).status(304)
			c.get(path).status(200).body("new")
		})
		c.row("a changed page replaces the entry", func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("old", etag), fresh("new", `ETag: "2"`))
			c.get(path).miss()
			c.get(path, `If-None-Match: "1"`).miss().status(200).body("new")
			c.get(path).hit().body("new")
		})
		c.row("a cookie on a 304 is not shared", func(_ *testing.T, c *caddy, path string) {
			o.on(path, expired("page", etag), notModified(etag, "Set-Cookie: id=ann"), document("page", etag))
			c.get(path).miss()
			c.get(path).status(200).body("page")
			c.get(path).status(200).body("page").header("Set-Cookie", "")
		})
		c.row("revalidations collapse", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, expired("page", etag), g.then(notModified(etag)))
			c.get(path).miss()
			all := []pending{c.begin(path), c.begin(path), c.begin(path)}
			g.await(1)
			c.awaitInside(3)
			g.open()
			for _, p := range all {
				p.wait().status(200).body("page")
			}
			o.fetched(path, 2)
		})
		c.row("early hints pass at once and are not stored", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Link", "</a.css>; rel=preload")
				w.WriteHeader(http.StatusEarlyHints)
				clear(w.Header())
				g.then(fresh("page"))(w, r)
			})
			var hints []string
			ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{Got1xxResponse: func(code int, h textproto.MIMEHeader) error {
				hints = append(hints, fmt.Sprint(code, " ", h.Get("Link")))
				g.open()
				return nil
			}})
			c.try(ctx, "GET", path, "").miss().status(200).body("page").header("Link", "")
			c.try(ctx, "GET", path, "").hit().status(200).body("page").header("Link", "")
			if len(hints) != 1 || hints[0] != "103 </a.css>; rel=preload" {
				t.Errorf("interim responses %q, want one 103 with the link", hints)
			}
		})
	})
}

func TestRanges(t *testing.T) {
	const size = 200_000
	page := noise(3, size)
	onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
		o.on("*", document(page, `ETag: "1"`))
		c.row("a cold range, then the whole", func(_ *testing.T, c *caddy, path string) {
			c.get(path, "Range: bytes=0-499").status(206).body(page[:500]).header("Content-Range", "bytes 0-499/200000")
			c.get(path).status(200).body(page)
		})
		c.row("a cold range fills in the background", func(t *testing.T, c *caddy, path string) {
			c.get(path, "Range: bytes=500-999").miss().status(206).body(page[500:1000])
			eventually(t, "the whole object to be fetched", func() bool { return o.count(path) == 2 })
			o.sent(path, "Range", "")
			c.awaitHit(path).status(200).body(page)
			o.fetched(path, 2)
		})
		c.row("the origin ignores a cold range", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh(page))
			r := c.get(path, "Range: bytes=0-9")
			r.expect(r.code == 200 && r.text == page || r.code == 206 && r.text == page[:10], "the range or the whole")
			c.awaitHit(path).status(200).body(page)
		})
		c.row("single ranges", func(_ *testing.T, c *caddy, path string) {
			c.warm(path)
			for spec, want := range map[string][2]int{
				"0-0": {0, 0}, "10-19": {10, 19}, "-100": {size - 100, size - 1}, "1000-": {1000, size - 1},
				"199990-999999": {size - 10, size - 1}, "-999999": {0, size - 1}, "5-9,999999-": {5, 9},
			} {
				c.get(path, "Range: bytes="+spec).hit().status(206).body(page[want[0]:want[1]+1]).
					header("Content-Range", fmt.Sprintf("bytes %d-%d/%d", want[0], want[1], size))
			}
			c.get(path, "Range: bytes=200000-").status(416).header("Content-Range", "bytes */200000")
			c.get(path, "Range: lines=1-2").hit().status(200).body(page)
			c.do("HEAD", path, "Range: bytes=0-9").hit().status(200)
			o.fetched(path, 1)
		})
		c.row("several ranges", func(t *testing.T, c *caddy, path string) {
			c.warm(path)
			r := c.get(path, "Range: bytes=0-9,100000-169999,-5").hit().status(206).headerHas("Content-Type", "multipart/byteranges")
			_, params, err := mime.ParseMediaType(r.field("Content-Type"))
			must(t, err)
			parts := multipart.NewReader(strings.NewReader(r.text), params["boundary"])
			for _, want := range [][2]int{{0, 9}, {100000, 169999}, {size - 5, size - 1}} {
				part, err := parts.NextPart()
				must(t, err)
				r.expect(part.Header.Get("Content-Range") == fmt.Sprintf("bytes %d-%d/%d", want[0], want[1], size) &&
					part.Header.Get("Content-Type") == "text/plain", "a text part for %v, not %v", want, part.Header)
				readRest(t, part, page[want[0]:want[1]+1])
			}
			_, err = parts.NextPart()
			r.expect(err == io.EOF, "three parts") //nolint:errorlint // a wrapped EOF is a missing last boundary
		})
		c.row("If-Range", func(_ *testing.T, c *caddy, path string) {
			c.warm(path)
			for _, current := range []string{`"1"`, tuesday} {
				c.get(path, "Range: bytes=0-9", "If-Range: "+current).hit().status(206).body(page[:10])
			}
			for _, other := range []string{`"0"`, `W/"1"`, monday, wednesday} {
				c.get(path, "Range: bytes=0-9", "If-Range: "+other).hit().status(200).body(page)
			}
		})
		c.row("a stored error page has no ranges", func(_ *testing.T, c *caddy, path string) {
			o.on(path, answer(404, "not here", isFresh))
			c.warm(path)
			c.get(path, "Range: bytes=0-2").status(404).body("not here")
		})
	})
}
