// Package decode undoes the content codings that an entry's only body may be kept in.
package decode

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/respcache/respcache/internal/spool"
)

// decoder is what the readers of both codings have in common.
type decoder interface {
	io.Reader
	Reset(io.Reader) error
}

var decoders = map[string]*sync.Pool{
	"gzip": {New: func() any { return new(gzip.Reader) }},
	"zstd": {New: func() any {
		// With one goroutine it starts none of its own, so it needs no Close.
		d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxWindow(8<<20))
		return d
	}},
}

// Knows reports whether Copy can undo a coding.
func Knows(coding string) bool { return decoders[coding] != nil }

// Copy writes n bytes of the decoded content, from offset off, to w.
func Copy(w io.Writer, coded io.Reader, coding string, off, n int64) error {
	return read(coded, coding, func(content io.Reader) error {
		if _, err := io.CopyN(io.Discard, content, off); err != nil {
			return err
		}
		if sent, err := spool.Copy(w, io.LimitReader(content, n)); err != nil || sent < n {
			return errors.Join(err, io.ErrUnexpectedEOF)
		}
		return nil
	})
}

// All writes the decoded content to w.
func All(w io.Writer, coded io.Reader, coding string) error {
	return read(coded, strings.ToLower(coding), func(content io.Reader) error {
		_, err := spool.Copy(w, content)
		return err
	})
}

func read(coded io.Reader, coding string, use func(content io.Reader) error) error {
	if !Knows(coding) {
		return fmt.Errorf("the coding %.20q can't be read; have the origin use gzip, zstd or none", coding)
	}
	d := decoders[coding].Get().(decoder)
	if err := d.Reset(coded); err != nil {
		return err
	}
	if err := use(d); err != nil {
		return err
	}
	_ = d.Reset(nothing{}) // so that the pool does not keep the body alive
	decoders[coding].Put(d)
	return nil
}

type nothing struct{}

func (nothing) Read([]byte) (int, error) { return 0, io.EOF }
