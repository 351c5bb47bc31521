package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/quic-go/quic-go/http3"

	"github.com/respcache/respcache/bench/internal/proc"
)

// h3load runs this program again on the load's CPU, since h2load is seldom built with HTTP/3.
func (b *bench) h3load(ctx context.Context, srv *server, s side, seconds string) (m measurement, err error) {
	self, err := os.Executable()
	if err != nil {
		return m, err
	}
	out, err := proc.Command(ctx, loadCPU, self, "-http3-load", srv.url+s.path+"0", "-duration", seconds+"s").Output()
	if err == nil {
		_, err = fmt.Sscan(string(out), &m.requests, &m.elapsed, &m.p99)
	}
	if err != nil {
		return m, fmt.Errorf("the HTTP/3 load failed: %w", err)
	}
	return m, nil
}

// loadHTTP3 asks for url on 8 connections of 4 streams, and prints the requests, the time and the p99.
func loadHTTP3(url string, d time.Duration) error {
	const connections, streams = 8, 4
	var clients [connections]http.Client
	for i := range clients {
		transport := &http3.Transport{DisableCompression: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}} // our own server on loopback
		defer transport.Close()
		clients[i] = http.Client{Transport: transport}
	}
	ctx, cancel := context.WithTimeout(context.Background(), d+time.Minute)
	defer cancel()
	times, start := make([][]time.Duration, connections*streams), time.Now()
	err := inParallel(len(times), len(times), func(i int) error {
		for sent := start; sent.Sub(start) < d; sent = time.Now() {
			if err := discard(ctx, &clients[i%connections], url); err != nil {
				return err
			}
			times[i] = append(times[i], time.Since(sent))
		}
		return nil
	})
	if err != nil {
		return err
	}
	elapsed, all := time.Since(start), slices.Concat(times...)
	slices.Sort(all)
	fmt.Println(len(all), int64(elapsed), int64(all[len(all)*99/100]))
	return nil
}

func discard(ctx context.Context, c *http.Client, url string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	resp, err := c.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", url, resp.Status)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}
