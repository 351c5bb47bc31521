package purge

import (
	"bytes"
	"context"
	"flag"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/respcache/respcache/storage"
)

// check runs a property with a fixed seed, unless -rapid.seed gives another.
func check(t *testing.T, property func(*rapid.T)) {
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		must(t, seed.Set("20261"))
	}
	must(t, flag.Set("rapid.nofailfile", "true"))
	rapid.Check(t, property)
}

var (
	someHost = rapid.SampledFrom([]string{"a.test", "b.test"})
	somePath = rapid.SampledFrom([]string{"/", "/a", "/a/", "/ab", "/a/b", "/a//b", "/a/b/c"})
	someName = rapid.SampledFrom([]string{"p", "q", "r", "s", "t", "a.test"})
	someURL  = rapid.Custom(func(t *rapid.T) URL {
		return URL{someHost.Draw(t, "host"), somePath.Draw(t, "path"), rapid.SampledFrom([]string{"", "x"}).Draw(t, "query")}
	})
	someRequest = rapid.Custom(func(t *rapid.T) Request {
		req := Request{Soft: rapid.Bool().Draw(t, "soft")}
		switch kind := rapid.IntRange(0, 12).Draw(t, "kind"); {
		case kind < 4:
			req.Tags = rapid.SliceOfN(someName, 1, 3).Draw(t, "tags")
		case kind < 7:
			req.Prefixes = rapid.SliceOfN(someURL, 1, 2).Draw(t, "prefixes")
		case kind < 10:
			req.URLs = rapid.SliceOfN(someURL, 1, 3).Draw(t, "urls")
			req.Groups = rapid.SliceOfN(someName, 0, 2).Draw(t, "groups")
		case kind == 10:
			req.All = true
		default:
			req.Hosts = []string{someHost.Draw(t, "host")}
		}
		return req
	})
)

// fetch is the naive model: each purge visits every response, stored or in
// flight, and marks those that it selects. It knows nothing of generations.
type fetch struct {
	meta       *storage.Meta
	pin        Pin
	purged     bool
	staleSince int64
	softPurges int
	// doubtful says that the table may invalidate it more than the model does.
	doubtful bool
}

func drawFetch(t *rapid.T, pin Pin) *fetch {
	u := someURL.Draw(t, "url")
	m := entry(u.String(), pin.Generation())
	m.Host, m.Path, m.Query = u.Host, u.Path, u.Query
	m.ForwardedHost = rapid.SampledFrom([]string{"", "b.test"}).Draw(t, "forwarded")
	m.Tags = rapid.SliceOfN(someName, 0, 2).Draw(t, "tags")
	m.Groups = rapid.SliceOfN(someName, 0, 1).Draw(t, "groups")
	return &fetch{meta: m, pin: pin}
}

func (f *fetch) selectedBy(req Request) bool {
	m, selected := f.meta, req.All
	for _, host := range []string{m.Host, m.ForwardedHost} {
		selected = selected || slices.Contains(req.Hosts, host) || slices.Contains(req.URLs, URL{host, m.Path, m.Query})
		for _, p := range req.Prefixes {
			selected = selected || p.Host == host && strings.HasPrefix(m.Path+"/", strings.TrimSuffix(p.Path, "/")+"/")
		}
	}
	for _, tag := range m.Tags {
		selected = selected || slices.Contains(req.Tags, tag)
	}
	for _, group := range m.Groups {
		selected = selected || slices.Contains(req.Groups, group)
	}
	return selected
}

func (f *fetch) purge(t *rapid.T, req Request, now int64) {
	selected := f.selectedBy(req)
	if req.Covers(f.meta) != selected {
		t.Fatalf("Covers(%+v) is not %v", f.meta, selected)
	}
	f.purged = f.purged || selected && !req.Soft
	if selected && req.Soft && f.staleSince == 0 {
		f.staleSince = now
	}
}

func (f *fetch) compare(t *rapid.T, v Verdict) {
	tooLittle := !v.Purged && (f.purged || f.staleSince != 0 && (v.StaleSince == 0 || v.StaleSince > f.staleSince))
	tooMuch := !f.purged && (v.Purged || v.StaleSince != f.staleSince && (f.staleSince == 0 || f.softPurges <= softSteps))
	if tooLittle || tooMuch && !f.doubtful {
		t.Fatalf("got %+v for %+v\n%+v", v, *f, f.meta)
	}
}

func TestTheTableAgreesWithANaiveModel(t *testing.T) {
	var folds, retired uint64
	check(t, func(t *rapid.T) {
		var now int64
		o := Options{MaxRecords: rapid.SampledFrom([]int{2, 4, 100}).Draw(t, "cap"), Now: func() time.Time { return time.Unix(0, now) }}
		store := storage.NewMemory(storage.MemoryOptions{})
		table := NewTable(o)
		must(t, table.Attach(store))
		table.pause()
		defer func() { _, _ = table.Close(), store.Close() }()

		var flying, all []*fetch
		stored, softPurges := map[storage.Key]*fetch{}, 0
		begin := func(t *rapid.T) {
			f := drawFetch(t, table.Pin())
			f.softPurges = softPurges
			if rapid.Bool().Draw(t, "narrow") {
				f.pin.Narrow(f.meta)
			}
			flying, all = append(flying, f), append(all, f)
		}
		land := func(i int) {
			f := flying[i]
			flying = slices.Delete(flying, i, i+1)
			must(t, commit(store, f.meta))
			f.pin.Release()
			stored[f.meta.Key] = f
		}
		apply := func(t *rapid.T) {
			req, before := someRequest.Draw(t, "request"), table.Stats()
			now += rapid.Int64Range(1, 9).Draw(t, "elapsed")
			if len(flying) == 0 && rapid.Bool().Draw(t, "wait") {
				purge(t, table, req)
			} else {
				table.Apply(req)
			}
			after := table.Stats()
			if after.Generation != before.Generation+1 {
				t.Fatalf("generation %d followed %d", after.Generation, before.Generation)
			}
			if req.Soft {
				softPurges++
			}
			folds += after.Folds - before.Folds
			for _, f := range all {
				f.purge(t, req, now)
				f.softPurges = softPurges
				f.doubtful = f.doubtful || after.Folds > before.Folds
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"begin": begin,
			"fill":  func(t *rapid.T) { begin(t); land(len(flying) - 1) },
			"commit": func(t *rapid.T) {
				if len(flying) > 0 {
					land(rapid.IntRange(0, len(flying)-1).Draw(t, "which"))
				}
			},
			"purge":       apply,
			"purge again": apply,
			"advance":     func(*rapid.T) { table.Advance() },
			"sweep": func(t *rapid.T) {
				before := table.Stats().Retired
				must(t, table.Sweep(context.Background()))
				retired += table.Stats().Retired - before
				if len(flying) == 0 && table.index.total() != 0 {
					t.Fatalf("a sweep left %+v", table.Stats())
				}
			},
			"snapshot": func(t *rapid.T) {
				var saved bytes.Buffer
				must(t, table.Snapshot(&saved))
				copied := NewTable(o)
				must(t, copied.Restore(bytes.NewReader(saved.Bytes())))
				for _, f := range flying {
					f.compare(t, copied.Check(f.meta))
				}
				for key, f := range stored {
					_, v := lookUp(copied, store, key)
					f.compare(t, v)
				}
				must(t, table.Restore(&saved))
			},
			"": func(t *rapid.T) {
				for _, f := range flying {
					f.compare(t, table.Check(f.meta))
				}
				for key, f := range stored {
					_, v := lookUp(table, store, key)
					f.compare(t, v)
				}
				if s := table.Stats(); slices.Max(table.index.count[:]) > s.MaxRecords {
					t.Fatalf("over the cap: %+v", s)
				}
			},
		})
	})
	if folds == 0 || retired == 0 {
		t.Errorf("the runs had %d folds and %d retirements", folds, retired)
	}
}

// TestStoresComeAndGoSafely restarts a table over any of three stores in any
// order. A store owes the purges of every run that it took part in, and those
// that a store attached beside it knew of.
func TestStoresComeAndGoSafely(t *testing.T) {
	root := t.TempDir()
	check(t, func(t *rapid.T) {
		type place struct {
			*durable
			fetched map[string]int // when each entry was
			knows   map[int]string // which tag was purged when
		}
		var places, attached []*place
		for range 3 {
			dir, err := os.MkdirTemp(root, "")
			must(t, err)
			store := storage.NewMemory(storage.MemoryOptions{})
			t.Cleanup(func() { _ = store.Close() })
			places = append(places, &place{&durable{Storage: store, dir: dir}, map[string]int{}, map[int]string{}})
		}
		p, clock, known := start(t, Options{}), 0, map[int]string{}
		toggle := func(t *rapid.T) {
			at := places[rapid.IntRange(0, 2).Draw(t, "store")]
			if i := slices.Index(attached, at); i >= 0 {
				p.Detach(at.durable)
				attached = slices.Delete(attached, i, i+1)
				return
			}
			p.attach(at.durable)
			must(t, p.attachErr)
			attached = append(attached, at)
			for when, tag := range at.knows {
				known[when] = tag
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"toggle": toggle,
			"restart": func(t *rapid.T) {
				p.kill()
				p, attached, known = start(t, Options{}), nil, map[int]string{}
				toggle(t)
			},
			"fill": func(t *rapid.T) {
				clock++
				for _, at := range attached {
					for _, name := range []string{"p", "q", "r"} {
						fill(t, p.Table, at.durable, name)
						at.fetched[name] = clock
						expect(t, p.Table, at.durable, "hit", name)
					}
				}
			},
			"purge": func(t *rapid.T) {
				clock++
				known[clock] = rapid.SampledFrom([]string{"p", "q", "r"}).Draw(t, "tag")
				purge(t, p.Table, Request{Tags: []string{known[clock]}, All: clock%11 == 0})
			},
			"sweep": func(t *rapid.T) { must(t, p.Sweep(context.Background())) },
			"": func(t *rapid.T) {
				for _, at := range attached {
					for when, tag := range known {
						if at.knows[when] = tag; at.fetched[tag] < when {
							expect(t, p.Table, at.durable, "miss", tag)
						}
					}
				}
			},
		})
	})
}
