package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"
)

const (
	recordsPerScope = 65536
	purgesPerSecond = 1000
	// roomyTable keeps sweeps from retiring the records during the benchmark.
	roomyTable = "respcache {\nmax_purge_records 262144\nreap_interval 1d\n}"
)

func purge(ctx context.Context, srv *server, selectors map[string][]string) error {
	body, err := json.Marshal(selectors)
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, srv.admin+"/respcache/purge", bytes.NewReader(body))
	if err != nil {
		return err
	}
	resp, err := client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if answer, _ := io.ReadAll(resp.Body); resp.StatusCode != http.StatusOK {
		return fmt.Errorf("a purge got %s: %s", resp.Status, answer)
	}
	return nil
}

// fillTable puts recordsPerScope records in each scope, none of which covers an entry.
func fillTable(ctx context.Context, srv *server) error {
	const batch = 2048
	for first := 0; first < recordsPerScope; first += batch {
		selectors := map[string][]string{}
		for i := first; i < first+batch; i++ {
			for scope, format := range map[string]string{"urls": "127.0.0.1/x%d", "prefixes": "127.0.0.1/x%d", "hosts": "x%d", "tags": "x%d"} {
				selectors[scope] = append(selectors[scope], fmt.Sprintf(format, i))
			}
		}
		if err := purge(ctx, srv, selectors); err != nil {
			return err
		}
	}
	return nil
}

// keepPurging purges purgesPerSecond tags a second for d, in calls of batch tags.
func keepPurging(ctx context.Context, srv *server, batch int, d time.Duration) error {
	const callers = 16 // a busy server takes longer than the gap between calls
	calls, start := int(d.Seconds())*purgesPerSecond/batch, time.Now()
	err := inParallel(callers, calls, func(call int) error {
		time.Sleep(time.Until(start.Add(d * time.Duration(call) / time.Duration(calls))))
		tags := make([]string, batch)
		for i := range tags {
			tags[i] = fmt.Sprint("x", (call*batch+i)%recordsPerScope)
		}
		return purge(ctx, srv, map[string][]string{"tags": tags})
	})
	if took := time.Since(start); err == nil && took > d+d/10 {
		return fmt.Errorf("%d purge calls took %s, so they fell short of their rate", calls, took)
	}
	return err
}
