package main

import (
	"fmt"
	"net/http"
	"time"
)

// visitors each have their own analytics cookies, and a third come by a campaign link.
var visitors = scenario{
	name: "visitors", title: "20 pages, trackers and campaign links",
	config: config{
		respcache: "key {\nignore_tracking\n}",
		varnish: `sub vcl_recv {
			unset req.http.Cookie;
			set req.url = regsub(req.url, "\?utm_.*", "");
		}`,
		nginx: "proxy_cache_key $uri; proxy_ignore_headers Vary;",
	},
	origin: func(t *trial, w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Vary", "Cookie")
		t.render(w, r, 100*time.Millisecond, time.Hour)
	},
	clients: func(t *trial) error {
		t.crowd(1000, 0, 10*time.Second, func() visit {
			id := t.rng.Uint32()
			v := visit{
				path:   sitePages[t.rng.IntN(20)],
				header: http.Header{"Cookie": {fmt.Sprintf("_ga=GA1.1.%d; _fbp=fb.1.%d", id, id)}},
			}
			if id%3 == 0 {
				v.path += fmt.Sprintf("?utm_source=news&fbclid=%d", id)
			}
			return v
		})
		return nil
	},
}
