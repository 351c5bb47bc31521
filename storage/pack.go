package storage

import (
	"strings"
	"unsafe"
)

// heapCost is at least what Go's allocator spends on an object of n bytes. Its
// size classes waste up to a fifth; larger objects take whole pages.
func heapCost(n int64) int64 {
	const page, largest = 8 << 10, 32 << 10
	if n > largest {
		return (n + page - 1) &^ (page - 1)
	}
	return (n + n/5 + 15) &^ 15
}

// pack returns a copy of meta in four heap objects, and their cost. The
// original's strings are slices of request buffers, which they would keep alive
// uncounted, and each is one more object for the collector to mark.
func pack(meta *Meta) (*Meta, int64) {
	m := meta.Clone()
	singles := [...]*string{&m.Host, &m.Path, &m.Query, &m.ForwardedHost, &m.Coding, &m.ETag}
	lists := [...]*[]string{&m.Vary, &m.Tags, &m.Groups}

	var bytes, count int
	measure := func(list []string) {
		count += len(list)
		for _, s := range list {
			bytes += len(s)
		}
	}
	for _, s := range singles {
		bytes += len(*s)
	}
	for _, list := range lists {
		measure(*list)
	}
	for _, f := range m.Header {
		bytes += len(f.Name)
		measure(f.Values)
	}

	p := packer{lists: make([]string, 0, count)}
	p.text.Grow(bytes)
	m.Header = nil
	if len(meta.Header) > 0 {
		m.Header = make([]Field, len(meta.Header))
	}
	for i, f := range meta.Header {
		m.Header[i] = Field{Name: p.string(f.Name), Values: p.list(f.Values), Op: f.Op}
	}
	for _, s := range singles {
		*s = p.string(*s)
	}
	for _, list := range lists {
		*list = p.list(*list)
	}
	return m, heapCost(int64(unsafe.Sizeof(*m))) + heapCost(int64(bytes)) +
		heapCost(int64(count)*int64(unsafe.Sizeof(""))) +
		heapCost(int64(len(m.Header))*int64(unsafe.Sizeof(Field{})))
}

// packer copies strings and lists into buffers that have room for them all.
type packer struct {
	text  strings.Builder
	lists []string
}

func (p *packer) string(s string) string {
	if s == "" {
		return ""
	}
	start := p.text.Len()
	p.text.WriteString(s)
	return p.text.String()[start:]
}

func (p *packer) list(list []string) []string {
	if len(list) == 0 {
		return nil
	}
	start := len(p.lists)
	for _, s := range list {
		p.lists = append(p.lists, p.string(s))
	}
	return p.lists[start:len(p.lists):len(p.lists)]
}
