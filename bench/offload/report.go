package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// result is what one trial measured.
type result struct {
	// requests and bytes are the origin's.
	requests, bytes int64
	// waits has one entry for each client's request, also for those among the errors.
	waits  []time.Duration
	errors int
}

// p99 is by nearest rank, so it is the longest wait of fewer than 100.
func (r result) p99() time.Duration {
	return slices.Sorted(slices.Values(r.waits))[(len(r.waits)*99+99)/100-1]
}

// row has a scenario's results in the order of caches.
type row struct {
	scenario
	results []result
}

// meetsGoal reports whether respcache made at most one fetch more than any peer, and had no more errors.
func (r row) meetsGoal() bool {
	ours, nginx := r.results[0], r.results[2]
	if r.goal != nil {
		return ours.errors == 0 && r.goal(ours, nginx)
	}
	return !slices.ContainsFunc(r.results[1:], func(peer result) bool {
		return ours.requests > peer.requests+1 || ours.errors > peer.errors
	})
}

func table(rows []row) string {
	var b strings.Builder
	b.WriteString("| Scenario | Cache | Origin requests | Origin KiB | Errors | p99 wait | Goal |\n|---|---|--:|--:|--:|--:|---|\n")
	for _, r := range rows {
		title, goal := fmt.Sprintf("%s (`%s`)", r.title, r.name), "**missed**"
		if r.meetsGoal() {
			goal = "met"
		}
		for i, res := range r.results {
			fmt.Fprintf(&b, "| %s | %s | %d | %d | %d of %d | %s | %s |\n",
				title, caches[i].name, res.requests, (res.bytes+512)>>10, res.errors, len(res.waits), formatWait(res.p99()), goal)
			title, goal = "", ""
		}
	}
	return b.String()
}

func formatWait(d time.Duration) string {
	if d < time.Second {
		return fmt.Sprintf("%.0f ms", d.Seconds()*1000)
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}
