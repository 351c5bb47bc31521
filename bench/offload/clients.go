package main

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
)

// clientPatience is how long a client waits for a whole response.
const clientPatience = 30 * time.Second

// visit is one client's request.
type visit struct {
	// path may have a query.
	path   string
	header http.Header
	// right reports whether a body is the right one. If it is nil, the body
	// must be the first edition of the page.
	right func(body []byte) bool
}

// crowd sends n visits at random times between from and to on the scenario's
// clock, whether or not the earlier ones have been answered. It calls next at
// each of those times, and returns when all have ended.
func (t *trial) crowd(n int, from, to time.Duration, next func() visit) {
	times := make([]time.Duration, n)
	for i := range times {
		times[i] = from + time.Duration(t.rng.Float64()*float64(to-from))
	}
	slices.Sort(times)
	var wg sync.WaitGroup
	for _, at := range times {
		sleep(t.ctx, at-t.elapsed())
		v := next()
		wg.Go(func() { t.get(v) })
	}
	wg.Wait()
}

func home() visit { return visit{path: "/"} }

// get sends one visit, and records its wait and whether it was answered rightly.
func (t *trial) get(v visit) {
	if v.right == nil {
		path, _, _ := strings.Cut(v.path, "?")
		v.right = func(body []byte) bool { return bytes.Equal(body, page(path, 0)) }
	}
	start := time.Now()
	body, err := t.send(http.MethodGet, "http://"+t.addr+v.path, v.header, "")
	t.record(time.Since(start), err == nil && v.right(body))
}

// record counts one client's request. A scenario that reads a response in its own way calls it itself.
func (t *trial) record(wait time.Duration, answered bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.result.waits = append(t.result.waits, wait); !answered {
		t.result.errors++
	}
}

// command sends a request that is not a client's, and has to succeed.
func (t *trial) command(method, url, body string) error {
	_, err := t.send(method, url, nil, body)
	return err
}

func (t *trial) send(method, url string, header http.Header, body string) ([]byte, error) {
	req, err := http.NewRequestWithContext(t.ctx, method, url, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	maps.Copy(req.Header, header)
	res, err := t.client.Do(req)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	answer, err := io.ReadAll(res.Body)
	if err == nil && res.StatusCode/100 != 2 {
		err = fmt.Errorf("%s %s: %s: %.200s", method, url, res.Status, answer)
	}
	return answer, err
}
