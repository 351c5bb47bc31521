package purge

import (
	"fmt"
	"strings"

	"github.com/respcache/respcache/internal/weburl"
)

// ParseURL reads a URL as people paste it: with or without scheme, port or
// fragment, in any case and any percent-encoding.
func ParseURL(raw string) (URL, error) {
	host, path, query, err := weburl.Parse(raw)
	if err != nil {
		return URL{}, fmt.Errorf("%q is not a URL: %w", raw, err)
	}
	return URL{Host: host, Path: path, Query: query}, nil
}

// String returns the URL without a scheme.
func (u URL) String() string {
	host := u.Host
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	}
	if u.Query == "" {
		return host + u.Path
	}
	return host + u.Path + "?" + u.Query
}
