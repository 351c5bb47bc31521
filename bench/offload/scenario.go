package main

import "net/http"

// scenarios are the rows of the table, in order.
var scenarios = []scenario{
	slow,
	slower,
	slowerTuned,
	hung,
	hungOnce,
	hungOnceTuned,
	flapping,
	expiry,
	purgeAll,
	visitors,
	viewers,
	download,
}

// A scenario is played once through each cache, with an origin of its own.
type scenario struct {
	// name is for -only, and title for the table and the plot.
	name, title string
	config
	// warm are paths to fetch before the clock and the counts start.
	warm []string
	// origin answers the cache's requests.
	origin func(t *trial, w http.ResponseWriter, r *http.Request)
	// clients sends the load, and returns when it has all been answered.
	clients func(t *trial) error
	// goal replaces the count of fetches where one fetch may be a slice or a whole object.
	goal func(ours, nginx result) bool
}

// config is what a scenario adds to each cache's config in caches.go.
type config struct {
	// respcache goes in the directive's block, reverseProxy in that of
	// reverse_proxy, and caddy beside them. $DIR is a path for a disk store.
	respcache, reverseProxy, caddy string
	// varnish is VCL, which runs before the common VCL.
	varnish string
	// nginx goes in the location block, where it overrides the common settings.
	// nginxHTTP goes in the http block, and nginxUpstream in the upstream
	// block, where $ORIGIN is the origin's address. A proxy_set_header hides the
	// common one, so repeat that.
	nginx, nginxHTTP, nginxUpstream string
}

// serveStale lets each cache answer with an expired page, both while it
// fetches a new one and when the origin fails.
var serveStale = config{
	respcache: "stale_while_revalidate 1h\nstale_if_error 1h",
	varnish: `sub vcl_backend_response {
		if (beresp.status >= 500 && bereq.is_bgfetch) { return (abandon); }
		set beresp.grace = 1h;
	}`,
	nginx: `proxy_cache_use_stale updating error timeout http_500 http_502 http_503 http_504;
		proxy_cache_background_update on;`,
}
