package storage

import (
	"slices"
	"strings"
	"sync"
	"unsafe"
)

// The allocator rounds objects up to size classes, and those over largestClass to pages.
const (
	largestClass = 32 << 10
	heapPage     = 8 << 10
)

// sizeClasses are learnt from the allocator, which shows them as spare capacity.
var sizeClasses = sync.OnceValue(func() (classes []int64) {
	for size := 0; size < largestClass; {
		size = cap(slices.Grow([]byte(nil), max(size+1, 64)))
		classes = append(classes, int64(size))
	}
	return classes
})

// heapCost is what the allocator spends on n bytes that hold no pointers.
func heapCost(n int64) int64 {
	switch {
	case n <= 64:
		return (n + 15) &^ 15
	case n > largestClass:
		return (n + heapPage - 1) &^ (heapPage - 1)
	}
	i, _ := slices.BinarySearch(sizeClasses(), n)
	return sizeClasses()[i]
}

// objectCost is what the allocator spends on n values of a type with pointers.
func objectCost[T any](n int) int64 {
	var value T
	size := int64(n) * int64(unsafe.Sizeof(value))
	if size > 512 {
		size += 8 // a header that tells the collector its type
	}
	return heapCost(size)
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
	return m, objectCost[Meta](1) + heapCost(int64(bytes)) + objectCost[string](count) + objectCost[Field](len(m.Header))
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
