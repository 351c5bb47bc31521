package main

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/respcache/respcache/bench/internal/proc"
)

// cache is one of the programs that are compared.
type cache struct {
	name string
	// start runs it on t.addr in front of t's origin, and sets t.process and t.purgeAll.
	start func(t *trial, dir, caddy string) error
}

// caches has respcache first, and then its peers.
var caches = []cache{{"respcache", startRespcache}, {"Varnish", startVarnish}, {"nginx", startNginx}}

func startRespcache(t *trial, dir, caddy string) error {
	site := fmt.Sprintf("http://%s {\nrespcache {\n%s\n}\n%s\nreverse_proxy %s {\n%s\n}\n}",
		t.addr, t.respcache, t.caddy, t.originAddr, t.reverseProxy)
	c, err := proc.StartCaddy(t.ctx, caddy, dir, "", t.addr, "", strings.ReplaceAll(site, "$DIR", filepath.Join(dir, "data")))
	if err != nil {
		return err
	}
	t.process = c.Process
	t.purgeAll = func() error { return t.command(http.MethodPost, c.Admin+"/respcache/purge", `{"all": true}`) }
	return nil
}

const commonVCL = `
backend default { .host = "%s"; }
sub vcl_recv {
	if (req.method == "BAN") {
		ban("obj.status != 0");
		return (synth(200));
	}
}
`

func startVarnish(t *trial, dir, _ string) (err error) {
	t.purgeAll = func() error { return t.command("BAN", "http://"+t.addr, "") }
	t.process, err = proc.StartVarnish(t.ctx, dir, "", t.addr, "vcl 4.1;\n"+t.varnish+fmt.Sprintf(commonVCL, t.originAddr))
	return err
}

const commonNginx = `
proxy_cache_path cache keys_zone=pages:8m max_size=1g use_temp_path=off;
upstream origin { server $ORIGIN; %s keepalive 64; }
proxy_http_version 1.1;
proxy_set_header Connection "";
proxy_cache pages;
proxy_cache_lock on;
proxy_cache_revalidate on;
%s
server {
	listen %s;
	location / {
		proxy_pass http://origin;
		%s
	}
}`

func startNginx(t *trial, dir, _ string) (err error) {
	// The free nginx has no purge command. Its users delete the files.
	t.purgeAll = func() error {
		files, err := os.ReadDir(filepath.Join(dir, "cache"))
		if err != nil {
			return err
		}
		for _, file := range files {
			if err := os.RemoveAll(filepath.Join(dir, "cache", file.Name())); err != nil {
				return err
			}
		}
		return nil
	}
	lines := fmt.Sprintf(commonNginx, t.nginxUpstream, t.nginxHTTP, t.addr, t.nginx)
	t.process, err = proc.StartNginx(t.ctx, dir, "", t.addr, strings.ReplaceAll(lines, "$ORIGIN", t.originAddr))
	return err
}
