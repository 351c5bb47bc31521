package main

import (
	"fmt"
	"html"
	"strings"
)

// colors are in the order of caches.
var colors = []string{"#0969da", "#d98e04", "#8c959f"}

// plot draws each scenario's origin requests as bars, scaled to the longest of the three.
func plot(rows []row) string {
	const (
		width, top, line, block = 760, 64, 18, 88
		barLeft, barWidth       = 100, 380
		errorsRight, waitRight  = 650, 740
	)
	var b strings.Builder
	text := func(x, y int, attributes, s string) {
		fmt.Fprintf(&b, "<text x=\"%d\" y=\"%d\" %s>%s</text>\n", x, y, attributes, html.EscapeString(s))
	}
	const bold, right = `font-weight="bold"`, `text-anchor="end"`
	height := top + block*len(rows)
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" `+
		`font-family="sans-serif" font-size="13" fill="#1f2328">`+"\n"+`<rect width="%[1]d" height="%[2]d" fill="#fff"/>`+"\n", width, height)
	text(20, 26, bold+` font-size="16"`, "Requests that reach the origin")
	text(20, 46, "", "Fewer is better. Each scenario has its own scale.")
	text(errorsRight, 46, right, "Errors")
	text(waitRight, 46, right, "p99 wait")
	for i, r := range rows {
		y, most := top+block*i+12, int64(1)
		text(20, y, bold, r.title)
		for _, res := range r.results {
			most = max(most, res.requests)
		}
		for j, res := range r.results {
			y += line
			length := int(res.requests * barWidth / most)
			text(barLeft-8, y, right, caches[j].name)
			fmt.Fprintf(&b, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"13\" fill=%q/>\n", barLeft, y-11, length, colors[j])
			text(barLeft+length+6, y, "", fmt.Sprint(res.requests))
			text(errorsRight, y, right, fmt.Sprintf("%d of %d", res.errors, len(res.waits)))
			text(waitRight, y, right, formatWait(res.p99()))
		}
	}
	return b.String() + "</svg>\n"
}
