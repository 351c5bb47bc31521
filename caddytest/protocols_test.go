package caddytest

import (
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"os"
	"testing"

	"github.com/quic-go/quic-go/http3"
)

// tlsClients returns a client of the site on $PORT2 for each version of HTTP.
func (c *caddy) tlsClients() map[string]client {
	c.t.Helper()
	c.awaitLog("certificate obtained successfully")
	root, err := os.ReadFile(c.path("pki/pki/authorities/local/root.crt"))
	must(c.t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(root)
	trust := func() *tls.Config { return &tls.Config{RootCAs: roots, ServerName: "localhost"} }

	h3 := &http3.Transport{TLSClientConfig: trust(), DisableCompression: true}
	c.t.Cleanup(func() { h3.Close() })
	clients := map[string]client{}
	for proto, rt := range map[string]transport{
		"HTTP/1.1": &http.Transport{TLSClientConfig: trust(), DisableCompression: true},
		"HTTP/2.0": &http.Transport{TLSClientConfig: trust(), DisableCompression: true, ForceAttemptHTTP2: true},
		"HTTP/3.0": h3,
	} {
		clients[proto] = client{t: c.t, base: "https://127.0.0.1:" + c.port2, transport: rt}
		c.t.Cleanup(rt.CloseIdleConnections)
	}
	eventually(c.t, "the certificate to be in use", func() bool { return clients["HTTP/1.1"].try(c.t.Context(), "GET", "/", "").err == nil })
	return clients
}

func TestProtocols(t *testing.T) {
	cfg := config{
		// After an error the HTTP/3 client abandons its connection, which would hold up the exit.
		global: "grace_period 100ms\n" + `storage file_system "$DIR/pki"`,
		sites:  "https://localhost:$PORT2, https://:$PORT2 {\nrespcache\nreverse_proxy $ORIGIN\n}",
	}
	large := noise(4, 600<<10)
	onBothStores(t, cfg, func(t *testing.T, c *caddy, o *origin) {
		clients := c.tlsClients()
		for proto, over := range clients {
			c.row(proto, func(t *testing.T, c *caddy, path string) {
				over := over.in(t)
				o.on(path, document(large, `ETag: "1"`))
				r := over.get(path).miss().body(large)
				r.expect(r.proto == proto, "%s, not %s", proto, r.proto)
				for _, other := range clients {
					other.in(t).get(path).hit().body(large)
				}
				over.do("HEAD", path).hit().header("Content-Length", "614400").body("")
				over.get(path, "Range: bytes=70000-").hit().status(206).body(large[70000:])
				over.get(path, `If-None-Match: "1"`).hit().status(304)
				c.purge(`{"url": "$SITE` + path + `"}`)
				over.get(path).miss().body(large)

				g := newGate(t)
				o.on(path+"/stream", inParts("first ", g, "second"))
				first, second := over.open(path+"/stream").Body, over.open(path+"/stream").Body
				readNext(t, first, "first ")
				first.Close()
				g.open()
				readRest(t, second, "first second")
				o.fetched(path+"/stream", 1)

				o.on(path+"/stale", expired("old", whileRevalidate), fresh("new"))
				over.get(path + "/stale").miss()
				over.get(path + "/stale").stale().body("old")
				over.awaitHit(path + "/stale").body("new")

				o.on(path+"/cut", thenCut(fresh("half", "Transfer-Encoding: chunked")), fresh("whole"))
				cut := over.try(t.Context(), "GET", path+"/cut", "")
				cut.expect(cut.err != nil, "a broken response")
				over.get(path + "/cut").miss().body("whole")
			})
		}
		c.row("schemes stay apart and are purged together", func(t *testing.T, c *caddy, path string) {
			secure := clients["HTTP/2.0"].in(t)
			for range 2 {
				c.warm(path, "Host: localhost")
				secure.warm(path, "Host: localhost")
				c.purge(`{"url": "http://localhost` + path + `"}`)
			}
		})
		eventually(t, "every request to end", func() bool { return c.inside() == 0 })
	})
}
