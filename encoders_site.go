package respcache

import (
	"cmp"
	"errors"
	"io"
	"iter"
	"net/http"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/encode"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/internal/rules"
)

// useSiteEncode has the cache compress once what the site's encode handler
// would compress on every hit.
func useSiteEncode(opts *cache.Options, site *encode.Encode) {
	// Caddy keeps a handler's encoders and their settings to itself, so a copy of
	// the handler that compresses everything stands in for them.
	everything := *site
	everything.Matcher, everything.MinLength = new(caddyhttp.ResponseMatcher), 1
	for _, name := range site.Prefer {
		if rules.CodingOf(name)&^rules.Identity != 0 {
			opts.Encoders = append(opts.Encoders, cache.Encoder{Name: name, New: func(w io.Writer) io.WriteCloser {
				return newHandlerEncoder(&everything, name, w)
			}})
		}
	}
	opts.MinCompressSize, opts.Compressible = int64(max(site.MinLength, 1))+1, site.Matcher.Match
}

// handlerEncoder is an encode handler that is paused in the middle of a
// response, so that what is written to it comes out compressed.
type handlerEncoder struct {
	io.Writer
	out  *codedOutput
	stop func()
}

func newHandlerEncoder(handler *encode.Encode, coding string, to io.Writer) *handlerEncoder {
	// The length is only there to pass the handler's minimum.
	out := &codedOutput{to: to, header: http.Header{"Content-Length": {"2"}}}
	r := &http.Request{Method: http.MethodGet, Header: http.Header{"Accept-Encoding": {coding}}}
	next, stop := iter.Pull(func(yield func(http.ResponseWriter) bool) {
		_ = handler.ServeHTTP(out, r, caddyhttp.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) error {
			yield(w)
			return nil
		}))
	})
	w, _ := next()
	return &handlerEncoder{w, out, stop}
}

func (e *handlerEncoder) Close() error {
	e.stop()
	if e.out.header.Get("Content-Encoding") == "" {
		return errors.New("the encode handler did not compress; give respcache an encode option of its own")
	}
	return e.out.err
}

// codedOutput takes the handler's response. It keeps the first error, since the
// handler drops that of its last write.
type codedOutput struct {
	to     io.Writer
	header http.Header
	err    error
}

func (o *codedOutput) Header() http.Header { return o.header }
func (*codedOutput) WriteHeader(int)       {}

func (o *codedOutput) Write(p []byte) (int, error) {
	n, err := o.to.Write(p)
	o.err = cmp.Or(o.err, err)
	return n, err
}
