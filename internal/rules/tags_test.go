package rules

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
)

func TestTags(t *testing.T) {
	for fields, want := range map[string][]string{
		"X-Other: a": nil,
		"Cache-Tag: B,a\t/items/1\nCache-Tag: ,b\nxkey: É":     {"/items/1", "a", "b", "é"},
		`Cache-Groups: "A b";x=1, "c,d"`:                       {"a b", "c,d"},
		`Cache-Groups: "a", b`:                                 {"a", "b"},
		"Cache-Tags: a\nSurrogate-Key: b\nX-Cache-Tags: c":     {"a", "b", "c"},
		"X-Magento-Tags: a\nPurge-Cache-Tags: config:system.b": {"a", "config:system.b"},
	} {
		if got, ok := Tags(header(fields), DefaultTagHeaders); !ok || !slices.Equal(got, want) {
			t.Errorf("%q: got %q %t, want %q", fields, got, ok, want)
		}
	}
}

func TestTagLimits(t *testing.T) {
	var many strings.Builder
	for i := range maxTags {
		fmt.Fprint(&many, i, " ")
	}
	for _, full := range []string{many.String(), strings.Repeat("a", maxTagBytes)} {
		if _, ok := Tags(http.Header{"Xkey": {full, full, full}}, DefaultTagHeaders); !ok {
			t.Error("refused at the limit")
		}
		if tags, ok := Tags(http.Header{"Xkey": {full, "z"}}, DefaultTagHeaders); ok || tags != nil {
			t.Error("accepted past the limit")
		}
	}
}

func TestGroups(t *testing.T) {
	for value, want := range map[string][]string{`"b", "A";x, "b", 1, ("c")`: {"A", "b"}, `"a`: nil, ``: nil} {
		if got := Groups(http.Header{"Cache-Groups": {value}}, "Cache-Groups"); !slices.Equal(got, want) {
			t.Errorf("%q: got %q, want %q", value, got, want)
		}
	}
}

func FuzzTags(f *testing.F) {
	f.Add("a, B c", `"a";b=:AA==:, (1 ?0), @1, %"x"`)
	f.Fuzz(func(t *testing.T, plain, groups string) {
		h := http.Header{"Cache-Tag": {plain + ",Last"}, "Cache-Groups": {groups}}
		tags, ok := Tags(h, DefaultTagHeaders)
		if ok && (!slices.Contains(tags, "last") || slices.Contains(tags, "")) {
			t.Errorf("got %q", tags)
		}
		if slices.Contains(Groups(h, "Cache-Groups"), "") {
			t.Error("an empty group")
		}
	})
}
