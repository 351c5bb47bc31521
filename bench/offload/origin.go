package main

import (
	"bytes"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"
)

const (
	// readyPath is answered by every origin, whatever its scenario.
	readyPath = "/.ready"
	pageSize  = 32 << 10
)

func (t *trial) startOrigin() error {
	l, err := new(net.ListenConfig).Listen(t.ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	t.originAddr = l.Addr().String()
	t.originServer = &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == readyPath {
			w.Header().Set("Cache-Control", "no-store")
			return
		}
		t.requests.Add(1)
		t.answering.Add(1)
		defer t.answering.Add(-1)
		t.origin(t, w, r)
	})}
	go func() { _ = t.originServer.Serve(countingListener{l, &t.bytes}) }() // until close
	return nil
}

// page is the body of a path in one edition.
func page(path string, edition int64) []byte {
	line := fmt.Appendf(nil, "<p>%s, edition %d</p>\n", path, edition)
	return bytes.Repeat(line, pageSize/len(line)+1)[:pageSize]
}

// render answers with the present edition of a page, after a delay. Like most
// pages that an application builds, it has no validator.
func (t *trial) render(w http.ResponseWriter, r *http.Request, delay, lifetime time.Duration) {
	body := page(r.URL.Path, t.edition.Load())
	if t.elapsed() > 0 {
		sleep(r.Context(), delay)
	}
	if r.Context().Err() != nil {
		return
	}
	w.Header().Set("Cache-Control", fmt.Sprintf("public, max-age=%.0f", lifetime.Seconds()))
	w.Header().Set("Content-Type", "text/html")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // the cache may have hung up
}

// countingListener adds up what is written to its connections.
type countingListener struct {
	net.Listener
	written *atomic.Int64
}

func (l countingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return countingConn{conn, l.written}, nil
}

type countingConn struct {
	net.Conn
	written *atomic.Int64
}

func (c countingConn) Write(p []byte) (int, error) {
	c.written.Add(int64(len(p))) // before the cache can have them, so that none of the warming is counted
	n, err := c.Conn.Write(p)
	c.written.Add(int64(n - len(p)))
	return n, err
}
