package caddytest

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"testing"
)

// inside counts the requests that are in a respcache handler right now.
func (c *caddy) inside() int {
	c.t.Helper()
	stacks := c.admin("GET", "/debug/pprof/goroutine?debug=2", "").status(http.StatusOK).text
	return strings.Count(stacks, "respcache.(*Handler).ServeHTTP(")
}

// awaitInside waits until n requests have reached the cache and are held there.
func (c *caddy) awaitInside(n int) {
	c.t.Helper()
	eventually(c.t, fmt.Sprintf("%d requests to reach the cache", n), func() bool { return c.inside() >= n })
}

// metric sums the series of caddy_respcache_<name> whose labels hold all the parts.
func (c *caddy) metric(name string, labelParts ...string) float64 {
	c.t.Helper()
	name = "caddy_respcache_" + name
	page := c.admin("GET", "/metrics", "").bodyHas("# TYPE " + name + " ")
	var sum float64
series:
	for line := range strings.Lines(page.text) {
		if !strings.HasPrefix(line, name+" ") && !strings.HasPrefix(line, name+"{") {
			continue
		}
		for _, part := range labelParts {
			if !strings.Contains(line, part) {
				continue series
			}
		}
		value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
		must(c.t, err)
		sum += value
	}
	return sum
}

// awaitHit asks until the answer is a hit, for entries that are filled in the background.
func (c client) awaitHit(target string, headers ...string) *response {
	c.t.Helper()
	var r *response
	eventually(c.t, "a hit on "+target, func() bool {
		r = c.get(target, headers...)
		return r.field("X-Cache") == "HIT"
	})
	return r
}

// notCached checks that the response came from the origin, as a miss or a bypass.
func (r *response) notCached() *response {
	r.t.Helper()
	result := r.whole().field("X-Cache")
	return r.expect(result == "MISS" || result == "BYPASS", "X-Cache: MISS or BYPASS")
}

// row runs one row of a table as a subtest, on a path of its own.
func (c *caddy) row(name string, story func(t *testing.T, c *caddy, path string)) {
	c.t.Helper()
	path := "/" + strings.Map(func(r rune) rune {
		if r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' {
			return r
		}
		return '-'
	}, name)
	c.t.Run(name, func(t *testing.T) {
		sub := *c
		sub.client = c.in(t)
		story(t, &sub, path)
	})
}

// noise returns size bytes that depend on the seed and don't repeat, so that a
// shifted or spliced body differs from the right one.
func noise(seed uint64, size int) string {
	const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789 \n"
	rng := rand.NewPCG(seed, seed)
	text := make([]byte, 0, size+8)
	for len(text) < size {
		v := rng.Uint64()
		text = append(text, letters[v&63], letters[v>>8&63], letters[v>>16&63], letters[v>>24&63],
			letters[v>>32&63], letters[v>>40&63], letters[v>>48&63], letters[v>>56&63])
	}
	return string(text[:size])
}

// inParts is a step that sends a fresh response's first part, waits at the
// gate, and sends the rest.
func inParts(first string, g *gate, rest string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		addHeaders(w.Header(), append([]string{isFresh}, headers...))
		fmt.Fprint(w, first)
		_ = http.NewResponseController(w).Flush()
		g.pass()
		fmt.Fprint(w, rest)
	}
}

// thenCut is a step that takes the given one and then drops the connection.
func thenCut(step http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		step(w, r)
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	}
}

// hangUp is a step that drops the connection without an answer.
func hangUp(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }

// echo is a step that answers 200 with the value of a request header.
func echo(field string, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		answer(http.StatusOK, r.Header.Get(field), headers...)(w, r)
	}
}

// sent checks a header of the latest request for a path; "" means that it is absent.
func (o *origin) sent(path, field, want string) {
	o.t.Helper()
	if got := o.last(path).Header.Get(field); got != want {
		o.t.Errorf("the origin got %s: %q for %s, want %q", field, got, path, want)
	}
}

// settle waits until no fetch is in flight, and so none is still being committed.
func (c *caddy) settle() {
	c.t.Helper()
	eventually(c.t, "the fetches to end", func() bool { return c.metric("fetches_in_flight") == 0 })
}
