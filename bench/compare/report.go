package main

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
)

// result holds a row's runs: ours, then theirs.
type result struct {
	row
	runs [2][]measurement
}

// ratios returns ours over theirs for each round, in ascending order. Within a
// round the two ran back to back, which cancels most of a machine's drift.
func (r result) ratios(perCPU bool) []float64 {
	ratios := make([]float64, len(r.runs[0]))
	for i, ours := range r.runs[0] {
		ratios[i] = over(ours, r.runs[1][i], perCPU)
	}
	slices.Sort(ratios)
	return ratios
}

// ratio is over all rounds together. A median would leave out the few in which
// a large heap is collected.
func (r result) ratio(perCPU bool) float64 {
	var totals [2]measurement
	for i, runs := range r.runs {
		for _, m := range runs {
			totals[i].add(m)
		}
	}
	return over(totals[0], totals[1], perCPU)
}

func over(ours, theirs measurement, perCPU bool) float64 {
	if perCPU {
		return theirs.microsEach() / ours.microsEach()
	}
	return ours.rate() / theirs.rate()
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

// both formats the median of a figure for each side.
func (r result) both(format string, figure func(measurement) float64) string {
	var cells [2]string
	for i, runs := range r.runs {
		values := make([]float64, len(runs))
		for j, m := range runs {
			values[j] = figure(m)
		}
		cells[i] = fmt.Sprintf(format, median(values))
	}
	return cells[0] + " / " + cells[1]
}

func table(results []result) string {
	var out strings.Builder
	out.WriteString("| Work | Against | Ratio | Range | Goal | By CPU | Requests a second | p99, ms | CPU a request, µs |\n")
	out.WriteString("|---|---|--:|--:|--:|--:|--:|--:|--:|\n")
	for _, r := range results {
		ratios, goal := r.ratios(r.perCPU), ""
		if r.goal > 0 {
			goal = fmt.Sprint(r.goal)
		}
		fmt.Fprintf(&out, "| %s | %s | **%.2f** | %.2f–%.2f | %s | %.2f | %s | %s | %s |\n",
			r.work, r.against, r.ratio(r.perCPU), ratios[0], ratios[len(ratios)-1], goal, r.ratio(true),
			r.both("%.0f", measurement.rate),
			r.both("%.1f", func(m measurement) float64 { return m.p99.Seconds() * 1000 }),
			r.both("%.0f", measurement.microsEach))
	}
	return out.String()
}

// plot draws each ratio as a bar from 1, on a logarithmic scale.
func plot(results []result) string {
	const top, step, width = 56, 38, 860
	x := func(ratio float64) float64 { return 500 + 52*math.Log2(min(max(ratio, 0.2), 64)) }
	bottom := top + step*len(results)
	var out strings.Builder
	fmt.Fprintf(&out, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13">`+
		`<rect width="100%%" height="100%%" fill="#fff"/>`+
		`<text x="16" y="26" font-weight="bold">Each over its peer: right of 1 is faster, and a black tick marks the goal</text>`+"\n",
		width, bottom+32)
	for _, tick := range []float64{0.25, 0.5, 1, 2, 4, 8, 16, 32} {
		fmt.Fprintf(&out, `<path d="M%.0f %dV%d" stroke="#ddd"/><text x="%.0f" y="%d" text-anchor="middle" fill="#555">%g</text>`+"\n",
			x(tick), top-10, bottom, x(tick), bottom+18, tick)
	}
	for i, r := range results {
		y, ratio, colour := top+step*i, r.ratio(r.perCPU), "#2a7ab0"
		if ratio < 1 {
			colour = "#d98032"
		}
		fmt.Fprintf(&out, `<text x="16" y="%d">%s</text><text x="16" y="%d" fill="#666" font-size="11">against %s</text>`,
			y+10, html.EscapeString(r.work), y+24, html.EscapeString(r.against))
		fmt.Fprintf(&out, `<path d="M%.1f %dH%.1f" stroke="%s" stroke-width="18"/><text x="%.0f" y="%d">%.2f</text>`+"\n",
			x(1), y+12, x(ratio), colour, x(max(ratio, r.goal, 1))+8, y+17, ratio)
		if r.goal > 0 {
			fmt.Fprintf(&out, `<path d="M%.1f %dv26" stroke="#000" stroke-width="2"/>`+"\n", x(r.goal), y-1)
		}
	}
	return out.String() + "</svg>\n"
}
