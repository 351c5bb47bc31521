package respcache

import (
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/encode"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/internal/rules"
)

const encoderNamespace = "http.encoders"

func loadEncoders(ctx caddy.Context, o *Options) ([]cache.Encoder, error) {
	loaded, err := ctx.LoadModule(o, "EncodeRaw")
	if err != nil {
		return nil, err
	}
	modules, _ := loaded.([]any)
	encoders := []cache.Encoder{} // an empty list is not nil, and so turns off the site's encode too
	for _, module := range modules {
		encoding, ok := module.(encode.Encoding)
		if !ok {
			return nil, fmt.Errorf("%s is not an encoder; use gzip or zstd", caddy.GetModuleID(module))
		}
		name := encoding.AcceptEncoding()
		if coding := rules.CodingOf(name); coding == 0 || coding == rules.Identity {
			return nil, fmt.Errorf("the cache does not know the coding %q; use one for gzip, zstd, br or deflate", name)
		}
		if slices.ContainsFunc(encoders, func(e cache.Encoder) bool { return e.Name == name }) {
			return nil, fmt.Errorf("%s is listed twice; list each format once", name)
		}
		encoders = append(encoders, pooledEncoder(encoding))
	}
	return encoders, nil
}

// pooledEncoder reuses writers, which hold up to megabytes of tables each.
func pooledEncoder(encoding encode.Encoding) cache.Encoder {
	pool := new(sync.Pool)
	return cache.Encoder{
		Name: encoding.AcceptEncoding(),
		New: func(w io.Writer) io.WriteCloser {
			encoder, ok := pool.Get().(encode.Encoder)
			if !ok {
				encoder = encoding.NewEncoder()
			}
			encoder.Reset(w)
			return &pooledWriter{encoder, pool}
		},
	}
}

// pooledWriter gives its encoder back on Close, and can't touch it afterwards.
type pooledWriter struct {
	encoder encode.Encoder
	pool    *sync.Pool
}

func (l *pooledWriter) Write(p []byte) (int, error) {
	if l.encoder == nil {
		return 0, io.ErrClosedPipe
	}
	return l.encoder.Write(p)
}

func (l *pooledWriter) Close() error {
	encoder := l.encoder
	if encoder == nil {
		return nil
	}
	l.encoder = nil
	err := encoder.Close()
	encoder.Reset(io.Discard)
	l.pool.Put(encoder)
	return err
}

func (p optionParser) parseFormats(formats []string) error {
	for i, format := range formats {
		if err := oneOf(moduleNames(encoderNamespace)...)(format); err != nil {
			return fmt.Errorf("%w; other formats need their Caddy plugin", err)
		}
		if slices.Contains(formats[:i], format) {
			return fmt.Errorf("%s is listed twice; list each format once", format)
		}
		p.EncodeRaw = append(p.EncodeRaw, caddyconfig.JSONModuleObject(struct{}{}, "format", format, nil))
	}
	return nil
}
