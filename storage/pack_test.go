package storage

import (
	"reflect"
	"runtime"
	"strings"
	"testing"
)

// addresses notes where each string and slice of a value lies.
func addresses(v reflect.Value, found map[uintptr]bool) {
	switch kind := v.Kind(); {
	case kind == reflect.Struct:
		for _, field := range v.Fields() {
			addresses(field, found)
		}
	case kind != reflect.String && kind != reflect.Slice || v.Len() == 0:
	case kind == reflect.Slice:
		for _, element := range v.Seq2() {
			addresses(element, found)
		}
		fallthrough
	default:
		found[v.Pointer()] = true
	}
}

// Whatever a packed Meta shared with the original would be kept alive uncounted.
func TestAPackedMetaSharesNothing(t *testing.T) {
	meta := fullMeta()
	packed, _ := pack(meta)
	before, after := map[uintptr]bool{}, map[uintptr]bool{}
	addresses(reflect.ValueOf(meta).Elem(), before)
	addresses(reflect.ValueOf(packed).Elem(), after)
	for at := range after {
		if before[at] {
			t.Errorf("the copy points into the original, at %#x", at)
		}
	}
	if !reflect.DeepEqual(meta, fullMeta()) || len(after) == 0 {
		t.Errorf("the original became %+v", meta)
	}
}

func TestWritingToAStoredMetaCorruptsNothing(t *testing.T) {
	packed, _ := pack(fullMeta())
	packed.Path, packed.Header[0].Values[0] = strings.Repeat("p", 40), strings.Repeat("v", 40)
	packed.Vary = append(packed.Vary, "More")
	for range 3 {
		runtime.GC()
		for range 1000 { // these would take the place of anything that was freed
			runtime.KeepAlive(strings.Repeat("x", 40))
		}
	}
	if packed.Path != strings.Repeat("p", 40) || packed.Header[0].Values[0] != strings.Repeat("v", 40) || !reflect.DeepEqual(packed.Tags, fullMeta().Tags) {
		t.Errorf("it became %+v", packed)
	}
}

func TestAPackedMetaCostsWhatItTakes(t *testing.T) {
	// 64 and 128 strings fill a size class, so the allocator's header moves them to the next.
	for _, values := range []int{0, 1, 12, 64, 128, 3000} {
		meta := &Meta{Host: "example.com", Path: "/a/page/of/the/site"}
		for range values {
			meta.Header = append(meta.Header, Field{Name: "Link", Values: []string{"</style.css>"}})
		}
		_, cost := pack(meta)
		copies := make([]*Meta, (4<<20)/cost)
		before := liveHeap()
		for i := range copies {
			copies[i], _ = pack(meta)
		}
		heap, counted := liveHeap()-before, cost*int64(len(copies))
		if heap > counted*102/100 || heap < counted*95/100 {
			t.Errorf("%d headers: %d bytes of heap were counted as %d", values, heap, counted)
		}
		runtime.KeepAlive(copies)
		runtime.KeepAlive(meta)
	}
}
