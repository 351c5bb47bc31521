package storage

import (
	"reflect"
	"runtime"
	"strings"
	"testing"
	"unsafe"
)

// The collector does not see a packed Meta's pointers, so one that led out of
// its object would dangle.
func TestAPackedMetaPointsOnlyIntoItself(t *testing.T) {
	empty := &Meta{Host: strings.Repeat("h", 9)[:0], Tags: make([]string, 0, 4), Header: []Field{{Values: []string{}}}}
	huge := fullMeta()
	huge.Header[0].Values[1] = strings.Repeat("v", 100_000)
	for _, meta := range []*Meta{fullMeta(), empty, {Header: make([]Field, 0, 1)}, huge} {
		packed, cost := pack(meta)
		start := uintptr(unsafe.Pointer(packed))
		var visit func(v reflect.Value)
		visit = func(v reflect.Value) {
			switch kind := v.Kind(); {
			case kind == reflect.String, kind == reflect.Slice:
				size := uintptr(v.Len())
				if kind == reflect.Slice {
					size = uintptr(v.Cap()) * v.Type().Elem().Size()
					for _, element := range v.Seq2() {
						visit(element)
					}
				}
				if at := v.Pointer(); at != 0 && (at < start || at+size > start+uintptr(cost)) {
					t.Errorf("%#v lies outside the packed object", v)
				}
			case kind == reflect.Struct:
				for _, field := range v.Fields() {
					visit(field)
				}
			case kind == reflect.Array:
				for _, element := range v.Seq2() {
					visit(element)
				}
			case kind > reflect.Complex128:
				t.Errorf("pack can't hold a %s", v.Type())
			}
		}
		visit(reflect.ValueOf(packed).Elem())
	}
}

func TestAPieceOfAPackedMetaKeepsItAlive(t *testing.T) {
	packed, _ := pack(fullMeta())
	header := packed.Header
	for range 3 {
		runtime.GC()
		for range 1000 { // these would take its place
			other := fullMeta()
			other.Header[0].Name = "Junk"
			pack(other)
		}
	}
	if !reflect.DeepEqual(header, fullMeta().Header) {
		t.Errorf("the header became %q", header)
	}
}
