package wire

import (
	"fmt"
	"strings"

	"github.com/respcache/respcache/internal/weburl"
	"github.com/respcache/respcache/purge"
)

// AddPath adds a path and query of a host to a purge. With a final * it stands
// for all that is below its last slash.
func AddPath(req *purge.Request, host, target string) error {
	before, wildcard := strings.CutSuffix(target, "*")
	if wildcard {
		target = before[:strings.LastIndexByte(before, '/')+1]
	}
	u, err := Message{Host: host, Target: target}.url()
	switch {
	case err != nil:
		return err
	case !wildcard:
		req.URLs = append(req.URLs, u)
	case u.Path == "/":
		req.Hosts = append(req.Hosts, u.Host)
	default:
		req.Prefixes = append(req.Prefixes, u)
	}
	return nil
}

// ParseCacheInvalidate reads the X-Cache-Invalidate that Ghost sends on the
// response to a write: a list of paths, which count only on that request's host.
func ParseCacheInvalidate(host string, lines []string) (req purge.Request, err error) {
	targets := strings.FieldsFunc(strings.Join(lines, ","), separatesTags)
	if len(targets) > MaxSelectors {
		return req, errTooManySelectors
	}
	for _, target := range targets {
		if other, path, query, err := weburl.Parse(target); err == nil && !IsPath(target) && other == weburl.Host(host) {
			target = strings.TrimSuffix(path+"?"+query, "?")
		}
		if !IsPath(target) {
			continue // another host's, which this one has no say over
		}
		if err := AddPath(&req, host, target); err != nil {
			return purge.Request{}, fmt.Errorf("X-Cache-Invalidate: %w", err)
		}
	}
	return req, nil
}
