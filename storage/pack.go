package storage

import (
	"runtime"
	"unsafe"
)

// pack returns a copy of meta in one heap object, and its cost. The original's
// strings are slices of request buffers, which they would keep alive uncounted.
//
// The object is allocated as plain words, so the collector never looks inside
// it; following those pointers would be most of what a full store costs it.
// That is sound only while every pointer in the copy leads into the same
// object, so the copy must never be written to.
func pack(meta *Meta) (*Meta, int64) {
	var size measure
	for _, s := range meta.strings() {
		size.string(*s)
	}
	for _, list := range meta.lists() {
		size.list(*list)
	}
	for i := range meta.Header {
		size.string(meta.Header[i].Name)
		size.list(meta.Header[i].Values)
	}

	const word = 8
	fieldsAt := int(unsafe.Sizeof(Meta{}))
	listsAt := fieldsAt + len(meta.Header)*int(unsafe.Sizeof(Field{}))
	textAt := listsAt + size.listed*int(unsafe.Sizeof(""))
	block := make([]uint64, (textAt+size.bytes+word-1)/word)
	p := packer{lists: view[string](block, listsAt, size.listed), text: view[byte](block, textAt, size.bytes)}

	m := &view[Meta](block, 0, 1)[0]
	meta.copyTo(m)
	for _, s := range m.strings() {
		*s = p.string(*s)
	}
	for _, list := range m.lists() {
		*list = p.list(*list)
	}
	m.Header = view[Field](block, fieldsAt, len(meta.Header))
	for i, f := range meta.Header {
		m.Header[i] = Field{Name: p.string(f.Name), Values: p.list(f.Values), Op: f.Op}
	}
	runtime.KeepAlive(meta) // m pointed to its strings until they were replaced
	return m, heapCost(int64(len(block)) * word)
}

// strings and lists name every field that holds a pointer, but for Header.
func (m *Meta) strings() [6]*string {
	return [...]*string{&m.Host, &m.Path, &m.Query, &m.ForwardedHost, &m.Coding, &m.ETag}
}

func (m *Meta) lists() [3]*[]string { return [...]*[]string{&m.Vary, &m.Tags, &m.Groups} }

// view returns n values that start at a byte offset in block.
func view[T any](block []uint64, offset, n int) []T {
	if n == 0 {
		return nil
	}
	return unsafe.Slice((*T)(unsafe.Add(unsafe.Pointer(&block[0]), offset)), n)
}

// measure adds up the room that a packer needs.
type measure struct{ bytes, listed int }

func (m *measure) string(s string) { m.bytes += len(s) }

func (m *measure) list(list []string) {
	m.listed += len(list)
	for _, s := range list {
		m.string(s)
	}
}

// packer copies strings and lists into the room that is left. It never appends,
// so a wrong measure is a panic and not a pointer out of the block.
type packer struct {
	text  []byte
	lists []string
}

func (p *packer) string(s string) string {
	if s == "" {
		return ""
	}
	packed := p.text[:len(s)]
	p.text = p.text[copy(packed, s):]
	return unsafe.String(&packed[0], len(packed))
}

func (p *packer) list(list []string) []string {
	if len(list) == 0 {
		return nil
	}
	packed := p.lists[:len(list):len(list)]
	p.lists = p.lists[len(list):]
	for i, s := range list {
		packed[i] = p.string(s)
	}
	return packed
}
