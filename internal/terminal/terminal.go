// Package terminal lays out the command line's output. URLs and tags come from
// strangers, so nothing it prints can steer a terminal.
package terminal

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/term"
)

// Safe spells out control characters, invisible marks and invalid UTF-8.
func Safe(s string) string {
	var out strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if r != utf8.RuneError && strconv.IsPrint(r) {
			out.WriteRune(r)
		} else {
			quoted := strconv.QuoteToASCII(s[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		}
		s = s[size:]
	}
	return out.String()
}

// SafeJSON escapes the unprintable characters that JSON may hold raw. The
// value stays the same.
func SafeJSON(data []byte) string {
	var out strings.Builder
	for _, r := range string(data) {
		if r < 0x7f || strconv.IsPrint(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.Encode([]rune{r}) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	return out.String()
}

// Table aligns rows in columns, and makes each cell Safe.
func Table(rows [][]string) string {
	var widths []int
	for _, row := range rows {
		for i, cell := range row {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			if i < len(row)-1 {
				widths[i] = max(widths[i], utf8.RuneCountInString(Safe(cell)))
			}
		}
	}
	var out strings.Builder
	for _, row := range rows {
		var line strings.Builder
		for i, cell := range row {
			fmt.Fprintf(&line, "%-*s  ", widths[i], Safe(cell))
		}
		out.WriteString(strings.TrimRight(line.String(), " ") + "\n")
	}
	return out.String()
}

// Progress is a line that rewrites itself on a terminal. The zero value is silent.
type Progress struct {
	w     io.Writer
	width int
}

// NewProgress returns a Progress on w, silent unless w is a terminal.
func NewProgress(w io.Writer) *Progress {
	if f, ok := w.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		return &Progress{w: w}
	}
	return &Progress{}
}

// Show replaces the line. It pads with spaces, which every console understands.
func (p *Progress) Show(text string) {
	if p.w != nil {
		_, _ = fmt.Fprintf(p.w, "\r%-*s\r", p.width, text)
		p.width = len(text)
	}
}
