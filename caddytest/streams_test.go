package caddytest

import (
	"bufio"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"
)

// readNext reads exactly the given text from a body that may still be open.
func readNext(t *testing.T, body io.Reader, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(body, got); err != nil || string(got) != want {
		t.Fatalf("read %d bytes, %.100q, %v; want %d bytes, %.100q", n, got[:n], err, len(want), want)
	}
}

// readRest reads the given text and then the clean end of the body.
func readRest(t *testing.T, body io.Reader, want string) {
	t.Helper()
	if got, err := io.ReadAll(body); err != nil || string(got) != want {
		t.Fatalf("read %d bytes, %.100q, %v; want %d bytes, %.100q", len(got), got, err, len(want), want)
	}
}

// dial opens a bare connection to the site and sends the head of a GET.
func (c *caddy) dial(path string, headers ...string) net.Conn {
	c.t.Helper()
	conn, err := net.Dial("tcp", "127.0.0.1:"+c.port)
	must(c.t, err)
	c.t.Cleanup(func() { conn.Close() })
	must(c.t, conn.SetDeadline(time.Now().Add(2*patience)))
	head := append([]string{"GET " + path + " HTTP/1.1", "Host: 127.0.0.1:" + c.port}, headers...)
	_, err = io.WriteString(conn, strings.Join(head, "\r\n")+"\r\n\r\n")
	must(c.t, err)
	return conn
}

func TestStreams(t *testing.T) {
	large := noise(1, 7<<20)
	onBothStores(t, config{cache: "lock_timeout 1m"}, func(_ *testing.T, c *caddy, o *origin) {
		c.row("waiters read the fill as it arrives", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, inParts("first ", g, "second"))
			a := c.open(path).Body
			readNext(t, a, "first ")
			b := c.open(path).Body
			readNext(t, b, "first ")
			g.open()
			readRest(t, a, "second")
			readRest(t, b, "second")
			c.get(path).hit().body("first second")
			o.fetched(path, 1)
		})
		c.row("the first client hangs up before the headers", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, g.then(fresh("v{n}")))
			first := c.begin(path)
			g.await(1)
			second := c.begin(path)
			c.awaitInside(2)
			first.hangUp()
			first.wait()
			c.get(path + "-meanwhile")
			g.open()
			second.wait().status(200).body("v1")
			c.get(path).hit().body("v1")
		})
		c.row("the first client hangs up in the body", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, inParts("first ", g, large[:1<<20]))
			first, second := c.open(path).Body, c.open(path).Body
			first.Close()
			c.get(path + "-meanwhile")
			g.open()
			readRest(t, second, "first "+large[:1<<20])
			c.get(path).hit()
			o.fetched(path, 1)
		})
		c.row("the first client reads nothing", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, g.then(fresh(large)))
			stalled := c.dial(path)
			g.await(1)
			g.open()
			c.get(path).body(large)
			c.get(path).hit().body(large)
			resp, err := http.ReadResponse(bufio.NewReader(stalled), nil)
			must(t, err)
			readRest(t, resp.Body, large)
			o.fetched(path, 1)
		})
		c.row("a body outgrows the limit under two readers", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, inParts(large[:2<<20], g, large), fresh("again"))
			first := c.begin(path)
			g.await(1)
			second := c.open(path).Body
			g.open()
			readRest(t, second, large[:2<<20]+large)
			first.wait().body(large[:2<<20] + large)
			c.get(path).miss().body("again")
		})
		c.row("each event arrives at once", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, inParts("data: 1\n\n", g, "data: 2\n\n", "Content-Type: text/event-stream; charset=utf-8"))
			a, b := c.open(path).Body, c.open(path, "Accept: text/event-stream").Body
			readNext(t, a, "data: 1\n\n")
			readNext(t, b, "data: 1\n\n")
			g.open()
			readRest(t, a, "data: 2\n\n")
			c.get(path).notCached()
			o.fetched(path, 3)
		})
		c.row("an unstorable body is not held back", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, inParts("first ", g, "second", "Set-Cookie: a=b"))
			readNext(t, c.open(path).Body, "first ")
		})
		c.row("trailers reach every client", func(_ *testing.T, c *caddy, path string) {
			o.on(path, func(w http.ResponseWriter, r *http.Request) {
				fresh("x", "Trailer: X-Sum", "Transfer-Encoding: chunked")(w, r)
				w.Header().Set("X-Sum", "1")
			})
			for range 2 {
				r := c.get(path).body("x")
				r.expect(r.trailers.Get("X-Sum") == "1", "the trailer X-Sum")
			}
		})
		for _, connection := range []string{"Upgrade", "keep-alive, Upgrade", "upgrade"} {
			c.row("a tunnel with Connection "+connection, func(t *testing.T, c *caddy, path string) {
				o.on(path, fresh("a page"), echoTunnel)
				c.warm(path)
				conn := c.dial(path, "Connection: "+connection, "Upgrade: websocket")
				in := bufio.NewReader(conn)
				resp, err := http.ReadResponse(in, nil)
				if err != nil || resp.StatusCode != http.StatusSwitchingProtocols {
					t.Fatalf("got %+v, %v; want 101", resp, err)
				}
				fmt.Fprint(conn, "ping")
				readNext(t, in, "ping")
			})
		}
	})
}

func echoTunnel(w http.ResponseWriter, _ *http.Request) {
	conn, in, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	defer conn.Close()
	fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
	_, _ = io.Copy(conn, in)
}

// The origin holds back the last mebibyte until the client has the rest, which
// a cache that gathers the body first would never allow.
func TestHugeBodyIsStreamed(t *testing.T) {
	const blocks, blockSize = 400, 1 << 20
	block := []byte(noise(2, blockSize))
	var want uint32
	for range blocks {
		want = crc32.Update(want, crc32.IEEETable, block)
	}
	onBothStores(t, config{}, func(t *testing.T, c *caddy, o *origin) {
		g := newGate(t)
		o.on("/huge", func(w http.ResponseWriter, _ *http.Request) {
			addHeaders(w.Header(), []string{isFresh})
			if c.cfg.store == "memory" { // the other store meets it chunked
				w.Header().Set("Content-Length", strconv.Itoa(blocks*blockSize))
			}
			for i := range blocks {
				if i == blocks-1 {
					g.pass()
				}
				_, _ = w.Write(block)
			}
		}, fresh("again"))

		body, sum, buf := c.open("/huge").Body, crc32.NewIEEE(), make([]byte, blockSize)
		_, err := io.CopyBuffer(sum, io.LimitReader(body, (blocks-2)*blockSize), buf)
		must(t, err)
		g.open()
		if n, err := io.CopyBuffer(sum, body, buf); err != nil || n != 2*blockSize || sum.Sum32() != want {
			t.Fatalf("the body ended with %d bytes, %v and checksum %x; want %d bytes and %x", n, err, sum.Sum32(), 2*blockSize, want)
		}
		c.get("/huge").miss().body("again")
	})
}

func TestHandlerErrors(t *testing.T) {
	cfg := config{
		site: `
			respcache
			reverse_proxy $ORIGIN
			handle_errors {
				header Cache-Control max-age=600
				respond "sorry: {err.status_code}"
			}`,
		sites: `
			http://bare.test:$PORT {
				respcache
				reverse_proxy $ORIGIN
			}
			http://unhandled.test:$PORT {
				header Cache-Control max-age=600
				respcache
			}
			http://error-route.test:$PORT {
				error 503
				handle_errors {
					respcache
					reverse_proxy $ORIGIN
				}
			}`,
		cache: "lock_timeout 1m",
	}
	onBothStores(t, cfg, func(t *testing.T, c *caddy, o *origin) {
		for range 2 {
			c.get("/a", "Host: unhandled.test").status(200).body("").notCached()
			c.get("/a", "Host: error-route.test").bypass()
		}

		g := newGate(t)
		o.on("/dies", g.then(hangUp))
		waiters := []pending{c.begin("/dies"), c.begin("/dies"), c.begin("/dies")}
		c.awaitInside(3)
		g.open()
		for _, p := range waiters {
			p.wait().status(502).body("sorry: 502")
		}
		o.on("/dies", fresh("back"))
		c.warm("/dies").body("back")

		o.stop()
		for range 2 {
			c.get("/down").status(502).body("sorry: 502")
			c.do("HEAD", "/down").status(502)
			c.get("/down", "Host: bare.test").status(502)
		}
	})
}
