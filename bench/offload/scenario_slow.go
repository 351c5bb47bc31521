package main

import (
	"net/http"
	"time"
)

var (
	slow        = slowPage("slow", "Slow: a 7 s page", 7*time.Second, "")
	slower      = slowPage("slower", "Slow: a 12 s page", 12*time.Second, "")
	slowerTuned = slowPage("slower-tuned", "Slow: a 12 s page, lock_timeout 30s", 12*time.Second, "lock_timeout 30s")
)

// slowPage has 50 clients ask within a second for a page that is not stored yet.
func slowPage(name, title string, delay time.Duration, respcache string) scenario {
	return scenario{
		name: name, title: title,
		config: config{
			respcache: respcache,
			nginx:     "proxy_cache_lock_timeout 30s; proxy_cache_lock_age 30s;",
		},
		origin: func(t *trial, w http.ResponseWriter, r *http.Request) { t.render(w, r, delay, time.Hour) },
		clients: func(t *trial) error {
			t.crowd(50, 0, time.Second, home)
			return nil
		},
	}
}
