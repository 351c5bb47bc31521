package caddytest

import (
	"compress/gzip"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
)

var prose = strings.Repeat("The same sentence compresses well. ", 300)

const (
	isText      = "Content-Type: text/html"
	acceptsGzip = "Accept-Encoding: gzip"
)

// gzipIfAccepted is a step that negotiates a fresh response's encoding itself.
func gzipIfAccepted(body string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		addHeaders(w.Header(), []string{isFresh, isText, "Vary: Accept-Encoding"})
		accepted := strings.ToLower(r.Header.Get("Accept-Encoding"))
		if !strings.Contains(accepted, "gzip") || strings.HasSuffix(accepted, "gzip;q=0") {
			_, _ = io.WriteString(w, body)
			return
		}
		w.Header().Set("Content-Encoding", "gzip")
		zw := gzip.NewWriter(w)
		_, _ = io.WriteString(zw, body)
		zw.Close()
	}
}

// decoded checks the Content-Encoding and returns the response with one layer of it undone.
func (r *response) decoded(coding string) *response {
	r.t.Helper()
	r.whole().header("Content-Encoding", coding)
	var body io.Reader = strings.NewReader(r.text)
	switch coding {
	case "gzip":
		zr, err := gzip.NewReader(body)
		must(r.t, err)
		body = zr
	case "zstd":
		zr, err := zstd.NewReader(body)
		must(r.t, err)
		defer zr.Close()
		body = zr
	}
	text, err := io.ReadAll(body)
	must(r.t, err)
	plain := *r
	plain.text = string(text)
	return &plain
}

// readable checks that a client which accepts only that coding gets the text, encoded or not.
func (r *response) readable(coding, text string) {
	r.t.Helper()
	if r.field("Content-Encoding") == "" {
		coding = ""
	}
	r.decoded(coding).body(text)
}

// awaitCopy asks until the compressed copy has been made.
func (c client) awaitCopy(coding, target string, headers ...string) *response {
	c.t.Helper()
	var r *response
	eventually(c.t, "a "+coding+" copy of "+target, func() bool {
		r = c.get(target, append([]string{"Accept-Encoding: " + coding}, headers...)...)
		return r.field("Content-Encoding") == coding
	})
	return r.hit()
}

func TestEncodingsAroundTheCache(t *testing.T) {
	sites := `
		http://before.test:$PORT {
			encode gzip
			respcache
			reverse_proxy $ORIGIN
		}
		http://after.test:$PORT {
			route {
				respcache
				encode gzip
				reverse_proxy $ORIGIN
			}
		}` + "\n" + hostsWith(map[string]string{"inside": "encode gzip"})
	origins := map[string]http.HandlerFunc{"gzips": gzipIfAccepted(prose), "does not gzip": fresh(prose, isText)}
	onBothStores(t, config{sites: sites}, func(_ *testing.T, c *caddy, o *origin) {
		for _, place := range []string{"nowhere", "before", "after", "inside"} {
			for name, step := range origins {
				c.row("encode "+place+" and an origin that "+name, func(_ *testing.T, c *caddy, path string) {
					host := "Host: " + place + ".test"
					o.on("*", step)
					for range 2 {
						c.get(path+"/gzip-first", host, acceptsGzip).readable("gzip", prose)
						c.get(path+"/gzip-first", host).decoded("").body(prose)
						c.get(path+"/plain-first", host).decoded("").body(prose)
						c.get(path+"/plain-first", host, acceptsGzip).readable("gzip", prose)
					}
					c.get(path+"/gzip-first", host).hit()
					c.get(path+"/gzip-first", host, acceptsGzip).hit()
				})
			}
		}
	})
}

func TestEncode(t *testing.T) {
	cfg := config{cache: "encode zstd gzip", sites: "http://front.test:$PORT {\nencode gzip\nrespcache\nreverse_proxy $ORIGIN\n}"}
	const etag = `ETag: "1"`
	onBothStores(t, cfg, func(_ *testing.T, c *caddy, o *origin) {
		c.row("one fetch serves every encoding", func(t *testing.T, c *caddy, path string) {
			o.on(path, fresh(prose, isText))
			c.get(path, acceptsGzip).miss().decoded("").body(prose).header("Vary", "Accept-Encoding")
			for _, coding := range []string{"gzip", "zstd"} {
				r := c.awaitCopy(coding, path).header("Vary", "Accept-Encoding").header("Content-Type", "text/html")
				r.expect(len(r.text) < len(prose)/4, "a smaller body").decoded(coding).body(prose)
				c.do("HEAD", path, "Accept-Encoding: "+coding).hit().header("Content-Length", r.field("Content-Length"))
			}
			c.get(path, "Accept-Encoding: gzip, br, zstd").hit().decoded("zstd")
			c.get(path, "Accept-Encoding: gzip, zstd;q=0").hit().decoded("gzip")
			c.get(path, "Accept-Encoding: br").hit().decoded("").body(prose)
			c.get(path).hit().decoded("").body(prose).header("Vary", "Accept-Encoding")
			o.fetched(path, 1)
			eventually(t, "no plain body to be left", func() bool { return c.metric("store_entries") == 2 })
		})
		c.row("the origin's Vary is kept", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh(prose+"{n}", isText, "Vary: X-Lang"))
			c.awaitCopy("gzip", path, "X-Lang: en")
			c.awaitCopy("gzip", path, "X-Lang: fr").decoded("gzip").body(prose + "2")
			c.awaitCopy("gzip", path, "X-Lang: en").decoded("gzip").body(prose+"1").headerHas("Vary", "X-Lang").headerHas("Vary", "Accept-Encoding")
		})
		c.row("ETags and ranges", func(_ *testing.T, c *caddy, path string) {
			o.on(path, document(prose, etag))
			zipped := c.awaitCopy("gzip", path)
			tag := zipped.field("Etag")
			zipped.expect(tag != "" && tag != `"1"`, "an ETag that is not the plain body's")
			c.get(path).header("Etag", `"1"`)
			c.get(path, acceptsGzip, "If-None-Match: "+tag).hit().status(304).header("Etag", tag)
			c.get(path, "Range: bytes=4-7").hit().status(206).decoded("").body(prose[4:8])

			part := c.get(path, acceptsGzip, "Range: bytes=4-7").hit().status(206)
			if part.field("Content-Encoding") == "" {
				part.body(prose[4:8]).header("Etag", `"1"`)
			} else {
				part.body(zipped.text[4:8]).header("Etag", tag)
			}
			c.get(path, "Range: bytes=4-7", "If-Range: "+tag).status(200).body(prose)
		})
		for name, headers := range map[string][]string{"no-transform": {isText, "Cache-Control: no-transform"}, "an image": {"Content-Type: image/png"}} {
			c.row(name+" is left alone", func(_ *testing.T, c *caddy, path string) {
				o.on(path, fresh(prose, headers...))
				o.on(path+"-later", fresh(prose, isText))
				c.warm(path, acceptsGzip)
				c.awaitCopy("gzip", path+"-later")
				c.get(path, acceptsGzip).hit().decoded("").body(prose)
			})
		}
		c.inEachScope("a purge covers every encoding", func(_ *testing.T, c *caddy, path string, hard, _ func()) {
			o.on(path, fresh(prose+"{n}", isText, taggedByPath))
			c.awaitCopy("gzip", path)
			c.awaitCopy("zstd", path)
			hard()
			c.get(path, acceptsGzip).miss().readable("gzip", prose+"2")
			c.get(path, "Accept-Encoding: zstd").readable("zstd", prose+"2")
		})
		c.row("a refill covers every encoding", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh(prose+"{n}", isText, whileRevalidate))
			c.awaitCopy("gzip", path)
			c.purge(`{"url": "$SITE` + path + `", "soft": true}`)
			c.awaitHit(path).body(prose + "2")
			c.get(path, acceptsGzip).hit().readable("gzip", prose+"2")
			c.awaitCopy("gzip", path).decoded("gzip").body(prose + "2")
		})
		c.row("a 304 covers every encoding", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh(prose, isText, etag, "X-Version: 1"), notModified(etag, "X-Version: 2"))
			c.awaitCopy("gzip", path)
			c.purge(`{"url": "$SITE` + path + `", "soft": true}`)
			c.get(path, acceptsGzip).status(200).readable("gzip", prose)
			o.sent(path, "If-None-Match", `"1"`)
			c.awaitCopy("gzip", path).header("X-Version", "2").decoded("gzip").body(prose)
			o.fetched(path, 2)
		})
		c.row("Caddy's encode in front does no second pass", func(_ *testing.T, c *caddy, path string) {
			const host = "Host: front.test"
			o.on(path, fresh(prose, isText, etag))
			c.get(path, host, acceptsGzip).decoded("gzip").body(prose)
			c.awaitCopy("zstd", path, host).decoded("zstd").body(prose)
			c.get(path, host, "Accept-Encoding: gzip, zstd").decoded("zstd").body(prose)
			r := c.get(path, host, acceptsGzip).hit().decoded("gzip").body(prose).header("Vary", "Accept-Encoding")
			c.get(path, host, acceptsGzip, "If-None-Match: "+r.field("Etag")).hit().status(304)
		})
	})
}

func TestTheSitesEncodeIsUsedOnce(t *testing.T) {
	site := `
		encode {
			zstd
			gzip 9
			minimum_length 2000
			match header Content-Type application/x-custom*
		}
		respcache
		reverse_proxy $ORIGIN`
	sites := "http://some.test:$PORT {\nencode /other/* gzip\nrespcache\nreverse_proxy $ORIGIN\n}"
	const custom, etag = "Content-Type: application/x-custom", `ETag: "1"`
	onBothStores(t, config{site: site, sites: sites}, func(t *testing.T, c *caddy, o *origin) {
		held := func(path string) (size, held int64) {
			c.settle()
			for _, e := range c.listEntries() {
				if strings.HasSuffix(e.URL, path) {
					return e.Size, e.Held
				}
			}
			return 0, 0
		}
		o.on("/page", expired(prose, custom, etag), notModified(etag))
		miss := c.get("/page", acceptsGzip).miss().decoded("gzip").body(prose)
		if size, held := held("/page"); size != int64(len(prose)) || held > size/10 {
			t.Errorf("the store holds %d of %d bytes", held, size)
		}
		c.get("/page").miss().header("Content-Length", strconv.Itoa(len(prose))).body(prose) // a 304 keeps the body as it is
		if c.settle(); c.cfg.store == "disk" {
			c.restart()
		}
		c.get("/page", acceptsGzip).hit().header("Etag", miss.field("Etag")).header("Vary", "Accept-Encoding").decoded("gzip").body(prose)
		c.get("/page", acceptsGzip, "If-None-Match: "+miss.field("Etag")).hit().status(304)
		c.get("/page").hit().header("Etag", `"1"`).decoded("").body(prose)
		c.do("HEAD", "/page").hit().header("Content-Length", strconv.Itoa(len(prose)))
		c.get("/page", "Range: bytes=5000-5009").hit().status(206).body(prose[5000:5010])
		c.get("/page", "Accept-Encoding: gzip, zstd").hit().decoded("gzip")
		if n := c.metric("store_entries"); n != 1 {
			t.Errorf("%v bodies are stored before any client needs a second coding", n)
		}
		c.get("/page", "Accept-Encoding: zstd").hit().decoded("zstd").body(prose)
		eventually(t, "a zstd copy", func() bool { return c.metric("store_entries") == 2 })
		c.get("/page", "Accept-Encoding: zstd").hit().decoded("zstd").body(prose)

		o.on("/zstd", fresh(prose, custom))
		c.get("/zstd", "Accept-Encoding: gzip, zstd").miss()
		c.settle()
		c.get("/zstd", "Range: bytes=-7").hit().body(prose[len(prose)-7:])

		o.on("/short", fresh(prose[:2000], custom))
		o.on("/unmatched", fresh(prose, isText))
		o.on("/elsewhere", fresh(prose, isText))
		for path, host := range map[string]string{"/short": "a.test", "/unmatched": "a.test", "/elsewhere": "some.test"} {
			c.get(path, "Host: "+host, acceptsGzip).miss()
			if size, held := held(path); held != size || size == 0 {
				t.Errorf("%s: the store holds %d of %d bytes", path, held, size)
			}
			c.get(path, "Host: "+host, acceptsGzip).hit().decoded("")
		}
	})
}
