package main

// row is one comparison.
type row struct {
	work, against string
	ours, theirs  side
	// goal is the least ratio that respcache aims for, or 0.
	goal float64
	// perCPU compares requests for each second of server CPU, not of the clock.
	perCPU bool
}

func (r row) title() string { return r.work + " / " + r.against }

// side is a server and the load on it.
type side struct {
	server serverKind
	// path starts with the name of one of the origin's bodies.
	path        string
	urls        spread
	gzip, http3 bool
	// purgeBatch, if not 0, is the number of tags in each call of a stream of purges.
	purgeBatch int
	// xCache is what respcache must say of a warm request, if it is there.
	xCache string
}

type spread int

const (
	oneURL spread = iota
	zipfURLs
	newURLs
)

const zipfCount = 100_000

// serverKind is a peer's name, or the directives of a Caddy site.
type serverKind struct {
	peer, site   string
	tls, wrapper bool
	// binary, if set, replaces the Caddy under test.
	binary string
}

const (
	toOrigin  = "\nreverse_proxy $ORIGIN"
	inMemory  = "respcache {\nstorage memory {\nmax_size 1GiB\n}\n}" + toOrigin
	onDisk    = "respcache {\nstorage disk $DIR/store\n}" + toOrigin
	diskAlone = "respcache {\nstorage disk $DIR/store {\nmemory 0\n}\n}" + toOrigin
)

var (
	memory    = serverKind{site: inMemory}
	disk      = serverKind{site: onDisk}
	varnish   = serverKind{peer: "varnish"}
	nginx     = serverKind{peer: "nginx"}
	respond   = serverKind{site: "respond `$BODY`"}
	bareProxy = serverKind{site: toOrigin}
	defaults  = serverKind{site: "respcache" + toOrigin}
)

func hits(server serverKind, path string) side {
	return side{server: server, path: path, xCache: "HIT"}
}
func load(server serverKind, path string) side { return side{server: server, path: path} }

// bare is the handler of cmd/caddy/bare.go, which sends a hit's headers and body and does nothing else.
func bare(body string) side { return load(serverKind{site: "bare * $BODIES/" + body}, "/"+body+"/") }

func (s side) over(urls spread) side { s.urls = urls; return s }
func (s side) secure() side          { s.server.tls = true; return s }
func (s side) wrapped() side         { s.server.wrapper = true; return s }
func (s side) overHTTP3() side       { s.http3 = true; return s.secure() }
func (s side) gzipped() side         { s.gzip = true; return s }
func (s side) purged(batch int) side { s.purgeBatch = batch; return s }

var rows = []row{
	{work: "1 KiB HTTP/2 hit", against: "nginx proxy_cache", goal: 0.4,
		ours: hits(memory, "/1k/").secure(), theirs: load(nginx, "/1k/").secure()},
	{work: "1 KiB HTTP/2 hit, wrapper", against: "nginx proxy_cache", goal: 0.4,
		ours: hits(memory, "/1k/").secure().wrapped(), theirs: load(nginx, "/1k/").secure()},
	{work: "20 KiB HTTP/2 hit", against: "nginx proxy_cache", goal: 0.5,
		ours: hits(memory, "/20k/").secure(), theirs: load(nginx, "/20k/").secure()},
	{work: "20 KiB HTTP/2 hit, wrapper", against: "nginx proxy_cache", goal: 0.5,
		ours: hits(memory, "/20k/").secure().wrapped(), theirs: load(nginx, "/20k/").secure()},
	{work: "100 KiB HTTP/2 hit", against: "nginx proxy_cache", goal: 0.95,
		ours: hits(memory, "/100k/").secure(), theirs: load(nginx, "/100k/").secure()},
	{work: "100 KiB HTTP/2 hit, wrapper", against: "nginx proxy_cache", goal: 0.95,
		ours: hits(memory, "/100k/").secure().wrapped(), theirs: load(nginx, "/100k/").secure()},
	{work: "20 KiB HTTP/3 hit, for each CPU second", against: "the same over HTTP/2", perCPU: true,
		ours: hits(memory, "/20k/").overHTTP3(), theirs: hits(memory, "/20k/").secure()},
	{work: "100 KiB memory hit, wrapper", against: "Varnish", goal: 0.85,
		ours: hits(memory, "/100k/").wrapped(), theirs: load(varnish, "/100k/")},
	{work: "1 KiB memory hit, one URL", against: "Caddy respond, same body", goal: 0.9,
		ours: hits(memory, "/1k/"), theirs: load(respond, "/1k/")},
	{work: "1 KiB memory hit, 100,000 URLs", against: "the same, one URL", goal: 0.9,
		ours: hits(memory, "/1k/").over(zipfURLs), theirs: hits(memory, "/1k/")},
	{work: "100 KiB memory hit", against: "Varnish", goal: 0.9,
		ours: hits(memory, "/100k/"), theirs: load(varnish, "/100k/")},
	{work: "100 KiB disk hit", against: "nginx proxy_cache", goal: 0.8,
		ours: hits(disk, "/100k/"), theirs: load(nginx, "/100k/")},
	{work: "1 MiB memory hit, for each CPU second", against: "Varnish", goal: 1, perCPU: true,
		ours: hits(memory, "/1m/"), theirs: load(varnish, "/1m/")},
	{work: "100 KiB of text, the site's encode gzip", against: "our encode option", goal: 0.9,
		ours:   hits(serverKind{site: "encode gzip\nrespcache" + toOrigin}, "/100k/").gzipped(),
		theirs: hits(serverKind{site: "respcache {\nencode gzip\n}" + toOrigin}, "/100k/").gzipped()},
	{work: "1 KiB hit over TLS and HTTP/2", against: "Caddy proxying to Varnish", goal: 2,
		ours:   hits(serverKind{site: inMemory, tls: true}, "/1k/"),
		theirs: load(serverKind{peer: "varnish", site: "reverse_proxy $PEER", tls: true}, "/1k/")},
	{work: "Unstorable response", against: "reverse_proxy with no cache", goal: 0.9,
		ours: side{server: defaults, path: "/private/", xCache: "MISS"}, theirs: load(bareProxy, "/private/")},
	{work: "Storable miss, every URL new", against: "reverse_proxy with no cache", goal: 0.75,
		ours: load(defaults, "/1k/").over(newURLs), theirs: load(bareProxy, "/1k/").over(newURLs)},
	{work: "1 KiB hit, 1,000 purges a second, 10 a call", against: "the same, no purges", goal: 0.9,
		ours: hits(memory, "/1k/").purged(10), theirs: hits(memory, "/1k/")},
	{work: "1 KiB hit, 1,000 purges a second, 1 a call", against: "the same, no purges", goal: 0.9,
		ours: hits(memory, "/1k/").purged(1), theirs: hits(memory, "/1k/")},

	{work: "1 KiB memory hit", against: "a bare Caddy handler", ours: hits(memory, "/1k/"), theirs: bare("1k")},
	{work: "100 KiB memory hit", against: "a bare Caddy handler", ours: hits(memory, "/100k/"), theirs: bare("100k")},
	{work: "100 KiB disk hit", against: "a bare Caddy handler", ours: hits(disk, "/100k/"), theirs: bare("100k")},
	{work: "A bare Caddy handler, 1 KiB", against: "Caddy respond, same body", ours: bare("1k"), theirs: load(respond, "/1k/")},
	{work: "A bare Caddy handler, 100 KiB", against: "Varnish", ours: bare("100k"), theirs: load(varnish, "/100k/")},
	{work: "A bare Caddy handler, 100 KiB", against: "nginx proxy_cache", ours: bare("100k"), theirs: load(nginx, "/100k/")},

	{work: "1 KiB memory hit", against: "Varnish", ours: hits(memory, "/1k/"), theirs: load(varnish, "/1k/")},
	{work: "1 KiB disk hit, 100,000 URLs", against: "nginx proxy_cache",
		ours: hits(disk, "/1k/").over(zipfURLs), theirs: load(nginx, "/1k/").over(zipfURLs)},
	{work: "100 KiB disk hit, memory 0", against: "nginx proxy_cache",
		ours: hits(serverKind{site: diskAlone}, "/100k/"), theirs: load(nginx, "/100k/")},
	{work: "1 MiB disk hit, for each CPU second", against: "nginx proxy_cache", perCPU: true,
		ours: hits(disk, "/1m/"), theirs: load(nginx, "/1m/")},
}
