package cache

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/respcache/respcache/internal/marker"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

// Explanation says what is stored for a URL, or why nothing is.
type Explanation struct {
	URL string `json:"url"`
	// Summary is the answer in a sentence or two.
	Summary string `json:"summary"`
	// Entries holds up to 1,000 variants.
	Entries []Entry  `json:"entries"`
	Refusal *Refusal `json:"last_refusal,omitempty"`
	// Fragments holds up to 256 includes of an ESI page.
	Fragments []Fragment `json:"fragments,omitempty"`
	// Advice is about the URL's path, with any query.
	Advice []Advice `json:"advice,omitempty"`
}

// Refusal says why the latest response for a URL was not stored.
type Refusal struct {
	// Reason is the detail that Cache-Status gave.
	Reason string `json:"reason"`
	Advice string `json:"advice"`
	// Status is 0 if a handler gave an error or no response.
	Status int       `json:"status,omitempty"`
	Time   time.Time `json:"time"`
}

// Explain looks a URL up in every store. It contacts no origin.
func (s *Shared) Explain(u purge.URL) Explanation {
	out := Explanation{URL: u.String(), Entries: []Entry{}, Advice: s.advice.Page(u.Host, u.Path, time.Now())}
	var unreadable error
	for _, spelled := range s.spellings(u) {
		err := s.stored(spelled, func(m *storage.Meta) bool {
			out.Entries = append(out.Entries, s.describe(m))
			return len(out.Entries) < maxPageSize
		})
		if err != nil {
			unreadable = err
		}
		if r := s.refusals.Get(marker.ID(urlID(spelled))); r != nil && (out.Refusal == nil || r.At.After(out.Refusal.Time)) {
			out.Refusal = &Refusal{Reason: string(r.Reason), Advice: r.Reason.Advice(), Status: r.Status, Time: r.At}
		}
	}
	out.Fragments = s.fragments(u)
	if out.Summary = out.summarize(); len(out.Advice) > 0 {
		out.Summary += " " + out.Advice[0].Problem
	}
	if unreadable != nil {
		out.Summary += fmt.Sprintf(" A store could not be read: %v.", unreadable)
	}
	return out
}

func (x *Explanation) summarize() string {
	in := func(state string) int {
		return slices.IndexFunc(x.Entries, func(e Entry) bool { return e.State == state })
	}
	switch {
	case in("fresh") >= 0:
		e := x.Entries[in("fresh")]
		return strings.TrimSpace(fmt.Sprintf("Cached, and fresh for another %s. %s", time.Duration(e.TTL)*time.Second, e.Note))
	case in("stale") >= 0 && x.Entries[in("stale")].Note != "":
		return "Cached but stale. " + x.Entries[in("stale")].Note
	case in("stale") >= 0:
		return "Cached but stale: the next request has it revalidated or fetched again."
	case x.Refusal != nil:
		return fmt.Sprintf("Not cached (%s). %s", x.Refusal.Reason, x.Refusal.Advice)
	case len(x.Entries) > 0:
		return "Purged: the next request goes to the origin."
	}
	return "Not cached, and no recent refusal is known: it was never requested, or has expired, been purged or been evicted. " +
		"Request it once and ask again. If that response has no X-Cache header, the request does not reach the cache."
}

// note says what is out of the ordinary about serving an entry stale.
func (s *Shared) note(m *storage.Meta) string {
	for _, kind := range [...]byte{0, markPersonal} {
		switch last := s.attempts.Get(attemptID(m, kind)); {
		case last == nil:
		case last.Reason == rules.OriginSlow:
			return "The origin is slow, so the entry stands in for it while a fetch goes on."
		case last.Reason == rules.OriginError:
			return "The origin failed at its last try, and rests between tries while the entry stands in for it."
		default:
			return fmt.Sprintf("Its refresh could not be stored (%s), so requests like that one go to the origin.", last.Reason)
		}
	}
	if m.Flags&flagWindowsOff != 0 {
		return "Its s-maxage turns stale_while_revalidate and stale_if_error off; add force to the option to use it anyway."
	}
	return ""
}
