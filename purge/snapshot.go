package purge

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"
)

const (
	snapshotVersion = 1
	maxSnapshotSize = 256 << 20
)

type snapshot struct {
	Version    int              `json:"version"`
	Generation uint64           `json:"generation"`
	Retired    uint64           `json:"retired"`
	Runs       []snapshotRun    `json:"runs"`
	Records    []snapshotRecord `json:"records"`
}

type snapshotRun struct {
	ID   uint64 `json:"id,string"`
	Last uint64 `json:"last"`
}

type snapshotRecord struct {
	Scope      string    `json:"scope"`
	Digest     uint64    `json:"digest,string"`
	Soft       bool      `json:"soft,omitempty"`
	Generation uint64    `json:"generation"`
	Time       time.Time `json:"time"`
}

// Snapshot writes the table as JSON. Selectors appear as digests.
func (t *Table) Snapshot(w io.Writer) error {
	t.mu.Lock()
	s := t.state()
	t.mu.Unlock()
	slices.SortFunc(s.changes, func(a, b change) int {
		return cmp.Or(cmp.Compare(a.generation, b.generation), cmp.Compare(a.scope, b.scope), cmp.Compare(a.digest, b.digest))
	})

	out := snapshot{snapshotVersion, s.ceiling, s.retired, []snapshotRun{}, make([]snapshotRecord, 0, len(s.changes))}
	for _, e := range s.history {
		out.Runs = append(out.Runs, snapshotRun{e.run, e.last})
	}
	for _, c := range s.changes {
		out.Records = append(out.Records, snapshotRecord{scopeNames[c.scope], c.digest, c.soft, c.generation, time.Unix(0, c.time).UTC()})
	}
	return json.NewEncoder(w).Encode(out)
}

// Restore adds a snapshot of up to 256 MiB to the table. It undoes no purge and
// takes the generation only forwards. A bad snapshot changes nothing.
func (t *Table) Restore(r io.Reader) error {
	saved, err := readSnapshot(r)
	if err != nil {
		return fmt.Errorf("not a purge snapshot as Snapshot writes it: %w", err)
	}
	t.flushing.Lock()
	t.reserve(saved.ceiling)
	t.mu.Lock()
	t.merge(saved, nil)
	for in := range scopeAll {
		if t.index.count[in] > t.options.Load().MaxRecords {
			t.fold(in)
		}
	}
	t.mu.Unlock()
	t.flushing.Unlock()
	return t.Flush()
}

func readSnapshot(r io.Reader) (state, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxSnapshotSize+1))
	if err != nil {
		return state{}, err
	}
	if len(data) > maxSnapshotSize {
		return state{}, errors.New("it is over 256 MiB")
	}
	var in snapshot
	if err := json.Unmarshal(data, &in); err != nil {
		return state{}, err
	}
	if in.Version != snapshotVersion {
		return state{}, fmt.Errorf("its version is %d, not %d", in.Version, snapshotVersion)
	}
	s := state{ceiling: in.Generation, retired: in.Retired}
	for _, run := range in.Runs {
		s.history = append(s.history, runHead{run.ID, run.Last})
	}
	for _, rec := range in.Records {
		at := slices.Index(scopeNames[:], rec.Scope)
		if at < 0 {
			return state{}, fmt.Errorf("it has the unknown scope %q", rec.Scope)
		}
		s.changes = append(s.changes, change{selector{scope(at), rec.Digest}, stamp{rec.Generation, rec.Time.UnixNano()}, rec.Soft})
	}
	if !s.valid() {
		return state{}, errors.New("its records contradict each other")
	}
	return s, nil
}
