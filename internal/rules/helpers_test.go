package rules

import (
	"net/http"
	"strings"
	"time"
)

var now = time.Date(2025, time.March, 4, 12, 0, 0, 0, time.UTC)

// header reads fields written as "Name: value", one a line.
func header(text string) http.Header {
	h := http.Header{}
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(line, ":")
		h.Add(name, strings.TrimSpace(value))
	}
	return h
}

// at writes the HTTP date that is d from now.
func at(d time.Duration) string { return now.Add(d).Format(http.TimeFormat) }

// answer is a 200 that arrived just now, with no delay.
func answer(fields string) Exchange {
	return Exchange{Status: http.StatusOK, Header: header(fields), Sent: now, Received: now}
}
