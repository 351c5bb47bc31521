package cache

import (
	"maps"
	"net/http"
	"slices"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

// Handlers in front of the cache set their headers anew for each request, so an
// entry keeps only how the handlers behind it changed them.

// changes returns what turns front into h, without the fields in omit and those
// that are never stored.
func changes(front, h http.Header, omit []string) []storage.Field {
	fields := make([]storage.Field, 0, len(h))
	backing := make([]string, 0, len(h))
	connection, kept := h["Connection"], 0
	for name, values := range h {
		before, was := front[name]
		if was {
			kept++
		}
		if was && slices.Equal(before, values) || ownField(name) || rules.Unstored(connection, name) || slices.Contains(omit, name) {
			continue
		}
		field := storage.Field{Name: name, Op: storage.Set}
		if len(values) > len(before) && slices.Equal(before, values[:len(before)]) && (was || !singleField(name)) {
			field.Op, values = storage.Add, values[len(before):]
		}
		backing, field.Values = carve(backing, values...)
		fields = append(fields, field)
	}
	if kept == len(front) {
		return fields
	}
	for name := range front {
		if _, ok := h[name]; !ok {
			fields = append(fields, storage.Field{Name: name, Op: storage.Remove})
		}
	}
	return fields
}

// ownField reports whether the cache writes that field itself for each response.
func ownField(name string) bool {
	return name == "Age" || name == "Content-Length" || name == "X-Cache"
}

// singleField reports whether a second value would corrupt the field, should a
// handler in front set it for some requests only.
func singleField(name string) bool {
	switch name {
	case "Content-Type", "Content-Encoding", "Date", "Etag", "Expires", "Last-Modified", "Location":
		return true
	}
	return false
}

// apply makes the changes in h. The values are copied into backing, because
// handlers in front may rewrite them in place.
func apply(h http.Header, fields []storage.Field, backing []string) []string {
	// In front of the cache Caddy mostly sets Server alone, which spares a look-up for each field.
	_, server := h["Server"]
	bare := len(h) == 0 || len(h) == 1 && server
	for i := range fields {
		f := &fields[i]
		switch {
		case f.Op == storage.Remove:
			delete(h, f.Name)
		case f.Op == storage.Add && (!bare || f.Name == "Server") && len(h[f.Name]) > 0:
			h[f.Name] = slices.Concat(h[f.Name], f.Values)
		default:
			backing, h[f.Name] = carve(backing, f.Values...)
		}
	}
	return backing
}

// carve copies values to the end of backing, so that many slices cost one allocation.
func carve(backing []string, values ...string) (rest, carved []string) {
	if len(values) == 0 {
		return backing, nil
	}
	start := len(backing)
	backing = append(backing, values...)
	return backing, slices.Clip(backing[start:])
}

func replaceHeader(dst, src http.Header) {
	clear(dst)
	maps.Copy(dst, src)
}

func fieldValue(fields []storage.Field, name string) string {
	for i := range fields {
		if f := &fields[i]; f.Name == name && len(f.Values) > 0 {
			return f.Values[0]
		}
	}
	return ""
}

func fieldsSize(fields []storage.Field) (n int) {
	for i := range fields {
		for _, value := range fields[i].Values {
			n += len(fields[i].Name) + len(value)
		}
	}
	return n
}

// freshened returns the response header that a stored entry has after an update.
func freshened(front http.Header, stored []storage.Field, response http.Header) http.Header {
	// Both are reduced to the origin's own fields first, so that those set in
	// front of the cache neither replace stored ones nor get stored.
	changed := changes(front, response, nil)
	old, update := make(http.Header, len(stored)), make(http.Header, len(changed))
	apply(old, stored, nil)
	apply(update, changed, nil)
	delete(old, "Date") // the update's, or else its time of arrival, replaces it
	rules.Freshen(old, update)

	ops := make(map[string]storage.Op, len(old))
	for _, fields := range [][]storage.Field{changed, stored} {
		for _, f := range fields {
			if f.Op != storage.Remove {
				ops[f.Name] = f.Op
			}
		}
	}
	h := front.Clone()
	for _, f := range stored {
		if f.Op == storage.Remove {
			delete(h, f.Name)
		}
	}
	for name, values := range old {
		apply(h, []storage.Field{{Name: name, Values: values, Op: ops[name]}}, nil)
	}
	if age, ok := response["Age"]; ok {
		h["Age"] = age
	}
	return h
}
