package main

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/respcache/respcache/bench/internal/proc"
)

// bench is what all rows share: a directory, and nginx as the origin.
type bench struct {
	settings
	dir    string
	bodies map[string]string
	origin *server
	// runs numbers the runs of the load generator, so that new URLs stay new.
	runs int
}

// server is one side's processes.
type server struct {
	addr, url, admin string
	processes        []*proc.Process
}

func (s *server) stop() {
	for _, p := range s.processes {
		p.Stop()
	}
}

func (s *server) cpu() (total time.Duration) {
	for _, p := range s.processes {
		total += p.CPU()
	}
	return total
}

func newBench(ctx context.Context, s settings) (*bench, error) {
	dir, err := os.MkdirTemp("", "respcache-bench")
	if err != nil {
		return nil, err
	}
	b := &bench{settings: s, dir: dir, origin: &server{}}
	b.bodies = map[string]string{"1k": prose(1 << 10), "private": prose(1 << 10), "20k": prose(20 << 10), "100k": prose(100 << 10), "1m": prose(1 << 20)}
	site := "open_file_cache max=16; default_type text/html; server { listen $ADDR; root " + dir + ";"
	for name, body := range b.bodies {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(body), 0o600); err != nil {
			b.close()
			return nil, err
		}
		policy := "public, max-age=3600"
		if name == "private" {
			policy = name
		}
		site += fmt.Sprintf("location /%s/ { add_header Cache-Control %q; try_files /%[1]s =404; }", name, policy)
	}
	if err := b.origin.startNginx(ctx, dir, loadCPU, site+"}"); err != nil {
		b.close()
		return nil, err
	}
	return b, nil
}

func (b *bench) close() {
	b.origin.stop()
	_ = os.RemoveAll(b.dir) // it is temporary
}

// prose returns text that gzip shrinks about as much as it does a web page.
func prose(size int) string {
	rng := rand.New(rand.NewPCG(1, 2))
	words := make([]string, 2000)
	for i := range words {
		for range 3 + rng.IntN(8) {
			words[i] += string("abcdefghijklmnopqrstuvwxyz"[rng.IntN(26)])
		}
	}
	var text strings.Builder
	for pick := rand.NewZipf(rng, 1.1, 1, uint64(len(words)-1)); text.Len() < size; {
		text.WriteString(words[pick.Uint64()] + " ")
	}
	return text.String()[:size]
}

func (b *bench) start(ctx context.Context, kind serverKind) (*server, error) {
	dir, err := os.MkdirTemp(b.dir, "server")
	if err != nil {
		return nil, err
	}
	s := &server{}
	switch kind.peer {
	case "varnish":
		err = s.startVarnish(ctx, dir, b.origin.addr)
	case "nginx":
		secure := ""
		if kind.tls {
			if secure, err = nginxTLS(ctx, dir); err != nil {
				return nil, err
			}
		}
		err = s.startNginx(ctx, dir, serverCPU, fmt.Sprintf(
			"proxy_cache_path %s/cache levels=1:2 keys_zone=c:64m max_size=1g use_temp_path=off;"+
				"upstream o { server %s; keepalive 64; } server { listen $ADDR%s; location / {"+
				`proxy_pass http://o; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_cache c; } }`,
			dir, b.origin.addr, secure))
		if kind.tls {
			s.url = "https://" + s.addr
		}
	}
	if err == nil && kind.site != "" {
		site := strings.NewReplacer("$ORIGIN", b.origin.addr, "$PEER", s.addr, "$DIR", dir,
			"$BODIES", b.dir, "$BODY", b.bodies["1k"]).Replace(kind.site)
		err = s.startCaddy(ctx, cmp.Or(kind.binary, b.caddy), dir, site, kind)
	}
	if err != nil {
		s.stop()
		return nil, err
	}
	return s, nil
}

// listen picks the address of the process that is about to start in front.
func (s *server) listen(ctx context.Context) (err error) {
	s.addr, err = proc.FreeAddress(ctx)
	s.url = "http://" + s.addr
	return err
}

func (s *server) run(ctx context.Context, dir, cpus string, argv ...string) error {
	p, err := proc.Start(ctx, dir, cpus, s.addr, argv...)
	if err == nil {
		s.processes = append(s.processes, p)
	}
	return err
}

func (s *server) startVarnish(ctx context.Context, dir, origin string) error {
	if err := s.listen(ctx); err != nil {
		return err
	}
	return s.run(ctx, dir, serverCPU, "varnishd", "-F", "-j", "none", "-T", "none", "-n", dir,
		"-a", s.addr, "-b", origin, "-s", "malloc,1g")
}

func (s *server) startNginx(ctx context.Context, dir, cpus, site string) error {
	if err := s.listen(ctx); err != nil {
		return err
	}
	p, err := proc.StartNginx(ctx, dir, cpus, s.addr, strings.ReplaceAll(site, "$ADDR", s.addr))
	if err == nil {
		s.processes = append(s.processes, p)
	}
	return err
}

func (s *server) startCaddy(ctx context.Context, binary, dir, site string, kind serverKind) error {
	if err := s.listen(ctx); err != nil {
		return err
	}
	global := roomyTable
	if kind.wrapper {
		global += "\nservers {\nlistener_wrappers {\nrespcache\ntls\n}\n}"
	}
	if kind.tls {
		s.url, site = "https://"+s.addr, "tls internal\n"+site
	}
	c, err := proc.StartCaddy(ctx, binary, dir, serverCPU, s.addr, global, s.url+" {\n"+site+"\n}")
	if err == nil {
		s.processes, s.admin = append(s.processes, c.Process), c.Admin
	}
	return err
}
