package cache

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/storage"
)

const (
	defaultPageSize = 100
	maxPageSize     = 1000
	// scanBudget is how many entries of a store one question may read.
	scanBudget = 20000
)

// ErrCursor reports a Filter.Cursor that no Page gave.
var ErrCursor = errors.New("not a cursor; pass the next_cursor of the previous page, or none")

// Entry describes a stored response. It holds no cookie or credential.
type Entry struct {
	URL    string `json:"url"`
	Status int    `json:"status"`
	Size   int64  `json:"size"`
	// Held is how many bytes of body the store has: fewer than Size if it is
	// compressed, or is Sliced and some slices are missing.
	Held   int64 `json:"held"`
	Sliced bool  `json:"sliced,omitempty"`
	// State is fresh, stale or purged.
	State string `json:"state"`
	// Age and TTL are in seconds. TTL is negative once the entry is stale.
	Age        int64    `json:"age"`
	TTL        int64    `json:"ttl"`
	Tags       []string `json:"tags,omitempty"`
	Vary       []string `json:"vary,omitempty"`
	Encoding   string   `json:"encoding,omitempty"`
	ETag       string   `json:"etag,omitempty"`
	Generation uint64   `json:"generation"`
	// Note says why the entry is served stale, or why it will not be.
	Note string `json:"note,omitempty"`
	// Purges are the records that cover the entry.
	Purges []purge.Record `json:"purges,omitempty"`
}

// Filter selects entries. Its zero value selects the first 100 of all.
type Filter struct {
	Host string
	// Prefix is a path, and ends on a path boundary as in a purge.
	Prefix string
	Tag    string
	Cursor string
	// Limit is at most 1,000.
	Limit int
}

// Page is part of a listing. It may be short, even empty, and still have a Next.
type Page struct {
	Entries []Entry `json:"entries"`
	// Next is the Cursor for the next page, and empty on the last.
	Next string `json:"next_cursor,omitempty"`
}

// Entries lists stored responses in a stable but meaningless order.
func (s *Shared) Entries(f Filter) (Page, error) {
	var after storage.Key
	if f.Cursor != "" {
		raw, err := hex.DecodeString(f.Cursor)
		if err != nil || len(raw) != len(after) {
			return Page{}, ErrCursor
		}
		after = storage.Key(raw)
	}
	limit := min(cmp.Or(max(f.Limit, 0), defaultPageSize), maxPageSize)

	// The page ends at the lowest key at which any store had to stop.
	var found []*storage.Meta
	var end *storage.Key
	for _, store := range s.table.Stores() {
		read, matched := 0, 0
		err := store.Walk(after, func(m *storage.Meta) bool {
			if isResponse(m) && f.selects(m) {
				found = append(found, m)
				matched++
			}
			read++
			more := matched <= limit && read < scanBudget
			if !more && (end == nil || m.Key.Compare(*end) < 0) {
				end = &m.Key
			}
			return more
		})
		if err != nil {
			return Page{}, fmt.Errorf("listing a store: %w", err)
		}
	}
	found = slices.DeleteFunc(found, func(m *storage.Meta) bool { return end != nil && m.Key.Compare(*end) > 0 })
	slices.SortFunc(found, func(a, b *storage.Meta) int { return a.Key.Compare(b.Key) })
	if len(found) > limit {
		found, end = found[:limit], &found[limit-1].Key
	}

	page := Page{Entries: make([]Entry, len(found))}
	for i, m := range found {
		page.Entries[i] = s.describe(m)
	}
	if end != nil {
		page.Next = hex.EncodeToString(end[:])
	}
	return page, nil
}

func (f *Filter) selects(m *storage.Meta) bool {
	if f.Host != "" && f.Host != m.Host && f.Host != m.ForwardedHost {
		return false
	}
	if f.Tag != "" && !slices.Contains(m.Tags, strings.ToLower(f.Tag)) {
		return false
	}
	return f.Prefix == "" || purge.Request{Prefixes: []purge.URL{{Host: m.Host, Path: f.Prefix}}}.Covers(m)
}

func (s *Shared) describe(m *storage.Meta) Entry {
	verdict := s.table.Check(m)
	e := entry{meta: m}
	e.assess(time.Now().UnixNano(), verdict.StaleSince)
	state := "fresh"
	if verdict.Purged {
		state = "purged"
	} else if e.overdue >= 0 {
		state = "stale"
	}
	return Entry{
		URL: purge.URL{Host: m.Host, Path: m.Path, Query: m.Query}.String(), Status: m.Status, Size: contentLength(m), Held: s.held(m), Sliced: m.Flags&flagSliced != 0,
		State: state, Age: int64(e.age / time.Second), TTL: e.ttl(),
		Tags: slices.Clone(m.Tags), Vary: slices.Clone(m.Vary), Encoding: fieldValue(m.Header, "Content-Encoding"),
		ETag: m.ETag, Generation: m.Generation, Purges: s.table.Covering(m), Note: s.note(m),
	}
}

// stored calls visit for each response under a URL, until it returns false.
func (s *Shared) stored(u purge.URL, visit func(*storage.Meta) bool) error {
	for _, store := range s.table.Stores() {
		keys, err := store.Keys(urlID(u))
		if err != nil {
			return err
		}
		for _, key := range keys[:min(len(keys), scanBudget)] {
			m, body, err := store.Get(key)
			if err != nil {
				continue // it went meanwhile
			}
			_ = body.Close() // nothing was written
			if isResponse(m) && !visit(m) {
				return nil
			}
		}
	}
	return nil
}

// Holds reports whether req selects anything that could still be served. It
// says yes when it can't tell quickly.
func (s *Shared) Holds(req purge.Request) bool {
	req.URLs = s.spellings(req.URLs...)
	held := false
	matches := func(m *storage.Meta) bool { return isResponse(m) && req.Covers(m) && !s.table.Check(m).Purged }
	look := func(m *storage.Meta) bool { held = matches(m); return !held }
	if s.flights.Any(func(f *flight.Flight) bool { return f.Whole() && matches(f.Meta) }) {
		return true
	}
	for _, u := range req.URLs {
		if s.stored(u, look) != nil || held {
			return true
		}
	}
	// Entries are indexed under the Host that reached us, not a forwarded one, and under their own spelling.
	respelled := slices.ContainsFunc(req.URLs, func(u purge.URL) bool {
		return strings.ContainsAny(u.Path+u.Query, "%:@!$()*+,;") || strings.ContainsAny(u.Path, "&=")
	})
	if !req.All && len(req.Prefixes)+len(req.Hosts)+len(req.Tags)+len(req.Groups) == 0 && !s.forwarded.Load() && !respelled {
		return false
	}
	for _, store := range s.table.Stores() {
		read := 0
		err := store.Walk(storage.Key{}, func(m *storage.Meta) bool { read++; return look(m) && read < scanBudget })
		if err != nil || held || read >= scanBudget {
			return true
		}
	}
	return false
}
