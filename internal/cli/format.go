package cli

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/internal/adminapi"
	"github.com/respcache/respcache/internal/terminal"
	"github.com/respcache/respcache/internal/wire"
	"github.com/respcache/respcache/purge"
)

func formatStats(s adminapi.Stats) string {
	var total, records uint64
	for _, n := range s.Cache.Requests {
		total += n
	}
	for _, n := range s.Purge.Records {
		records += uint64(max(n, 0))
	}
	requests := [][]string{{"RESULT", "REQUESTS", "SHARE"}}
	for _, result := range []string{"hit", "stale", "miss", "bypass"} {
		n := s.Cache.Requests[result]
		requests = append(requests, []string{result, formatCount(n), formatShare(float64(n), float64(total))})
	}
	stores := [][]string{{"STORE", "KIND", "ENTRIES", "SIZE", "LIMIT", "FULL", "EVICTIONS", "ERRORS"}}
	for _, store := range s.Stores {
		entries := formatCount(store.Entries)
		if store.Scanning {
			entries += " (scanning)"
		}
		stores = append(stores, []string{
			store.Name, store.Kind, entries, formatSize(store.Bytes), formatSize(store.MaxBytes),
			formatShare(float64(store.Bytes), float64(store.MaxBytes)), formatCount(store.Evictions), formatCount(store.Errors),
		})
	}
	served := float64(s.Cache.Requests["hit"] + s.Cache.Requests["stale"])
	rest := [][]string{
		{"Hit ratio", formatShare(served, served+float64(s.Cache.Requests["miss"]))},
		{"Fetches", fmt.Sprintf("%d in flight, %s collapsed, %s revalidated", s.Cache.Fetching, formatCount(s.Cache.Collapsed), formatCount(s.Cache.Revalidated))},
		{"Refreshes", fmt.Sprintf("%s launched, %s dropped", formatCount(s.Cache.RefreshesLaunched), formatCount(s.Cache.RefreshesDropped))},
		{"Purges", fmt.Sprintf("%s applied, %s records, %s folds", formatCount(s.Purge.Purges), formatCount(records), formatCount(s.Purge.Folds))},
		{"Errors", fmt.Sprintf("%s storage, %s journal", formatCount(s.Cache.StorageErrors), formatCount(s.Purge.JournalErrors))},
	}
	if c := s.Cluster; c != nil {
		state := "disconnected"
		if c.Connected {
			state = fmt.Sprintf("connected, %d live", c.Live)
		}
		rest = append(rest, []string{"Cluster", fmt.Sprintf("%s, %d queued, lag %s", state, c.Outbox, c.Lag.Round(time.Millisecond))})
	}
	return terminal.Table(requests) + "\n" + formatReasons("NOT STORED", s.Cache.Refusals) + formatReasons("BYPASSED", s.Cache.Bypasses) +
		formatReasons("SERVED STALE", s.Cache.Stale) + terminal.Table(stores) + "\n" + terminal.Table(rest) + formatAdvice(s.Advice)
}

// formatReasons lists the reasons that occurred, the commonest first.
func formatReasons(title string, counts map[string]uint64) string {
	rows := [][]string{{title, "TIMES"}}
	for _, reason := range slices.SortedFunc(maps.Keys(counts), func(a, b string) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b))
	}) {
		if counts[reason] > 0 {
			rows = append(rows, []string{reason, formatCount(counts[reason])})
		}
	}
	if len(rows) == 1 {
		return ""
	}
	return terminal.Table(rows) + "\n"
}

// formatEntries puts the URL last, where a long one spoils no other row.
func formatEntries(page cache.Page) string {
	if len(page.Entries) == 0 {
		return "No entries match.\n"
	}
	rows := [][]string{{"STATE", "STATUS", "SIZE", "AGE", "TTL", "ENCODING", "TAGS", "URL"}}
	notes := ""
	for _, e := range page.Entries {
		if e.Note != "" {
			notes += terminal.Safe(e.URL+": "+e.Note) + "\n"
		}
		rows = append(rows, []string{
			e.State, strconv.Itoa(e.Status), formatSize(e.Size), formatSeconds(e.Age), formatTTL(e),
			cmp.Or(wire.Clip(e.Encoding, 12), "-"), cmp.Or(wire.Clip(strings.Join(e.Tags, ","), 32), "-"), e.URL,
		})
	}
	if notes != "" {
		notes = "\n" + notes
	}
	return terminal.Table(rows) + notes
}

func formatAdvice(list []cache.Advice) (text string) {
	for _, a := range list {
		where := a.URL
		if a.Pages > 1 {
			where += fmt.Sprintf(" and %d more", a.Pages-1)
		}
		rows := [][]string{{"Problem", a.Problem}, {"Seen on", where + ", last at " + formatTime(a.LastSeen)}, {"Cure", a.Cure}}
		if a.Caddyfile != "" {
			rows = append(rows, []string{"Caddyfile", a.Caddyfile})
		}
		text += "\n" + terminal.Table(rows)
	}
	return text
}

func formatFragments(fragments []cache.Fragment) string {
	if len(fragments) == 0 {
		return ""
	}
	rows := [][]string{{"FRAGMENT", "STATE", "REASON"}}
	for _, f := range fragments {
		rows = append(rows, []string{f.URL, f.State, f.Reason})
	}
	return "\n" + terminal.Table(rows)
}

func formatSlicesHeld(e cache.Entry) string {
	if !e.Sliced {
		return ""
	}
	return formatSize(e.Held) + " of " + formatSize(e.Size)
}

// maxVariantsShown is the most entries that explain describes one by one.
const maxVariantsShown = 3

func formatExplanation(x cache.Explanation) string {
	text := terminal.Safe(x.URL) + "\n" + terminal.Safe(x.Summary) + "\n"
	if r := x.Refusal; r != nil {
		rows := [][]string{{"Last refusal", r.Reason}, {"When", formatTime(r.Time)}}
		if r.Status != 0 {
			rows = append(rows, []string{"Status", strconv.Itoa(r.Status)})
		}
		if !strings.Contains(x.Summary, r.Advice) {
			rows = append(rows, []string{"Advice", r.Advice})
		}
		text += "\n" + terminal.Table(rows)
	}
	if text += formatFragments(x.Fragments) + formatAdvice(x.Advice); len(x.Entries) > maxVariantsShown {
		return text + "\n" + formatVariants(x.Entries)
	}
	for _, e := range x.Entries {
		rows := [][]string{
			{"State", e.State},
			{"Response", fmt.Sprintf("%d, %s", e.Status, formatSize(e.Size))},
			{"Slices held", formatSlicesHeld(e)},
			{"Age", formatSeconds(e.Age)},
			{"Fresh for", formatTTL(e)},
			{"Encoding", e.Encoding},
			{"Varies by", strings.Join(e.Vary, ", ")},
			{"ETag", e.ETag},
			{"Tags", strings.Join(e.Tags, ", ")},
			{"Note", e.Note},
		}
		for _, p := range e.Purges {
			rows = append(rows, []string{"Purged by", formatPurge(p)})
		}
		text += "\n" + terminal.Table(slices.DeleteFunc(rows, func(row []string) bool { return row[1] == "" }))
	}
	return text
}

// formatVariants folds many entries into a few lines.
func formatVariants(entries []cache.Entry) string {
	var size int64
	var vary, states, notes, purges []string
	inState := map[string]int{}
	for _, e := range entries {
		size, vary = size+e.Size, append(vary, e.Vary...)
		inState[e.State]++
		notes = append(notes, e.Note)
		for _, p := range e.Purges {
			purges = append(purges, formatPurge(p))
		}
	}
	for _, state := range slices.Sorted(maps.Keys(inState)) {
		states = append(states, fmt.Sprintf("%d %s", inState[state], state))
	}
	distinct := func(list []string) []string { slices.Sort(list); return slices.Compact(list) }
	rows := [][]string{
		{"Variants", fmt.Sprintf("%d (%s), %s in all; --json lists each", len(entries), strings.Join(states, ", "), formatSize(size))},
		{"Varies by", strings.Join(distinct(vary), ", ")},
	}
	for _, note := range distinct(notes) {
		rows = append(rows, []string{"Note", note})
	}
	purges = distinct(purges)
	for _, p := range purges[:min(len(purges), maxVariantsShown)] {
		rows = append(rows, []string{"Purged by", p})
	}
	return terminal.Table(slices.DeleteFunc(rows, func(row []string) bool { return row[1] == "" }))
}

func formatPurge(p purge.Record) string {
	mode := "hard"
	if p.Soft {
		mode = "soft"
	}
	return fmt.Sprintf("%s (%s, generation %d, %s)", strings.TrimSpace(p.Scope+" "+p.Selector), mode, p.Generation, formatTime(p.Time))
}

func formatTTL(e cache.Entry) string {
	if e.State != "fresh" {
		return "-"
	}
	return formatSeconds(e.TTL)
}

func formatCount[N int64 | uint64](n N) string { return humanize.Comma(int64(n)) }

func formatSize(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

func formatSeconds(n int64) string { return (time.Duration(n) * time.Second).String() }

func formatTime(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05 MST") }

func formatShare(part, whole float64) string {
	if whole <= 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100*part/whole)
}
