package purge

import (
	"cmp"
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/respcache/respcache/storage"
)

const (
	defaultMaxRecords   = 65536
	defaultReapInterval = 5 * time.Minute
)

// Options configures a Table. Zero values select the defaults.
type Options struct {
	// MaxRecords caps the records of each scope. The default is 65,536.
	MaxRecords int
	// ReapInterval is the time between sweeps. The default is 5 minutes.
	ReapInterval time.Duration
	// Now dates purges and expires entries. No hard purge depends on it.
	Now    func() time.Time
	Logger *zap.Logger
}

// Table holds the purges of one process, for all of its stores. Its methods are
// safe for concurrent use.
//
// Each purge starts a new generation and leaves a record for each thing that it
// names. A record invalidates the entries fetched at earlier generations. It is
// retired, that is forgotten, once a sweep has applied it to every store and no
// fetch in flight needs it. Sweeps and journal writes run in the background from
// the first Attach until the last Detach.
type Table struct {
	generation atomic.Uint64
	// salt is added to each memo, the generation that Check notes in Meta.Checked.
	// A memo from another table, or from before old records were merged in, then
	// does not match, and the entry is checked in full.
	salt    atomic.Uint64
	horizon atomic.Uint64
	options atomic.Pointer[Options]
	stores  atomic.Pointer[[]storage.Storage]
	respell atomic.Pointer[func(...URL) []URL]
	index   index
	pins    pinList
	files   fileSystem

	// The locks are taken in this order: attaching, sweeping, flushing, mu.
	attaching sync.Mutex // guards stop
	stop      func()     // ends the background work; nil while there is none
	sweeping  chan struct{}
	flushing  sync.Mutex // guards journals' contents, and floor
	floor     uint64     // a generation about to be jumped to

	sweepSoon, flushSoon, reconfigured chan struct{}

	mu           sync.Mutex // guards the rest, and writes to generation and index
	run          uint64     // names this table in histories
	history      history
	retired      uint64                      // the newest purge that was forgotten
	storeChanges uint64                      // counts attachments and merges, which invalidate a sweep in progress
	absent       []identity                  // stores detached since the last retirement
	journals     []*journal                  // changed under flushing too
	detached     map[string]*detachedJournal // by journal path; changed under flushing too
	backlog      backlog
	counts       Stats
}

var _ Purger = (*Table)(nil)

// NewTable returns an empty table. It runs goroutines only while a store is attached.
func NewTable(o Options) *Table {
	t := &Table{
		run:          rand.Uint64() | 1,
		files:        disk,
		detached:     map[string]*detachedJournal{},
		sweeping:     make(chan struct{}, 1),
		sweepSoon:    make(chan struct{}, 1),
		flushSoon:    make(chan struct{}, 1),
		reconfigured: make(chan struct{}, 1),
	}
	t.forgetMemos()
	t.stores.Store(new([]storage.Storage))
	t.Configure(o)
	return t
}

func (t *Table) forgetMemos() {
	// The top bits keep a memo of 0 from reading as a generation.
	t.salt.Store(1<<62 | rand.Uint64()>>2)
}

// Configure replaces the options. A scope that is over a lowered cap shrinks
// at its next purge or sweep.
func (t *Table) Configure(o Options) {
	o.MaxRecords = cmp.Or(max(o.MaxRecords, 0), defaultMaxRecords)
	o.ReapInterval = cmp.Or(max(o.ReapInterval, 0), defaultReapInterval)
	if o.Now == nil {
		o.Now = time.Now
	}
	if o.Logger == nil {
		o.Logger = zap.NewNop()
	}
	if old := t.options.Swap(&o); old != nil && old.ReapInterval != o.ReapInterval {
		signal(t.reconfigured)
	}
}

// Respell has every later purge cover the URLs that spellings returns in place
// of those it names. A cache that stores a URL under another sets it, so that
// purges from other nodes follow this node's key rules too.
func (t *Table) Respell(spellings func(...URL) []URL) { t.respell.Store(&spellings) }

func (t *Table) respelled(req Request) Request {
	if spellings := t.respell.Load(); spellings != nil {
		req.URLs = (*spellings)(req.URLs...)
	}
	return req
}

func (t *Table) log() *zap.Logger { return t.options.Load().Logger }

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Generation returns the newest generation.
func (t *Table) Generation() uint64 { return t.generation.Load() }

// Trusts is always true: a table alone has every purge that there is.
func (t *Table) Trusts(uint64) bool { return true }

// Purge invalidates what req selects and returns once that is journalled. When
// a scope is full it first waits as MakeRoom does. It heeds the deadline of
// ctx but not its cancellation, since a client that hangs up is no reason to fold.
func (t *Table) Purge(ctx context.Context, req Request) (Result, error) {
	var buf [8]selector
	selectors := t.respelled(req).appendSelectors(buf[:0])
	t.mu.Lock()
	if !t.fits(selectors) {
		patient := context.WithoutCancel(ctx)
		if deadline, ok := ctx.Deadline(); ok {
			var cancel context.CancelFunc
			patient, cancel = context.WithDeadline(patient, deadline)
			defer cancel()
		}
		t.awaitRoom(patient, selectors)
	}
	res := Result{Generation: t.record(selectors, req.Soft)}
	durable := len(t.journals)+len(t.detached) > 0
	t.mu.Unlock()
	if !durable {
		return res, nil
	}
	return res, t.Flush()
}

// Apply puts a purge in force at once and returns its generation. It does no
// I/O: the journals follow shortly, or at Flush. A scope that overflows folds,
// so call MakeRoom first where waiting is possible.
func (t *Table) Apply(req Request) uint64 {
	var buf [8]selector
	selectors := t.respelled(req).appendSelectors(buf[:0])
	t.mu.Lock()
	defer t.mu.Unlock()
	generation := t.record(selectors, req.Soft)
	if len(t.journals)+len(t.detached) > 0 {
		signal(t.flushSoon)
	}
	return generation
}

// Advance starts a new generation that purges nothing.
func (t *Table) Advance() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.generation.Add(1)
}

// record publishes a purge's records and then its generation. The caller holds mu.
func (t *Table) record(selectors []selector, soft bool) uint64 {
	if len(selectors) == 0 {
		return t.generation.Add(1)
	}
	o := t.options.Load()
	at := stamp{t.generation.Load() + 1, max(o.Now().UnixNano(), 1)}
	var touched [scopes]bool
	for _, s := range selectors {
		c := change{s, at, soft}
		t.index.add(c)
		t.enqueue(c)
		touched[s.scope] = true
	}
	for in := range scopeAll {
		switch count := t.index.count[in]; {
		case touched[scopeAll] && !soft && count > 0:
			t.index.empty(in)
			t.rewriteJournals()
		case touched[in] && count > o.MaxRecords:
			t.fold(in)
		case touched[in] && count > o.MaxRecords/2:
			signal(t.sweepSoon)
		}
	}
	t.history = t.history.with(runHead{t.run, at.generation})
	t.counts.Purges++
	t.generation.Store(at.generation)
	return at.generation
}

// fold frees a full scope by replacing its records with one purge of everything.
// The caller holds mu.
func (t *Table) fold(in scope) {
	t.index.fold(in)
	t.rewriteJournals()
	// Only the 1st, 2nd, 4th and so on are logged, as a tiny cap folds all the time.
	if t.counts.Folds++; t.counts.Folds&(t.counts.Folds-1) == 0 {
		t.log().Warn("a purge scope overflowed, so its purges now cover every entry; raise max_purge_records",
			zap.String("scope", scopeNames[in]), zap.Uint64("folds", t.counts.Folds))
	}
}

// Stats describes a table.
type Stats struct {
	Generation uint64 `json:"generation"`
	// Records counts the selectors held in each scope: url, prefix, host, tag and group.
	Records    map[string]int `json:"records"`
	MaxRecords int            `json:"max_records"`
	Purges     uint64         `json:"purges"`
	Folds      uint64         `json:"folds"`
	// Sweeps counts the reaper's passes, Reaped the entries that they removed
	// and Retired the records.
	Sweeps        uint64 `json:"sweeps"`
	Reaped        uint64 `json:"reaped"`
	Retired       uint64 `json:"retired"`
	JournalErrors uint64 `json:"journal_errors"`
}

// Stats reports the table's sizes and counters.
func (t *Table) Stats() Stats {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.counts
	s.Generation = t.generation.Load()
	s.MaxRecords = t.options.Load().MaxRecords
	s.Records = make(map[string]int, scopeAll)
	for in := range scopeAll {
		s.Records[scopeNames[in]] = t.index.count[in]
	}
	return s
}
