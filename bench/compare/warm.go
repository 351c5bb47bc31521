package main

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"
)

const warmers = 16

var client = &http.Client{Timeout: time.Minute, Transport: &http.Transport{
	TLSClientConfig:     &tls.Config{InsecureSkipVerify: true}, // our own server on loopback
	MaxIdleConnsPerHost: warmers,
}}

func get(ctx context.Context, url string, gzip bool) (*http.Response, []byte, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, nil, err
	}
	if !gzip { // otherwise the transport asks for gzip, and decodes it
		req.Header.Set("Accept-Encoding", "identity")
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return resp, body, err
}

// inParallel calls do with each number below count, on that many goroutines.
func inParallel(workers, count int, do func(int) error) error {
	errs := make([]error, workers)
	var wg sync.WaitGroup
	for w := range workers {
		wg.Go(func() {
			for i := w; i < count && errs[w] == nil; i += workers {
				errs[w] = do(i)
			}
		})
	}
	wg.Wait()
	return errors.Join(errs...)
}

// warm fills the cache, lets the server settle under load, and then checks that
// it answers as the row assumes.
func (b *bench) warm(ctx context.Context, srv *server, s side) error {
	// A certificate may be a moment in the making.
	for tries := 0; b.check(ctx, srv, s, 0) != nil && tries < 50; tries++ {
		time.Sleep(100 * time.Millisecond)
	}
	last := 0
	if s.urls == zipfURLs {
		last = zipfCount - 1
		err := inParallel(warmers, zipfCount, func(i int) error {
			_, _, err := get(ctx, srv.url+s.path+strconv.Itoa(i), false)
			return err
		})
		if err != nil {
			return err
		}
	}
	if s.purgeBatch > 0 {
		if err := fillTable(ctx, srv); err != nil {
			return err
		}
	}
	for range 120 {
		if _, err := b.measure(ctx, srv, s, 2*time.Second); err != nil {
			return err
		}
		if s.urls != newURLs || settled(ctx, srv) {
			break
		}
	}
	return errors.Join(b.check(ctx, srv, s, last/2), b.check(ctx, srv, s, last))
}

// settled reports whether a store that takes new URLs is full, so that each costs
// an eviction too, and has been so for long enough that the heap has stopped growing.
func settled(ctx context.Context, srv *server) bool {
	var stats struct {
		Stores []struct{ Entries, Evictions int }
	}
	_, body, err := get(ctx, srv.admin+"/respcache/stats", false)
	if err != nil || json.Unmarshal(body, &stats) != nil || len(stats.Stores) == 0 {
		return true // the server has no cache
	}
	return stats.Stores[0].Evictions > stats.Stores[0].Entries/2
}

func (b *bench) check(ctx context.Context, srv *server, s side, n int) error {
	resp, body, err := get(ctx, srv.url+s.path+strconv.Itoa(n), s.gzip)
	if err != nil {
		return err
	}
	xCache := resp.Header.Get("X-Cache")
	if string(body) != b.bodies[strings.Trim(s.path, "/")] || resp.Uncompressed != s.gzip || s.xCache != "" && xCache != s.xCache {
		return fmt.Errorf("%s gave %s, X-Cache %q, %d bytes, gzip %t", resp.Request.URL, resp.Status, xCache, len(body), resp.Uncompressed)
	}
	return nil
}

// profile saves Caddy's CPU profile under a side's load.
func (b *bench) profile(ctx context.Context, srv *server, s side, path string) error {
	var loadErr error
	var wg sync.WaitGroup
	wg.Go(func() { _, loadErr = b.measure(ctx, srv, s, 6*time.Second) })
	_, body, err := get(ctx, srv.admin+"/debug/pprof/profile?seconds=5", false)
	wg.Wait()
	return errors.Join(loadErr, err, os.WriteFile(path, body, 0o600))
}
