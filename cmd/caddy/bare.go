//go:build bench

package main

import (
	"io"
	"net/http"
	"os"
	"strconv"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

func init() {
	caddy.RegisterModule(new(bare))
	httpcaddyfile.RegisterHandlerDirective("bare", func(h httpcaddyfile.Helper) (caddyhttp.MiddlewareHandler, error) {
		b := new(bare)
		if h.Next(); !h.AllArgs(&b.File) {
			return nil, h.ArgErr()
		}
		return b, nil
	})
	httpcaddyfile.RegisterDirectiveOrder("bare", httpcaddyfile.After, "respond")
}

// bare is the benchmark's yardstick: the least that a Caddy handler can do to
// send what a hit sends. It looks nothing up, and formats and copies no value.
type bare struct {
	File string `json:"file"`

	body   []byte
	length []string
	files  sync.Pool
}

// hitFields are those of a hit from the benchmark's origin, but for Content-Length.
var hitFields = []struct {
	name   string
	values []string
}{
	{"Accept-Ranges", []string{"bytes"}},
	{"Age", []string{"1"}},
	{"Cache-Control", []string{"public, max-age=3600"}},
	{"Cache-Status", []string{"respcache; hit; ttl=3599"}},
	{"Content-Type", []string{"text/html"}},
	{"Date", []string{"Sat, 01 Jan 2000 00:00:00 GMT"}},
	{"Etag", []string{`"69460000-400"`}},
	{"Last-Modified", []string{"Sat, 01 Jan 2000 00:00:00 GMT"}},
	{"Server", []string{"nginx/1.22.1"}},
	{"Via", []string{"1.1 Caddy"}},
	{"X-Cache", []string{"HIT"}},
}

func (*bare) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.bare", New: func() caddy.Module { return new(bare) }}
}

func (b *bare) Provision(caddy.Context) (err error) {
	b.body, err = os.ReadFile(b.File)
	b.length = []string{strconv.Itoa(len(b.body))}
	return err
}

func (b *bare) ServeHTTP(w http.ResponseWriter, _ *http.Request, _ caddyhttp.Handler) error {
	h := w.Header()
	for _, f := range hitFields {
		h[f.name] = f.values
	}
	h["Content-Length"] = b.length
	w.WriteHeader(http.StatusOK)
	if to, ok := w.(io.ReaderFrom); ok && len(b.body) >= caddyhttp.DefaultMaxWriteChunk {
		return b.sendFile(to)
	}
	_, err := w.Write(b.body)
	return err
}

func (b *bare) sendFile(to io.ReaderFrom) (err error) {
	f, ok := b.files.Get().(*os.File)
	if !ok {
		if f, err = os.Open(b.File); err != nil {
			return err
		}
	}
	defer b.files.Put(f) // the collector closes those that the pool drops
	if _, err = f.Seek(0, io.SeekStart); err == nil {
		_, err = to.ReadFrom(f)
	}
	return err
}
