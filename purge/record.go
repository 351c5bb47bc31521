package purge

import (
	"cmp"
	"iter"
	"slices"
)

// stamp says when a purge happened. The zero stamp is no purge.
type stamp struct {
	generation uint64
	time       int64 // Unix nanoseconds, above 0
}

// change is one purge of one selector, as queued, journalled and snapshotted.
type change struct {
	selector
	stamp
	soft bool
}

const softSteps = 3

// record is all that the table knows of one selector. Only the newest hard
// purge matters, but an entry is stale from the first soft purge after its
// fetch, so several of those are kept: oldest first, all newer than hard.
type record struct {
	hard stamp
	soft [softSteps]stamp
}

// add merges a purge into the record, in any order of generations.
func (r *record) add(s stamp, soft bool) {
	if s.generation <= r.hard.generation {
		return
	}
	if !soft {
		r.dropThrough(s.generation)
		r.hard = s
		return
	}
	var buf [softSteps + 1]stamp
	steps := buf[:0]
	for _, old := range r.soft {
		if old.generation == s.generation {
			s.time = min(s.time, old.time)
		} else if old.generation != 0 {
			steps = append(steps, old)
		}
	}
	steps = append(steps, s)
	slices.SortFunc(steps, func(a, b stamp) int { return cmp.Compare(a.generation, b.generation) })
	if len(steps) > softSteps {
		// The two closest in time become one, with the later generation and the
		// earlier time, so that no stale window grows.
		at := 0
		for i := 1; i < softSteps; i++ {
			if steps[i+1].time-steps[i].time < steps[at+1].time-steps[at].time {
				at = i
			}
		}
		steps[at+1].time = min(steps[at].time, steps[at+1].time)
		steps = slices.Delete(steps, at, at+1)
	}
	copy(r.soft[:], steps)
}

// dropThrough forgets the purges up to a generation and returns the newest of
// them, or 0.
func (r *record) dropThrough(generation uint64) (newest uint64) {
	var kept record
	if r.hard.generation > generation {
		return 0
	}
	newest = r.hard.generation
	n := 0
	for _, s := range r.soft {
		if s.generation > generation {
			kept.soft[n] = s
			n++
		} else {
			newest = max(newest, s.generation)
		}
	}
	*r = kept
	return newest
}

// purges yields each purge in the record, and whether it is soft.
func (r *record) purges() iter.Seq2[stamp, bool] {
	return func(yield func(stamp, bool) bool) {
		if r.hard.generation != 0 && !yield(r.hard, false) {
			return
		}
		for _, s := range r.soft {
			if s.generation != 0 && !yield(s, true) {
				return
			}
		}
	}
}
