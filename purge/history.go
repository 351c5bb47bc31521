package purge

import "slices"

const (
	maxRuns = 32
	// maxGeneration leaves the top bits for Table.salt.
	maxGeneration = 1 << 61
)

// runHead names the last purge that one run of a table made.
type runHead struct{ run, last uint64 }

// history lists the latest runs that purged, oldest first. Generations alone
// can't tell whether two journals know of the same purges, since stores that
// ran apart count them apart.
type history []runHead

// head returns the newest purge, or the zero runHead.
func (h history) head() runHead {
	if len(h) == 0 {
		return runHead{}
	}
	return h[len(h)-1]
}

// includes reports whether h has every purge that other has.
func (h history) includes(other history) bool {
	head := other.head()
	return len(other) == 0 || slices.ContainsFunc(h, func(e runHead) bool { return e.run == head.run && e.last >= head.last })
}

// with makes e the head, in place.
func (h history) with(e runHead) history {
	if len(h) > 0 && h.head().run == e.run {
		h[len(h)-1] = e
		return h
	}
	if len(h) == maxRuns {
		h = slices.Delete(h, 0, 1)
	}
	return append(h, e)
}

// state is a table as a journal or a snapshot holds it.
type state struct {
	// ceiling is at least the generation of any entry that the table stamped.
	ceiling uint64
	retired uint64
	history history
	changes []change
}

// state copies the table. The caller holds mu.
func (t *Table) state() state {
	return state{t.generation.Load(), t.retired, slices.Clone(t.history), t.index.changes()}
}

// valid reports whether a table could have been in this state.
func (s state) valid() bool {
	known := func(generation uint64) bool { return 0 < generation && generation <= s.ceiling }
	return s.ceiling <= maxGeneration && s.retired <= s.ceiling && len(s.history) <= maxRuns &&
		(len(s.history) > 0 || len(s.changes) == 0) &&
		!slices.ContainsFunc(s.history, func(e runHead) bool { return !known(e.last) }) &&
		!slices.ContainsFunc(s.changes, func(c change) bool {
			return c.scope >= scopes || c.scope == scopeAll && c.digest != 0 || !known(c.generation) || c.time <= 0
		})
}

// missedBy returns the purges in s that a store with the other history never
// saw. It returns false when the store must be cleared instead: some of them
// are forgotten, or one covers everything.
func (s state) missedBy(other history) (missed []change, ok bool) {
	if other.includes(s.history) {
		return nil, true
	}
	var since uint64
	if s.history.includes(other) {
		since = other.head().last
	}
	if s.retired > since {
		return nil, false
	}
	for _, c := range s.changes {
		if c.generation <= since {
			continue
		}
		if c.scope == scopeAll && !c.soft {
			return nil, false
		}
		missed = append(missed, c)
	}
	return missed, true
}

// merge joins a saved state to the table, so that neither side's entries escape
// the other's purges. newcomer is the journal that it came from, if any. The
// caller holds flushing and mu, and has reserved the saved ceiling.
func (t *Table) merge(saved state, newcomer *journal) {
	const reason = "purges were made while the store was not in use"
	ahead, behind := !t.history.includes(saved.history), !saved.history.includes(t.history)

	// A missed purge is made again, because the store that missed it may have
	// stamped entries with higher generations.
	var again []change
	if behind && newcomer != nil && newcomer.holdsOldEntries() {
		missed, ok := t.state().missedBy(saved.history)
		if again = missed; !ok {
			newcomer.requireClear(reason)
		}
	}
	if slices.ContainsFunc(t.journals, (*journal).holdsOldEntries) {
		missed, ok := saved.missedBy(t.history)
		again = append(again, missed...)
		for _, j := range t.journals {
			if !ok && j.holdsOldEntries() {
				j.requireClear(reason)
			}
		}
	}

	if newcomer == nil || newcomer.holdsOldEntries() || ahead && !behind {
		for _, c := range saved.changes {
			t.index.add(c)
		}
		t.forgetMemos()
	}
	generation := max(t.generation.Load(), saved.ceiling)
	if ahead && !behind {
		t.history, t.retired = saved.history, max(t.retired, saved.retired)
	}
	if len(again) > 0 || ahead && behind {
		generation++
		for _, c := range again {
			c.generation = generation
			t.index.add(c)
		}
		t.history = t.history.with(runHead{t.run, generation})
	}
	if ahead && behind {
		// Both sides numbered purges independently, so generations can no longer
		// tell which purges a third store has missed.
		t.retired = generation
	}
	t.generation.Store(generation)
	t.storeChanges++
	if ahead || len(saved.changes)+len(again) > 0 {
		t.rewriteJournals()
	}
}
