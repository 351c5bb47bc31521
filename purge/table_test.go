package purge

import (
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/respcache/respcache/storage"
)

func urls(t *testing.T, raw string) []URL {
	t.Helper()
	u, err := ParseURL(raw)
	must(t, err)
	return []URL{u}
}

func post() *storage.Meta {
	return &storage.Meta{
		Host: "example.com", ForwardedHost: "public.test", Path: "/blog/caf%C3%A9", Query: "p=1",
		Tags: []string{"/items/1", "news"}, Groups: []string{"https://example.com Scripts"},
	}
}

func TestScopes(t *testing.T) {
	for _, c := range []struct {
		req    Request
		covers bool
	}{
		{Request{}, false},
		{Request{All: true}, true},
		{Request{URLs: urls(t, "https://EXAMPLE.com:8443/blog/café?p=1#top")}, true},
		{Request{URLs: urls(t, "public.test/blog/caf%c3%a9?p=1")}, true},
		{Request{URLs: urls(t, "example.com/blog/café")}, false},
		{Request{URLs: urls(t, "example.com/blog/café?p=2")}, false},
		{Request{URLs: urls(t, "other.test/blog/café?p=1")}, false},
		{Request{Prefixes: urls(t, "example.com/")}, true},
		{Request{Prefixes: urls(t, "example.com/blog")}, true},
		{Request{Prefixes: urls(t, "public.test/blog/?ignored")}, true},
		{Request{Prefixes: urls(t, "example.com/blog/café/")}, true},
		{Request{Prefixes: urls(t, "example.com/blo")}, false},
		{Request{Prefixes: urls(t, "example.com/café")}, false},
		{Request{Prefixes: urls(t, "example.com/blog/café/x")}, false},
		{Request{Prefixes: urls(t, "other.test/blog")}, false},
		{Request{Hosts: []string{"Example.com.:443"}}, true},
		{Request{Hosts: []string{"PUBLIC.test"}}, true},
		{Request{Hosts: []string{"www.example.com", ""}}, false},
		{tags("NEWS"), true},
		{tags("/items", "new", "example.com"), false},
		{Request{Groups: []string{"https://example.com Scripts"}}, true},
		{Request{Groups: []string{"https://example.com scripts", "news"}}, false},
	} {
		if got := c.req.Covers(post()); got != c.covers {
			t.Errorf("%+v: Covers = %v", c.req, got)
		}
		for req, want := range map[*Request]Verdict{&c.req: {Purged: true}, new(soft(c.req)): {StaleSince: 7}} {
			table, before, after := NewTable(Options{Now: func() time.Time { return time.Unix(0, 7) }}), post(), post()
			after.Generation = purge(t, table, *req)
			if !c.covers {
				want = Verdict{}
			}
			if got := table.Check(before); got != want || after.Generation != 1 {
				t.Errorf("%+v: generation %d gave %+v, want %+v", *req, after.Generation, got, want)
			}
			table.Advance()
			if got := table.Check(after); got != (Verdict{}) {
				t.Errorf("%+v: a later fetch got %+v", *req, got)
			}
		}
	}
}

func TestSoftPurgesNeverExtendAStaleWindowOrWeakenAHardPurge(t *testing.T) {
	var now int64
	table := NewTable(Options{Now: func() time.Time { return time.Unix(0, now) }})
	var fetched []*storage.Meta
	for _, now = range []int64{100, 200, 201, 300} {
		fetched = append(fetched, entry("a", table.Generation()))
		table.Apply(soft(tags("a")))
	}
	// Three steps are kept, so the two that are closest share the earlier time.
	for i, want := range []int64{100, 200, 200, 300} {
		if got := table.Check(fetched[i]); got != (Verdict{StaleSince: want}) {
			t.Errorf("fetch %d: %+v, want stale since %d", i, got, want)
		}
	}
	table.Apply(tags("a"))
	table.Apply(soft(tags("a")))
	table.Apply(soft(Request{All: true}))
	if got := table.Check(fetched[3]); got != (Verdict{Purged: true}) {
		t.Errorf("after a hard purge and soft ones: %+v", got)
	}
}

func TestAMemoNeverHidesAPurge(t *testing.T) {
	m, table := entry("a", 0), NewTable(Options{})
	table.Apply(tags("b"))
	if table.Check(m).Purged || m.Checked.Load() == 0 {
		t.Fatal("a clean entry got no memo")
	}
	other := NewTable(Options{})
	other.Apply(tags("a"))
	table.Apply(tags("a"))
	for range 2 {
		if !other.Check(m).Purged || !table.Check(m).Purged {
			t.Fatal("the memo made a purged entry valid")
		}
	}
}

func TestAnEntryFromTheFutureIsPurged(t *testing.T) {
	if !NewTable(Options{}).Check(entry("a", 5)).Purged {
		t.Error("an entry that the next purge would not reach is valid")
	}
}

func TestCheckDoesNotAllocate(t *testing.T) {
	table, m := NewTable(Options{}), post()
	table.Apply(soft(Request{
		URLs: urls(t, "example.com/"), Prefixes: urls(t, "example.com/blog"),
		Hosts: []string{"a.test"}, Tags: []string{"news"}, Groups: []string{"g"},
	}))
	if n := testing.AllocsPerRun(10, func() { table.Check(m) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestCovering(t *testing.T) {
	at := time.Unix(50, 0).UTC()
	table, m := NewTable(Options{Now: func() time.Time { return at }}), post()
	m.Generation = table.Apply(Request{Hosts: []string{"example.com"}})
	table.Apply(soft(tags("news", "other")))
	table.Apply(Request{URLs: urls(t, "public.test/blog/café?p=1"), Prefixes: urls(t, "example.com/blog/")})
	table.Apply(soft(Request{All: true}))
	want := []Record{
		{"tag", "news", true, 2, at},
		{"url", "public.test/blog/caf%C3%A9?p=1", false, 3, at},
		{"prefix", "example.com/blog", false, 3, at},
		{"all", "", true, 4, at},
	}
	if got := table.Covering(m); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
}

func TestAFoldWidensPurgesAndKeepsTheirMode(t *testing.T) {
	for _, isSoft := range []bool{false, true} {
		o, logs := logged()
		o.MaxRecords = 4
		table := NewTable(o)
		for i := range 5 {
			table.Apply(Request{Tags: []string{fmt.Sprint(i)}, Soft: isSoft})
		}
		v, s := table.Check(entry("unrelated", 0)), table.Stats()
		if v.Purged == isSoft || (v.StaleSince != 0) != isSoft || s.Folds != 1 || s.Records["tag"] != 0 || s.Purges != 5 {
			t.Errorf("soft=%v: %+v, %+v", isSoft, v, s)
		}
		if logs.FilterMessageSnippet("max_purge_records").Len() != 1 {
			t.Error("the fold was not logged")
		}
	}
}

func TestAFlushLetsOlderRecordsGo(t *testing.T) {
	table := NewTable(Options{})
	table.Apply(tags("a"))
	table.Apply(soft(Request{All: true}))
	if table.Stats().Records["tag"] != 1 {
		t.Error("a soft flush dropped a hard record")
	}
	table.Apply(Request{All: true})
	if s := table.Stats(); s.Records["tag"] != 0 || s.Folds != 0 || !table.Check(entry("a", 0)).Purged {
		t.Errorf("after a flush: %+v", s)
	}
}
