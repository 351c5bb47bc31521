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
