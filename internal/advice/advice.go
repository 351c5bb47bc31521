package advice

import (
	"cmp"
	"slices"
	"time"
)

const maxAdvice = 10

// Advice names one thing that costs hits, and its cure. Name and URL come from strangers.
type Advice struct {
	Kind   Kind   `json:"kind"`
	Name   string `json:"name"`
	Effect Effect `json:"effect"`
	// Count is how many values were seen, up to 64 a page, or how many responses were refused.
	Count int `json:"count"`
	// Pages is how many pages of one host it was seen on, and URL the one with the highest count.
	Pages    int       `json:"pages"`
	URL      string    `json:"url"`
	LastSeen time.Time `json:"last_seen"`
	// Problem and Cure are sentences. Cure says where Caddyfile goes, and when it is safe.
	Problem string `json:"problem"`
	Cure    string `json:"cure"`
	// Caddyfile is one line, or empty if none can be offered.
	Caddyfile string `json:"caddyfile,omitempty"`
}

// finding adds up the records of one name on one host.
type finding struct {
	subject
	host, path            string
	count, highest, pages int
	seen                  time.Time
	sizesDiffer           bool
}

type findingID struct {
	subject
	host string
}

type findings map[findingID]*finding

// Page returns the advice for a path, whatever its query.
func (t *Table) Page(host, path string, now time.Time) []Advice {
	id, found := pageID(host, path), findings{}
	s := &t.sets[id%sets]
	s.mu.Lock()
	if p := s.find(id); p != nil {
		found.add(p, now)
	}
	s.mu.Unlock()
	return found.advice()
}

// All returns the advice for all pages.
func (t *Table) All(now time.Time) []Advice {
	found := findings{}
	for i := range t.sets {
		s := &t.sets[i]
		s.mu.Lock()
		for j := range s.pages {
			found.add(&s.pages[j], now)
		}
		s.mu.Unlock()
	}
	return found.advice()
}

func (found findings) add(p *page, now time.Time) {
	for _, r := range p.names {
		n, id := r.count(now), findingID{r.subject, p.host}
		if n == 0 {
			continue
		}
		f := found[id]
		if f == nil {
			f = &finding{subject: r.subject, host: p.host}
			found[id] = f
		}
		if n > f.highest {
			f.highest, f.path = n, p.path
		}
		if r.seen.After(f.seen) {
			f.seen = r.seen
		}
		f.count, f.pages, f.sizesDiffer = f.count+n, f.pages+1, f.sizesDiffer || r.sizesDiffer
	}
}

func (found findings) advice() (list []Advice) {
	all := make([]*finding, 0, len(found))
	for _, f := range found {
		all = append(all, f)
	}
	slices.SortFunc(all, func(a, b *finding) int {
		return cmp.Or(cmp.Compare(b.count, a.count), cmp.Compare(a.name, b.name), cmp.Compare(a.host, b.host),
			cmp.Compare(a.kind, b.kind), cmp.Compare(a.effect, b.effect))
	})
	// One line cures all of a host's trackers, so they must not crowd out the rest.
	hasTracker := map[string]bool{}
	for _, f := range all {
		if len(list) == maxAdvice {
			break
		}
		if f.tracked() {
			if hasTracker[f.host] {
				continue
			}
			hasTracker[f.host] = true
		}
		cure, line := f.cure()
		list = append(list, Advice{
			Kind: f.kind, Name: f.name, Effect: f.effect, Count: f.count, Pages: f.pages, URL: f.host + f.path, LastSeen: f.seen,
			Problem: f.problem(), Cure: cure, Caddyfile: line,
		})
	}
	return list
}
