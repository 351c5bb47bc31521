package storage

import (
	"strings"
	"unsafe"
)

// pack returns a copy of meta whose text is all in one string, and its cost. The
// original's strings are slices of request buffers, which they would keep alive uncounted.
func pack(meta *Meta) (*Meta, int64) {
	m := meta.Clone()
	m.Header = append(make([]Field, 0, len(meta.Header)), meta.Header...)
	listed, size := 0, 0
	m.eachList(func(list *[]string) { listed += len(*list) })
	lists := make([]string, 0, listed)
	m.eachList(func(list *[]string) {
		start := len(lists)
		if lists = append(lists, *list...); start == len(lists) {
			*list = nil
		} else {
			*list = lists[start:len(lists):len(lists)]
		}
	})

	m.eachString(func(s *string) { size += len(*s) })
	var text strings.Builder
	text.Grow(size) // so that it never moves
	m.eachString(func(s *string) {
		start := text.Len()
		text.WriteString(*s)
		*s = text.String()[start:]
	})
	if len(m.Header) == 0 {
		m.Header = nil
	}
	return m, heapCost(int64(size)) + scannedCost(1, unsafe.Sizeof(Meta{})) +
		scannedCost(listed, unsafe.Sizeof("")) + scannedCost(len(m.Header), unsafe.Sizeof(Field{}))
}

// scannedCost is heapCost for n values with pointers, which have a header above 512 bytes.
func scannedCost(n int, each uintptr) int64 {
	size := int64(n) * int64(each)
	if size > 512 {
		size += 8
	}
	return heapCost(size)
}

func (m *Meta) eachList(visit func(*[]string)) {
	visit(&m.Vary)
	visit(&m.Tags)
	visit(&m.Groups)
	for i := range m.Header {
		visit(&m.Header[i].Values)
	}
}

func (m *Meta) eachString(visit func(*string)) {
	for _, s := range [...]*string{&m.Host, &m.Path, &m.Query, &m.ForwardedHost, &m.Coding, &m.ETag} {
		visit(s)
	}
	for i := range m.Header {
		visit(&m.Header[i].Name)
	}
	m.eachList(func(list *[]string) {
		for i := range *list {
			visit(&(*list)[i])
		}
	})
}
