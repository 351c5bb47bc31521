package main

import (
	"net/http"
	"time"
)

// flapping has the origin answer 503 in the second half of every 10 s.
var flapping = scenario{
	name: "flapping", title: "Flapping: 503 for 5 s in every 10",
	config: config{
		respcache: serveStale.respcache,
		// A probe is how Varnish leaves a failing origin alone.
		varnish: `probe default { .url = "/health"; .interval = 1s; .window = 1; .threshold = 1; .initial = 1; }
			` + serveStale.varnish,
		nginx: serveStale.nginx,
	},
	warm: []string{"/"},
	origin: func(t *trial, w http.ResponseWriter, r *http.Request) {
		switch {
		case t.elapsed()%(10*time.Second) >= 5*time.Second:
			sleep(r.Context(), 50*time.Millisecond)
			w.WriteHeader(http.StatusServiceUnavailable)
		case r.URL.Path != "/health":
			t.render(w, r, 50*time.Millisecond, 2*time.Second)
		}
	},
	clients: func(t *trial) error {
		t.crowd(1500, 0, 30*time.Second, home)
		return nil
	},
}
