package cli

import (
	"regexp"
	"testing"

	"github.com/respcache/respcache/cache"
)

func TestExplanationShowsFragmentsAndSlices(t *testing.T) {
	text := formatExplanation(cache.Explanation{
		Entries:   []cache.Entry{{State: "fresh", Status: 200, Size: 8 << 20, Held: 2 << 20, Sliced: true}},
		Fragments: []cache.Fragment{{URL: "example.com/cart", State: "not cached", Reason: "private"}},
	})
	for _, want := range []string{`example.com/cart +not cached +private`, `Slices held +2(\.0)? MiB of 8(\.0)? MiB`} {
		if !regexp.MustCompile(want).MatchString(text) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
}
