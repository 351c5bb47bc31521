package main

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync/atomic"
	"time"
)

// purgeAll edits every page of a site and purges them all, under 200 requests a second.
var purgeAll = scenario{
	name: "purge", title: "All 100 pages are purged under load",
	warm: sitePages,
	origin: func(t *trial, w http.ResponseWriter, r *http.Request) {
		t.render(w, r, 300*time.Millisecond, time.Hour)
	},
	clients: func(t *trial) error {
		var purged atomic.Bool
		done := make(chan error, 1)
		go func() {
			sleep(t.ctx, 2*time.Second)
			t.edition.Store(1)
			err := t.purgeAll()
			purged.Store(true)
			done <- err
		}()
		popular := rand.NewZipf(t.rng, 1.1, 1, uint64(len(sitePages)-1))
		t.crowd(2000, 0, 10*time.Second, func() visit {
			path, oldWillDo := sitePages[popular.Uint64()], !purged.Load()
			return visit{path: path, right: func(body []byte) bool {
				return bytes.Equal(body, page(path, 1)) || oldWillDo && bytes.Equal(body, page(path, 0))
			}}
		})
		return <-done
	},
}

var sitePages = func() (paths []string) {
	for i := range 100 {
		paths = append(paths, fmt.Sprint("/page/", i))
	}
	return paths
}()
