// Package rules answers the questions of HTTP caching (RFC 9110, RFC 9111 and
// their companions) as pure functions of headers and a time. Header maps must
// have canonical keys.
package rules

import (
	"iter"
	"math"
	"strings"
	"time"
)

// longest stands for any greater span of time (RFC 9111, 1.2.2). It is 68
// years, so a sum of four still fits a Duration.
const longest = (1 << 31) * time.Second

// The times that Unix nanoseconds can hold, to the second.
var (
	firstTime = time.Unix(math.MinInt64/int64(time.Second), 0).UTC()
	lastTime  = time.Unix(math.MaxInt64/int64(time.Second), 0).UTC()
)

// ParseDate reads an HTTP date in any of its three formats, ignoring case
// (RFC 9111, 4.2). The result is clamped to what Unix nanoseconds can hold.
func ParseDate(s string) (time.Time, bool) {
	s = trim(s)
	if t, ok := parseFixdate(s); ok {
		return clampTime(t), true
	}
	return parseAnyDate(s)
}

// parseFixdate is a short cut for the one spelling that nearly all dates have.
func parseFixdate(s string) (time.Time, bool) {
	const shape = "Mon, 02 Jan 2006 15:04:05 GMT"
	if len(s) != len(shape) || s[3:5] != ", " || s[7] != ' ' || s[11] != ' ' || s[16] != ' ' ||
		s[19] != ':' || s[22] != ':' || s[25:] != " GMT" {
		return time.Time{}, false
	}
	valid := true
	field := func(digits string, most int64) int {
		n, ok := number(digits)
		valid = valid && ok && n <= most
		return int(n)
	}
	name := func(names, s string) int {
		i := strings.Index(names, s)
		valid = valid && i%3 == 0
		return i / 3
	}
	name("MonTueWedThuFriSatSun", s[:3])
	day, month := field(s[5:7], 31), time.Month(name("JanFebMarAprMayJunJulAugSepOctNovDec", s[8:11])+1)
	t := time.Date(field(s[12:16], 9999), month, day, field(s[17:19], 23), field(s[20:22], 59), field(s[23:25], 59), 0, time.UTC)
	return t, valid && (0 < day && day <= 28 || t.Day() == day)
}

func parseAnyDate(s string) (time.Time, bool) {
	if len(s) < len("Mon Jan  2 15:04:05 2006") {
		return time.Time{}, false
	}
	layout := time.ANSIC
	if s[3] != ' ' {
		zone := len(s) - len(" GMT")
		if !strings.EqualFold(s[zone:], " GMT") {
			return time.Time{}, false
		}
		s, layout = s[:zone], "Monday, 02-Jan-06 15:04:05"
		if s[3] == ',' {
			layout = "Mon, 02 Jan 2006 15:04:05"
		}
	}
	// time.Parse also takes short hours, fractions and runs of spaces.
	_, fields, _ := strings.Cut(s, " ")
	_, want, _ := strings.Cut(layout, " ")
	if len(fields) != len(want) || !isDigit(fields[strings.IndexByte(want, ':')-2]) {
		return time.Time{}, false
	}
	t, err := time.Parse(layout, s)
	if err != nil {
		return time.Time{}, false
	}
	return clampTime(t), true
}

// dateOf reads a field that may hold only one date.
func dateOf(lines []string) (time.Time, bool) {
	if len(lines) != 1 {
		return time.Time{}, false
	}
	return ParseDate(lines[0])
}

func clampTime(t time.Time) time.Time {
	switch {
	case t.Before(firstTime):
		return firstTime
	case t.After(lastTime):
		return lastTime
	}
	return t
}

func clamp(d time.Duration) time.Duration { return min(max(d, 0), longest) }

// number reads one or more digits, saturating at the largest int64.
func number(s string) (n int64, ok bool) {
	for i := range len(s) {
		if !isDigit(s[i]) {
			return 0, false
		}
		if digit := int64(s[i] - '0'); n > (math.MaxInt64-digit)/10 {
			n = math.MaxInt64
		} else {
			n = n*10 + digit
		}
	}
	return n, s != ""
}

func seconds(n int64) time.Duration {
	return time.Duration(min(n, int64(longest/time.Second))) * time.Second
}

// members yields the non-empty members of a list that has no quoted strings.
func members(lines ...string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, rest := range lines {
			for rest != "" {
				var member string
				member, rest, _ = strings.Cut(rest, ",")
				if member = trim(member); member != "" && !yield(member) {
					return
				}
			}
		}
	}
}

func first(lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	return trim(lines[0])
}

func trim(s string) string {
	for s != "" && isSpace(s[0]) {
		s = s[1:]
	}
	for s != "" && isSpace(s[len(s)-1]) {
		s = s[:len(s)-1]
	}
	return s
}

// cutToken splits s after its leading token (RFC 9110, 5.6.2), which may be empty.
func cutToken(s string) (token, rest string) {
	i := 0
	for i < len(s) && (isDigit(s[i]) || isLetter(s[i]) || strings.IndexByte("-!#$%&'*+.^_`|~", s[i]) >= 0) {
		i++
	}
	return s[:i], s[i:]
}

func isToken(s string) bool {
	token, rest := cutToken(s)
	return token != "" && rest == ""
}

func isSpace(c byte) bool  { return c == ' ' || c == '\t' }
func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' }

// mediaType returns a Content-Type in lower case, without parameters.
func mediaType(value string) string {
	value, _, _ = strings.Cut(value, ";")
	return strings.ToLower(trim(value))
}
