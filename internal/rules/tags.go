package rules

import (
	"net/http"
	"slices"
	"strings"
	"unicode"

	"github.com/dunglas/httpsfv"
)

// The limits on the distinct tags of one response.
const (
	maxTags     = 4096
	maxTagBytes = 64 << 10
)

// DefaultTagHeaders lists the fields that tags are read from.
var DefaultTagHeaders = []string{
	"Cache-Tag", "Cache-Tags", "Surrogate-Key", "Xkey", "X-Cache-Tags", "X-Magento-Tags", "Purge-Cache-Tags", "Cache-Groups",
}

// Tags returns the tags in the named fields: lower case, sorted, unique, and
// sharing no memory with h. It reports false when they are past the limits.
func Tags(h http.Header, fields []string) ([]string, bool) {
	var buf [16]string
	tags := buf[:0]
	for _, field := range fields {
		lines, separator := h[field], isTagSeparator
		if len(lines) > 0 && field == "Cache-Groups" {
			if groups, ok := parseGroups(lines); ok {
				// A group is one tag, whatever it contains.
				lines, separator = groups, func(rune) bool { return false }
			} else {
				// A tag that is dropped can't be purged, so read what was meant.
				separator = func(r rune) bool { return r == '"' || isTagSeparator(r) }
			}
		}
		for _, line := range lines {
			for tag := range strings.FieldsFuncSeq(line, separator) {
				if tags = append(tags, strings.ToLower(tag)); len(tags) < 2*maxTags {
					continue
				}
				if tags = distinct(tags); !WithinTagLimits(tags) {
					return nil, false
				}
			}
		}
	}
	if len(tags) == 0 {
		return nil, true
	}
	if tags = distinct(tags); !WithinTagLimits(tags) {
		return nil, false
	}
	own := make([]string, len(tags))
	for i, tag := range tags {
		own[i] = strings.Clone(tag)
	}
	return own, true
}

// WithinTagLimits reports whether one response may have these distinct tags or groups.
func WithinTagLimits(names []string) bool {
	size := 0
	for _, name := range names {
		size += len(name)
	}
	return len(names) <= maxTags && size <= maxTagBytes
}

func isTagSeparator(r rune) bool { return r == ',' || unicode.IsSpace(r) }

func distinct(names []string) []string {
	slices.Sort(names)
	return slices.Compact(names)
}

// Groups returns the distinct strings of a Cache-Groups or
// Cache-Group-Invalidation field (RFC 9875), in which case matters. A field
// that is not a structured list has none.
func Groups(h http.Header, field string) []string {
	groups, _ := parseGroups(h[field])
	return distinct(groups)
}

// parseGroups returns the non-empty strings of a structured list, and whether
// it holds nothing but strings.
func parseGroups(lines []string) (groups []string, valid bool) {
	if len(lines) == 0 {
		return nil, true
	}
	list, err := httpsfv.UnmarshalList(lines)
	if err != nil {
		return nil, false
	}
	valid = true
	for _, member := range list {
		item, _ := member.(httpsfv.Item)
		group, ok := item.Value.(string)
		if group != "" {
			groups = append(groups, group)
		}
		valid = valid && ok
	}
	return groups, valid
}
