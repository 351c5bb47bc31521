package respcache

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// Size is a number of bytes. In JSON it is a number, or a string such as
// "512MB" or "1GiB".
type Size int64

// largestSize leaves room for sums, and is exact as the float64 that Caddy
// passes JSON numbers through.
const largestSize Size = 1 << 50

// UnmarshalJSON reads a number of bytes or a string with a unit.
func (s *Size) UnmarshalJSON(data []byte) (err error) {
	text := string(data)
	if text == "null" {
		return nil
	}
	if strings.HasPrefix(text, `"`) {
		if err := json.Unmarshal(data, &text); err != nil {
			return err
		}
	}
	*s, err = parseSize(text)
	return err
}

// parseSize refuses what go-humanize would misread: it drops commas, so that
// 1,5GB is 15GB, and rounds 1.500 down to one byte.
func parseSize(text string) (Size, error) {
	plain := strings.Join(strings.Fields(text), " ")
	if strings.Contains(plain, ",") {
		return 0, fmt.Errorf("the comma in %q is ambiguous; write a size like 1.5GB or 1500MB", text)
	}
	if _, err := strconv.ParseFloat(plain, 64); err == nil && strings.Contains(plain, ".") {
		return 0, fmt.Errorf("%q has a fraction but no unit; write a size like 1.5GB or 1500", text)
	}
	n, err := humanize.ParseBytes(plain)
	if err != nil || n > uint64(largestSize) || n == 0 && strings.ContainsAny(plain, "123456789") {
		return 0, fmt.Errorf("%q is not a size from 1 byte to 1PiB; write one like 512MB or 1GiB", text)
	}
	return Size(n), nil
}

func checkSize(s Size) error {
	if s < 1 || s > largestSize {
		return errors.New("it must be from 1 byte to 1PiB; write a size like 512MB or 1GiB")
	}
	return nil
}

// exact spells a size for messages, in the largest unit that loses nothing.
func (s Size) exact() string {
	n, unit := int64(s), "B"
	for _, next := range []string{"KiB", "MiB", "GiB", "TiB", "PiB"} {
		if n == 0 || n%1024 != 0 {
			break
		}
		n, unit = n/1024, next
	}
	return strconv.FormatInt(n, 10) + unit
}
