package respcache

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/caddyserver/caddy/v2"
	"golang.org/x/net/http/httpguts"
)

// The limits on settings, as docs/configuration.md states them.
const (
	maxNameLength      = 256
	maxRefreshes       = 1 << 16
	maxRefreshWorkers  = 1 << 10
	maxRefreshQueue    = 1 << 20
	maxRecordsPerScope = 1 << 24
	minSettingDuration = caddy.Duration(time.Millisecond)
	maxSettingDuration = caddy.Duration(3650 * 24 * time.Hour)
)

// within names the setting that err is about.
func within(setting string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", setting, err)
}

// ifSet checks v unless it is zero, which in JSON asks for the default.
func ifSet[T comparable](v T, check func(T) error) error {
	var zero T
	if v == zero {
		return nil
	}
	return check(v)
}

func each[T any](values []T, check func(T) error) error {
	for _, v := range values {
		if err := check(v); err != nil {
			return err
		}
	}
	return nil
}

func oneOf(choices ...string) func(string) error {
	return func(v string) error {
		if !slices.Contains(choices, v) {
			return fmt.Errorf("%q is not one of %s", v, strings.Join(choices, ", "))
		}
		return nil
	}
}

func upTo(limit int) func(int) error {
	return func(n int) error {
		if n < 1 || n > limit {
			return fmt.Errorf("%d is out of range; give a number from 1 to %d", n, limit)
		}
		return nil
	}
}

// checkDuration accepts 0. The lower limit catches seconds written in JSON as
// a number, which Caddy reads as nanoseconds.
func checkDuration(d caddy.Duration) error {
	if d != 0 && (d < minSettingDuration || d > maxSettingDuration) {
		return fmt.Errorf("%s is out of range; give a duration from 1ms to 3650d, like 90s", time.Duration(d))
	}
	return nil
}

func checkStatus(status int) error {
	if status < 200 || status > 599 || status == http.StatusPartialContent || status == http.StatusNotModified {
		return fmt.Errorf("status %d can't be stored; give one from 200 to 599, other than 206 and 304", status)
	}
	return nil
}

func checkName(name string) error {
	if name == "" || len(name) > maxNameLength || strings.ContainsFunc(name, unicode.IsControl) {
		return fmt.Errorf("a name has 1 to %d bytes and no control character", maxNameLength)
	}
	return nil
}

// isPlainToken leaves out "*", which is legal in a name but is meant as a
// wildcard by whoever types it.
func isPlainToken(name string) bool {
	return httpguts.ValidHeaderFieldName(name) && !strings.Contains(name, "*")
}

func checkFieldName(name string) error {
	if !isPlainToken(name) {
		return fmt.Errorf("%+q is not a header name; give whole names like X-Lang, without commas, colons or wildcards", name)
	}
	return nil
}
