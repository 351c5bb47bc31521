package advice

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

var start = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func store(t *Table, path string, kind Kind, name string, values int) {
	for i := range values {
		inputs := []Input{{kind, name, fmt.Sprint("value", i)}, {Cookie, "same", "1"}}
		t.Observe(Fetch{Host: "a.test", Path: path, Effect: Splits, Inputs: slices.Values(inputs), Size: 1}, start)
	}
}

func TestCures(t *testing.T) {
	cures := map[Input]string{
		{Kind: Cookie, Name: "_ga_X1"}:        "ignore_tracking",
		{Kind: Cookie, Name: "_uetsid"}:       "ignore_tracking",
		{Kind: Parameter, Name: "utm_source"}: "ignore_tracking",
		{Kind: Cookie, Name: "utm_source"}:    "ignore_cookie utm_source",
		{Kind: Parameter, Name: "ref"}:        "ignore_query ref",
		{Kind: Parameter, Name: "id"}:         "",
		{Kind: Parameter, Name: "token"}:      "bypass query token=*",
		{Kind: Field, Name: "User-Agent"}:     "request_header -User-Agent",
		{Kind: Field, Name: "Authorization"}:  "bypass header Authorization *",
		{Kind: Field, Name: "Origin"}:         "",
	}
	for _, name := range strings.Fields("PHPSESSID connect.sid wordpress_logged_in_0a wordpress_0a wp-postpass_0a comment_author_0a wikiUserID .AspNetCore.Identity.Application __Host-x remember_web id") {
		cures[Input{Kind: Cookie, Name: name}] = "bypass header Cookie *" + name + "=*"
	}
	for _, name := range []string{"*", "a b", "a\n}", "{$HOME}", "#", `"`, "<<A", "\x1b[2J", "\xff"} {
		cures[Input{Kind: Parameter, Name: name}] = ""
	}
	for in, want := range cures {
		var table Table
		store(&table, "/", in.Kind, in.Name, manyValues)
		got := table.Page("a.test", "/", start)
		if len(got) != 1 || got[0].Name != in.Name || got[0].Caddyfile != want || strings.ContainsAny(got[0].Problem, "\n\x1b") {
			t.Errorf("%q: got %+v, want the line %q", in, got, want)
		}
	}
}

func TestAdviceNeedsManyValuesAndEnds(t *testing.T) {
	var table Table
	for range 2 {
		store(&table, "/", Cookie, "ab", manyValues-1)
	}
	if got := table.All(start); got != nil {
		t.Errorf("a few values gave %+v", got)
	}
	store(&table, "/", Cookie, "ab", 100)
	store(&table, "/b", Cookie, "ab", 10)
	got := table.All(start.Add(life))
	if len(got) != 1 || got[0].Count != maxValues+10 || got[0].Pages != 2 || got[0].URL != "a.test/" || strings.Contains(got[0].Cure, "differed") {
		t.Errorf("got %+v", got)
	}
	table.Observe(Fetch{Host: "a.test", Path: "/", Effect: Splits, Inputs: slices.Values([]Input{{Cookie, "ab", "x"}}), Size: 2}, start)
	if got := table.All(start); !strings.Contains(got[0].Cure, "differed in length") {
		t.Errorf("no warning in %+v", got)
	}
	if got := table.All(start.Add(life + 1)); got != nil {
		t.Errorf("old fetches gave %+v", got)
	}
}

func TestTrackersDoNotCrowdOutOtherAdvice(t *testing.T) {
	var table Table
	for i := range maxAdvice {
		store(&table, "/", Cookie, fmt.Sprint("_ga_", i), maxValues)
	}
	store(&table, "/", Cookie, "session", manyValues)
	if got := table.All(start); len(got) != 2 || got[1].Name != "session" {
		t.Errorf("got %+v", got)
	}
}

func TestAFloodIsBoundedAndKeepsAdvice(t *testing.T) {
	var table Table
	store(&table, "/", Cookie, "ab", manyValues)
	store(&table, "/long", Cookie, strings.Repeat("x", maxNameSize+1), manyValues)
	var wg sync.WaitGroup
	for g := range 4 {
		wg.Go(func() {
			for i := range 2000 {
				store(&table, fmt.Sprint("/", g, "/", i, strings.Repeat("x", 300)), Parameter, "p", 1)
				store(&table, "/", Parameter, fmt.Sprint("p", g, i), 1)
			}
			table.All(start)
		})
	}
	wg.Wait()
	if got := table.All(start); len(got) != 1 || got[0].Name != "ab" {
		t.Errorf("got %+v", got)
	}
	for i := range table.sets {
		for _, p := range table.sets[i].pages {
			if len(p.names) > maxNames || len(p.path) > maxShownSize+len("…") {
				t.Fatalf("a page has %d names and a path of %d bytes", len(p.names), len(p.path))
			}
		}
	}
}
