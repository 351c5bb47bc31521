package main

import (
	"net/http"
	"time"
)

// expiry has a page with 50 requests a second expire again and again.
var expiry = scenario{
	name: "expiry", title: "A hot page expires every 5 s",
	config: serveStale,
	warm:   []string{"/"},
	origin: func(t *trial, w http.ResponseWriter, r *http.Request) {
		t.render(w, r, 300*time.Millisecond, 5*time.Second)
	},
	clients: func(t *trial) error {
		t.crowd(1500, 0, 30*time.Second, home)
		return nil
	},
}
