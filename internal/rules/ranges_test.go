package rules

import (
	"net/http"
	"slices"
	"strings"
	"testing"
)

func TestRanges(t *testing.T) {
	const huge = "99999999999999999999"
	for value, want := range map[string][]Range{
		"bytes=0-0":                           {{0, 1}},
		"Bytes=90-":                           {{90, 10}},
		"bytes=90-" + huge:                    {{90, 10}},
		"bytes=-10":                           {{90, 10}},
		"bytes=-" + huge:                      {{0, 100}},
		"bytes=50-59, ,0-9,100-":              {{50, 10}, {0, 10}},
		"bytes=" + strings.Repeat("1-1,", 16): slices.Repeat([]Range{{1, 1}}, 16),
		"bytes=" + strings.Repeat("1-1,", 17): nil,
		"bytes=0-,0-0":                        nil,
		"":                                    nil,
		"bytes=":                              nil,
		"bytes=-":                             nil,
		"bytes=5":                             nil,
		"bytes=5-4":                           nil,
		"bytes=0-x":                           nil,
		"bytes=+1-2":                          nil,
		"bytes=0-1,--1":                       nil,
		"lines=0-1":                           nil,
	} {
		if got, ok := Ranges(value, 100); !ok || !slices.Equal(got, want) {
			t.Errorf("%q: got %v %t, want %v", value, got, ok, want)
		}
	}
	for _, value := range []string{"bytes=100-", "bytes=-0", "bytes=100-200," + huge + "-"} {
		if got, ok := Ranges(value, 100); ok {
			t.Errorf("%q: got %v, want it unsatisfiable", value, got)
		}
	}
	if got, ok := Ranges("bytes=-5", 0); !ok || got != nil {
		t.Errorf("empty body: got %v %t", got, ok)
	}
}

func TestContentRange(t *testing.T) {
	for value, want := range map[string]int64{"bytes 0-4/10": 10, "bytes */7": 0, "bytes 5-4/10": 0, "bytes 0-10/10": 0, "bytes 0-4/*": 0, "bytes 0-4/-1": 0, "lines 0-4/10": 0, "": 0} {
		if _, got, ok := ContentRange(http.Header{"Content-Range": {value}}); got != want || ok != (want > 0) {
			t.Errorf("%q: got %d %t", value, got, ok)
		}
	}
}

func FuzzRanges(f *testing.F) {
	f.Add("bytes=0-4,-3,7-", int64(10))
	f.Add("bytes 0-4/10", int64(1<<63-1))
	f.Fuzz(func(t *testing.T, value string, size int64) {
		ranges, ok := Ranges(value, size)
		if len(ranges) > maxRanges || !ok && ranges != nil {
			t.Fatalf("got %v %t", ranges, ok)
		}
		left := size
		for _, r := range ranges {
			if left -= r.Length; r.Start < 0 || r.Length <= 0 || r.Length > size-r.Start || left < 0 {
				t.Fatalf("%v does not fit in %d bytes", ranges, size)
			}
		}
		if r, n, _ := ContentRange(http.Header{"Content-Range": {value}}); r.Start < 0 || r.Length > n-r.Start || RangeStart(value) < -1 {
			t.Errorf("length %d", n)
		}
	})
}
