package wire

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"

	"github.com/respcache/respcache/purge"
)

// MaxListBytes is the size of the largest list of URLs.
const MaxListBytes = 128 << 20

// ReadList reads URLs, one a line, skipping blank lines and # comments. It
// stops at the first line that is not a URL, and names it.
func ReadList(r io.Reader) ([]purge.URL, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxListBytes+1))
	if err != nil {
		return nil, err
	}
	if len(data) > MaxListBytes {
		return nil, fmt.Errorf("%w: a list takes at most 128 MiB; split it, or purge by prefix or tag", ErrTooLarge)
	}
	text, err := decode(data)
	if err != nil {
		return nil, err
	}
	var urls []purge.URL
	number := 0
	for line := range strings.Lines(text) {
		number++
		if line = trim(line); line == "" || line[0] == '#' {
			continue
		}
		u, err := parseLine(line)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
		urls = append(urls, u)
	}
	if len(urls) == 0 {
		return nil, errors.New("it has no URLs; write one a line")
	}
	return urls, nil
}

// parseLine is stricter than ParseURL: a heading or a second column would
// otherwise pass for part of a URL, and the purge would miss without a word.
func parseLine(line string) (purge.URL, error) {
	if inner, ok := strings.CutPrefix(line, `"`); ok && strings.IndexByte(inner, '"') == len(inner)-1 && inner != "" {
		line = trim(inner[:len(inner)-1]) // A spreadsheet quotes a cell with a comma.
	} else if hasColumns(line) {
		return purge.URL{}, fmt.Errorf("%s looks like several columns; keep one URL a line, in double quotes if it is right as it is", quote(line))
	}
	if !strings.ContainsAny(line, "./:") && !strings.EqualFold(line, "localhost") {
		return purge.URL{}, fmt.Errorf("%s looks like a heading, not a URL; remove it, or start the line with #", quote(line))
	}
	return ParseURL(line)
}

func hasColumns(line string) bool {
	path, _, _ := strings.Cut(strings.ToLower(line), "?")
	for _, next := range []string{",http://", ",https://", ";http://", ";https://"} {
		if strings.Contains(path, next) {
			return true
		}
	}
	return strings.ContainsFunc(line, unicode.IsSpace) || strings.HasSuffix(line, ",") || strings.HasSuffix(line, ";")
}
