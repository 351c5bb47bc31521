package main

import (
	"net/http"
	"time"
)

// hung has a stored page expire while the origin takes requests and answers none.
var hung = scenario{
	name: "hung", title: "Hung: an expired page is stored",
	config: serveStale,
	warm:   []string{"/"},
	origin: func(t *trial, w http.ResponseWriter, r *http.Request) { t.render(w, r, time.Hour, 2*time.Second) },
	clients: func(t *trial) error {
		t.crowd(500, 0, 25*time.Second, home)
		return nil
	},
}

// hungOnce loses the first fetch of a page that is not stored yet. The peers give it up after 5 s and retry.
var hungOnce = scenario{
	name: "hung-once", title: "Hung: the first fetch, nothing stored",
	config: config{
		varnish: `sub vcl_backend_fetch { set bereq.first_byte_timeout = 5s; }
			sub vcl_backend_error { return (retry); }`,
		// nginx retries only on another server of the upstream.
		nginx: `proxy_cache_lock_timeout 30s; proxy_cache_lock_age 30s;
			proxy_read_timeout 5s; proxy_next_upstream error timeout;`,
		nginxUpstream: "server $ORIGIN backup;",
	},
	origin: func(t *trial, w http.ResponseWriter, r *http.Request) {
		delay := 200 * time.Millisecond
		if t.requests.Load() == 1 {
			delay = time.Hour
		}
		t.render(w, r, delay, time.Hour)
	},
	clients: func(t *trial) error {
		t.crowd(50, 0, time.Second, home)
		return nil
	},
}

// hungOnceTuned gives Caddy the timeout and the retry that the peers have in hungOnce.
var hungOnceTuned = func() scenario {
	s := hungOnce
	s.name, s.title = "hung-once-tuned", "Hung: the first fetch, and Caddy retries it"
	s.respcache = "lock_timeout 30s"
	s.reverseProxy = "lb_retries 1\ntransport http {\nresponse_header_timeout 5s\n}"
	return s
}()
