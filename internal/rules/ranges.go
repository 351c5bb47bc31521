package rules

import (
	"math"
	"net/http"
	"strings"
)

// maxRanges is the most ranges that one request may ask for.
const maxRanges = 16

// Range is a non-empty run of bytes inside a body.
type Range struct{ Start, Length int64 }

// Ranges resolves a Range header against a body's size (RFC 9110, 14.1.2).
// It returns nil, true when the whole body should be sent instead: for bad
// syntax, another unit, an empty body, too many ranges, or overlaps that add
// up to more than the body.
func Ranges(header string, size int64) (ranges []Range, satisfiable bool) {
	unit, set, _ := strings.Cut(trim(header), "=")
	if !is(unit, "bytes") || size <= 0 {
		return nil, true
	}
	asked, left := 0, size
	for spec := range members(set) {
		r, valid := resolve(spec, size)
		if asked++; !valid || asked > maxRanges || r.Length > left {
			return nil, true
		}
		if r.Length > 0 {
			ranges, left = append(ranges, r), left-r.Length
		}
	}
	return ranges, len(ranges) > 0 || asked == 0
}

// resolve returns an empty Range for a valid spec that selects nothing.
func resolve(spec string, size int64) (r Range, valid bool) {
	from, to, dashed := strings.Cut(spec, "-")
	start, hasStart := number(from)
	end, hasEnd := number(to)
	if to == "" {
		end = math.MaxInt64
	}
	switch {
	case from == "" && hasEnd:
		return Range{Start: size - min(end, size), Length: min(end, size)}, true
	case !dashed, !hasStart, end < start, to != "" && !hasEnd:
		return Range{}, false
	case start >= size:
		return Range{}, true
	}
	return Range{Start: start, Length: min(end, size-1) - start + 1}, true
}

// RangeStart returns the first byte of a Range header's first range, or -1 if it names none.
func RangeStart(header string) int64 {
	unit, set, _ := strings.Cut(trim(header), "=")
	from, _, _ := strings.Cut(set, "-")
	if start, ok := number(trim(from)); ok && is(unit, "bytes") && start < math.MaxInt64/2 {
		return start
	}
	return -1
}

// ContentRange returns the range that a 206 holds and the length of the whole
// body (RFC 9110, 14.4), if it gives both.
func ContentRange(h http.Header) (r Range, length int64, ok bool) {
	unit, rest, _ := strings.Cut(first(h["Content-Range"]), " ")
	spec, total, _ := strings.Cut(rest, "/")
	from, to, _ := strings.Cut(spec, "-")
	start, hasStart := number(from)
	end, hasEnd := number(to)
	length, hasLength := number(total)
	if !is(unit, "bytes") || len(h["Content-Range"]) > 1 || !hasStart || !hasEnd || !hasLength || end < start || end >= length {
		return Range{}, 0, false
	}
	return Range{Start: start, Length: end - start + 1}, length, true
}
