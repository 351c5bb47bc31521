package cluster

import (
	"fmt"
	"net/url"
	"strings"

	"github.com/respcache/respcache/purge"
)

// A purge travels as one line of ASCII, such as
//
//	hard url=example.com,/a,x=1 tag=product-42
//
// JSON would not do: it replaces bytes that are not UTF-8, which a tag may hold.

const (
	flushAll = "hard all"
	// maxEncodedPurge leaves room for the largest purge request with every byte escaped.
	maxEncodedPurge = 8 << 20
)

func encodePurge(req purge.Request) string {
	line := []byte("hard")
	if req.Soft {
		line = []byte("soft")
	}
	if req.All {
		line = append(line, " all"...)
	}
	for _, u := range req.URLs {
		line = appendWord(line, " url=", u.Host, u.Path, u.Query)
	}
	for _, u := range req.Prefixes {
		line = appendWord(line, " prefix=", u.Host, u.Path, u.Query)
	}
	for _, host := range req.Hosts {
		line = appendWord(line, " host=", host)
	}
	for _, tag := range req.Tags {
		line = appendWord(line, " tag=", tag)
	}
	for _, group := range req.Groups {
		line = appendWord(line, " group=", group)
	}
	if len(line) > maxEncodedPurge {
		return encodePurge(purge.Request{All: true, Soft: req.Soft})
	}
	return string(line)
}

func appendWord(line []byte, name string, parts ...string) []byte {
	const hex = "0123456789ABCDEF"
	line = append(line, name...)
	for i, part := range parts {
		if i > 0 {
			line = append(line, ',')
		}
		for _, c := range []byte(part) {
			if c <= ' ' || c >= 0x7f || c == '%' || c == ',' {
				line = append(line, '%', hex[c>>4], hex[c&15])
			} else {
				line = append(line, c)
			}
		}
	}
	return line
}

// decodePurge refuses whatever it does not know, so that nothing is skipped.
func decodePurge(line string) (purge.Request, error) {
	mode, words, more := strings.Cut(line, " ")
	if mode != "hard" && mode != "soft" {
		return purge.Request{}, fmt.Errorf("unknown purge mode %.40q", mode)
	}
	req := purge.Request{Soft: mode == "soft"}
	for more {
		var word string
		word, words, more = strings.Cut(words, " ")
		if !addSelector(&req, word) {
			return purge.Request{}, fmt.Errorf("unknown selector %.40q", word)
		}
	}
	return req, nil
}

func addSelector(req *purge.Request, word string) bool {
	name, value, found := strings.Cut(word, "=")
	if !found {
		req.All = word == "all"
		return req.All
	}
	// The copy keeps a record in the table from holding on to a whole batch.
	parts := strings.SplitN(strings.Clone(value), ",", 4)
	for i, part := range parts {
		var err error
		if parts[i], err = url.PathUnescape(part); err != nil {
			return false
		}
	}
	switch {
	case name == "url" && len(parts) == 3:
		req.URLs = append(req.URLs, purge.URL{Host: parts[0], Path: parts[1], Query: parts[2]})
	case name == "prefix" && len(parts) == 3:
		req.Prefixes = append(req.Prefixes, purge.URL{Host: parts[0], Path: parts[1], Query: parts[2]})
	case name == "host" && len(parts) == 1:
		req.Hosts = append(req.Hosts, parts[0])
	case name == "tag" && len(parts) == 1:
		req.Tags = append(req.Tags, parts[0])
	case name == "group" && len(parts) == 1:
		req.Groups = append(req.Groups, parts[0])
	default:
		return false
	}
	return true
}
