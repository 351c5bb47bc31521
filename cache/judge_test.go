package cache

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/origin"
	"github.com/respcache/respcache/storage"
)

// spell says what a verdict does with the response, the waiters, the old entry and the client.
func (v verdict) spell() string {
	words := []string{string(v.reason), map[flight.State]string{
		flight.Filling: "stored, shared", flight.Storing: "renewed, shared",
		flight.Refused: "not shared", flight.Failed: "failed", flight.Cancelled: "waiters retry",
	}[v.state]}
	for _, effect := range []struct {
		holds bool
		word  string
	}{{v.mark, "marked"}, {v.removeOld, "old removed"}, {v.reply != nil, "old body sent"}, {v.wantsWhole, "whole wanted"}} {
		if effect.holds {
			words = append(words, effect.word)
		}
	}
	return strings.TrimPrefix(strings.Join(words, ", "), ", ")
}

func TestEveryVerdict(t *testing.T) {
	const etag, private = `Etag: "a"`, "Cache-Control: private"
	now := time.Now()
	old := func(x *exchange) {
		x.shaped.revalidates = true
		x.old.meta = &storage.Meta{
			Status: 200, ETag: `"a"`, Size: 4, Born: now.UnixNano(), Discard: now.Add(time.Hour).UnixNano(),
			Header: []storage.Field{{Name: "Etag", Values: []string{`"a"`}}},
		}
	}
	covered := func(x *exchange) { old(x); x.oldCoversError = true }
	head := func(x *exchange) { old(x); x.shaped.head, x.shaped.revalidates = true, false }
	for _, c := range []struct {
		code   int
		fields []string
		with   func(*exchange)
		want   string
	}{
		{200, []string{tenMinutes}, nil, "stored, shared"},
		{200, []string{"Cache-Control: max-age=0", etag}, nil, "stored, shared, marked"},
		{200, []string{private}, old, "private, not shared, marked, old removed"},
		{200, []string{private}, func(x *exchange) { old(x); x.Cookie = true }, "private, not shared, marked"},
		{200, []string{tenMinutes, "Content-Length: 101"}, nil, "too-large, not shared, marked, old removed"},
		{200, []string{tenMinutes}, func(x *exchange) { x.authenticatedBehind = true }, "authenticated, not shared, marked, old removed"},
		{200, []string{tenMinutes}, func(x *exchange) { x.cancelled = true }, "waiters retry"},
		{200, []string{tenMinutes, "X-Cache: STALE"}, old, "upstream-stale, not shared"},
		{304, []string{tenMinutes, "X-Cache: STALE"}, old, "upstream-stale, not shared, old body sent"},
		{304, []string{tenMinutes, etag}, old, "renewed, shared, old body sent"},
		{304, []string{private, etag}, old, "private, not shared, marked, old removed, old body sent"},
		{304, []string{tenMinutes, `Etag: "b"`}, old, "waiters retry, old removed, old body sent"},
		{304, []string{tenMinutes}, nil, "status, not shared"},
		{206, []string{tenMinutes, "Content-Range: bytes 0-1/50"}, nil, "partial, not shared, whole wanted"},
		{206, []string{tenMinutes, "Content-Range: bytes 0-1/500"}, old, "too-large, not shared, marked, old removed"},
		{206, []string{tenMinutes, "Content-Range: bytes 0-49/50"}, nil, "stored, shared"},
		{404, nil, old, "no-freshness, not shared, old removed"},
		{429, nil, old, "status, not shared"},
		{503, nil, old, "no-freshness, failed"},
		{503, []string{tenMinutes}, nil, "stored, shared"},
		{503, []string{tenMinutes}, covered, "origin-error, failed, old body sent"},
		{503, []string{tenMinutes}, func(x *exchange) { old(x); x.q.background = true }, "origin-error, failed"},
		{0, nil, func(x *exchange) { x.errorStatus = 502 }, "origin-error, failed"},
		{0, nil, func(x *exchange) { covered(x); x.errorStatus = 502 }, "origin-error, failed, old body sent"},
		{0, nil, func(x *exchange) { covered(x); x.errorStatus = 404 }, "origin-error, not shared, old removed"},
		{0, nil, func(x *exchange) { covered(x); x.errorStatus = 429 }, "origin-error, not shared"},
		{0, nil, nil, "no-freshness, not shared, marked, old removed"},
		{200, []string{tenMinutes, etag}, head, "renewed, shared, old body sent"},
		{200, []string{tenMinutes}, head, "head, waiters retry"},
		{200, []string{tenMinutes, `Etag: "b"`}, head, "head, waiters retry, old removed"},
	} {
		r := newRequest(t.Context(), http.MethodGet, "/")
		x := &exchange{q: &request{r: r, header: r.Header, survey: new(origin.Survey)}, shaped: new(shapedRequest), draft: new(storage.Meta), id: 1}
		x.Status, x.Header, x.Front, x.Sent, x.Received = c.code, http.Header{}, http.Header{}, now, now
		if setFields(x.Header, c.fields...); c.with != nil {
			c.with(x)
		}
		p := policy{maxObjectSize: 100}
		p.Keep = time.Hour
		before := fmt.Sprint(x.Header)
		if got := p.judge(x).spell(); got != c.want || fmt.Sprint(x.Header) != before {
			t.Errorf("%d %q: got %q, want %q; the header is now %v", c.code, c.fields, got, c.want, x.Header)
		}
	}
}
