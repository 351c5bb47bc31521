package esi

import (
	"bytes"
	"encoding/binary"
	"errors"
	"sync"

	"github.com/klauspost/compress/flate"

	"github.com/respcache/respcache/internal/decode"
)

// A stored body is compiled once, and the cache keeps the result beside it. A
// hit then neither parses nor compresses. docs/internals/esi.md has the format.

// The forms that a body is compiled to. A change to the format needs new names.
const (
	formParsed = "esi/1"
	formText   = "esi-text/1"
)

const kindText, kindInclude = 't', 'i'

var errCompiled = errors.New("a compiled page is damaged")

// compile returns a body in a form. coding is its Content-Encoding.
func compile(form, coding string, body []byte) ([]byte, error) {
	body, err := decoded(body, coding, maxFragment)
	if err != nil {
		return nil, err
	}
	nodes := []node{{text: body}}
	if form == formParsed {
		nodes, _ = parseAll(body) // its faults were reported when it was fetched
	}
	var out, text []byte
	var deflated bytes.Buffer
	zip := compressors.Get().(*flate.Writer)
	defer compressors.Put(zip)
	for i, n := range nodes {
		if inc := n.include; inc != nil {
			out = appendFields(append(out, kindInclude), []byte(inc.src), []byte(inc.alt), []byte(inc.onError))
			continue
		}
		if text = append(text, n.text...); i+1 == len(nodes) || nodes[i+1].include != nil {
			deflated.Reset()
			zip.Reset(&deflated)
			_, _ = zip.Write(text) // a bytes.Buffer takes everything
			_ = zip.Flush()
			out, text = appendFields(append(out, kindText), text, deflated.Bytes()), text[:0]
		}
	}
	return out, nil
}

var compressors = sync.Pool{New: func() any {
	w, _ := flate.NewWriter(nil, 7) // the level is valid
	return w
}}

func appendFields(b []byte, fields ...[]byte) []byte {
	for _, field := range fields {
		b = append(binary.AppendUvarint(b, uint64(len(field))), field...)
	}
	return b
}

// load returns the nodes of a compiled body, which they refer to.
func load(compiled []byte) (nodes []node, err error) {
	field := func() []byte {
		length, n := binary.Uvarint(compiled)
		if n <= 0 || length > uint64(len(compiled)-n) {
			compiled, err = nil, errCompiled
			return nil
		}
		value := compiled[n : n+int(length)]
		compiled = compiled[n+int(length):]
		return value
	}
	for len(compiled) > 0 {
		kind := compiled[0]
		switch compiled = compiled[1:]; kind {
		case kindText:
			nodes = append(nodes, node{text: field(), deflated: field()})
		case kindInclude:
			nodes = append(nodes, node{include: &include{string(field()), string(field()), string(field())}})
		default:
			return nil, errCompiled
		}
	}
	return nodes, err
}

// decoded undoes a Content-Encoding, unless the result is longer than limit.
func decoded(body []byte, coding string, limit int) ([]byte, error) {
	if coding == "" {
		return body, nil
	}
	out := limitedBuffer{limit: limit}
	err := decode.All(&out, bytes.NewReader(body), coding)
	return out.data, err
}

var errTooLarge = errors.New("it is too large; see the limits in docs/esi.md")

type limitedBuffer struct {
	data  []byte
	limit int
}

func (b *limitedBuffer) Write(p []byte) (int, error) {
	if len(b.data)+len(p) > b.limit {
		return 0, errTooLarge
	}
	b.data = append(b.data, p...)
	return len(p), nil
}

// Sources returns the targets that a page includes, given its own. Those on other hosts are left out.
func Sources(body []byte, coding, host, target string) (targets []string) {
	body, _ = decoded(body, coding, maxFragment)
	nodes, _ := parseAll(body)
	for _, n := range nodes {
		if n.include != nil {
			if resolved, err := resolve(n.include.src, target, host); err == nil {
				targets = append(targets, resolved)
			}
		}
	}
	return targets
}
