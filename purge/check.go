package purge

import (
	"cmp"
	"slices"
	"time"

	"github.com/respcache/respcache/storage"
)

// Verdict is what the purges so far make of an entry.
type Verdict struct {
	// Purged says that the entry must not be used in any way.
	Purged bool
	// StaleSince is when the earliest soft purge that covers the entry
	// happened, in Unix nanoseconds, or 0.
	StaleSince int64
}

// Check judges an entry. It allocates nothing and takes no global lock. See
// Horizon for how to combine it with a store's Get.
func (t *Table) Check(m *storage.Meta) Verdict {
	salt := t.salt.Load()
	now := t.generation.Load()
	v := Verdict{StaleSince: m.SoftPurged}
	since := m.Generation
	if since > now {
		// Another table stamped it, so purges here might never reach it.
		return Verdict{Purged: true}
	}
	if checked := m.Checked.Load() - salt; checked <= now {
		since = max(since, checked)
	}
	if since == now {
		return v
	}

	clean := true
	judge := func(s selector, _, _ string) {
		if v.Purged || !t.index.mayHave(s, since) {
			return
		}
		r := t.index.find(s)
		v.Purged = r.hard.generation > m.Generation
		for _, at := range r.soft {
			if at.generation > m.Generation {
				clean = false
				if v.StaleSince == 0 || at.time < v.StaleSince {
					v.StaleSince = at.time
				}
			}
		}
	}
	// scopeAll comes last, because folds move records into it meanwhile.
	for in := range scopes {
		if t.index.newest[in].Load() > since {
			eachSelector(m, in, judge)
		}
	}
	if v.Purged {
		return Verdict{Purged: true}
	}
	if clean {
		m.Checked.Store(now + salt)
	}
	return v
}

// Horizon changes after a sweep has applied records to the stores and before
// it retires them. A reader loads it before Get and again after Check, and
// looks the entry up anew if it has moved.
func (t *Table) Horizon() uint64 { return t.horizon.Load() }

// Record describes a purge that covers an entry.
type Record struct {
	// Scope is url, prefix, host, tag, group or all.
	Scope      string    `json:"scope"`
	Selector   string    `json:"selector,omitempty"`
	Soft       bool      `json:"soft"`
	Generation uint64    `json:"generation"`
	Time       time.Time `json:"time"`
}

// Covering lists the purges not yet retired that invalidate an entry, oldest first.
func (t *Table) Covering(m *storage.Meta) []Record {
	var found []Record
	for in := range scopes {
		eachSelector(m, in, func(s selector, name, path string) {
			r := t.index.find(s)
			for at, soft := range r.purges() {
				if at.generation <= m.Generation {
					continue
				}
				text := name
				switch in {
				case scopeURL:
					text = URL{name, path, m.Query}.String()
				case scopePrefix:
					text = URL{Host: name, Path: cmp.Or(path, "/")}.String()
				default:
				}
				found = append(found, Record{scopeNames[in], text, soft, at.generation, time.Unix(0, at.time).UTC()})
			}
		})
	}
	slices.SortStableFunc(found, func(a, b Record) int { return cmp.Compare(a.Generation, b.Generation) })
	return slices.Compact(found) // two spellings of a URL can lead to one purge
}
