// Package wire reads purge requests in the forms that people and programs send
// them: the admin API's JSON, lists of URLs, and PURGE with its relatives.
package wire

import (
	"errors"
	"fmt"
	"net/http"
	"unicode/utf8"

	"github.com/respcache/respcache/purge"
)

// The limits of one purge request.
const (
	MaxBytes     = 1 << 20
	MaxSelectors = 10_000
	// MaxSelectorBytes is more than any stored URL or tag can take.
	MaxSelectorBytes = 64 << 10
)

// ErrTooLarge is wrapped by the errors for input past a limit.
var ErrTooLarge = errors.New("too large")

var (
	errTooManyBytes     = fmt.Errorf("%w: a purge request takes at most 1 MiB; split it", ErrTooLarge)
	errTooManySelectors = fmt.Errorf("%w: a purge request takes at most 10,000 selectors; split it, or purge by prefix or tag", ErrTooLarge)
	errLongSelector     = fmt.Errorf("%w: a selector takes at most 64 KiB, and nothing longer is ever cached", ErrTooLarge)
)

// Status returns the HTTP status for an error of this package.
func Status(err error) int {
	if errors.Is(err, ErrTooLarge) {
		return http.StatusRequestEntityTooLarge
	}
	return http.StatusBadRequest
}

// Answer is the admin API's reply to a purge that is in force on this node.
type Answer struct {
	Generation uint64       `json:"generation"`
	Accepted   Counts       `json:"accepted"`
	Nodes      *purge.Nodes `json:"nodes,omitempty"`
	// Pending says why other nodes may not have applied the purge yet.
	Pending string `json:"pending,omitempty"`
	// Error says why the purge may not outlast a restart.
	Error string `json:"error,omitempty"`
}

// Counts gives the number of selectors in each scope.
type Counts struct {
	URLs     int  `json:"urls"`
	Prefixes int  `json:"prefixes"`
	Hosts    int  `json:"hosts"`
	Tags     int  `json:"tags"`
	All      bool `json:"all,omitempty"`
}

// Count counts the selectors of req.
func Count(req purge.Request) Counts {
	return Counts{URLs: len(req.URLs), Prefixes: len(req.Prefixes), Hosts: len(req.Hosts), Tags: len(req.Tags), All: req.All}
}

// Clip shortens s to about limit bytes, so that a stranger's text can't fill a
// message or a log.
func Clip(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	for limit > 0 && !utf8.RuneStart(s[limit]) {
		limit--
	}
	return s[:limit] + "..."
}

// quote returns s as it should stand in a message.
func quote(s string) string { return fmt.Sprintf("%q", Clip(s, 120)) }
