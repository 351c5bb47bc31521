package redistest

import (
	"net"
	"sync"
	"testing"
)

// Proxy is a network path to a server that a test can break. A broken path
// swallows bytes without a word, as a partition does.
type Proxy struct {
	Addr string

	mu      sync.Mutex
	changed *sync.Cond
	conns   map[net.Conn]struct{}
	holds   func(toServer bool, data []byte) bool
	holding int
	closed  bool
}

// NewProxy forwards to the server until the test ends.
func NewProxy(t testing.TB, s *Server) *Proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &Proxy{Addr: listener.Addr().String(), conns: map[net.Conn]struct{}{}}
	p.changed = sync.NewCond(&p.mu)
	var running sync.WaitGroup
	running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", s.Addr)
			if err != nil {
				_ = client.Close()
				continue
			}
			running.Go(func() { p.pump(server, client, true) })
			running.Go(func() { p.pump(client, server, false) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		p.mu.Lock()
		p.closed = true
		p.mu.Unlock()
		p.Restore()
		running.Wait()
	})
	return p
}

// URL returns the proxy's address as a cluster option.
func (p *Proxy) URL() string { return "redis://" + p.Addr }

// Cut lets nothing through until Restore.
func (p *Proxy) Cut() { p.Hold(func(bool, []byte) bool { return true }) }

// Hold delays the chunks that holds selects, and all behind them on their
// connections. It releases those that only an earlier call selected.
func (p *Proxy) Hold(holds func(toServer bool, data []byte) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.holds = holds
	p.changed.Broadcast()
}

// Holding counts the chunks that are being held.
func (p *Proxy) Holding() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.holding
}

// Restore drops every connection, with whatever was held, and forwards new ones.
func (p *Proxy) Restore() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for conn := range p.conns {
		_ = conn.Close()
	}
	p.holds = nil
	p.changed.Broadcast()
}

func (p *Proxy) pump(to, from net.Conn, toServer bool) {
	p.mu.Lock()
	p.conns[from] = struct{}{}
	open := !p.closed
	p.mu.Unlock()

	for buf := make([]byte, 32<<10); open; {
		n, err := from.Read(buf)
		if err == nil {
			p.await(toServer, buf[:n])
			_, err = to.Write(buf[:n])
		}
		open = err == nil
	}

	_, _ = from.Close(), to.Close()
	p.mu.Lock()
	delete(p.conns, from)
	p.mu.Unlock()
}

func (p *Proxy) await(toServer bool, data []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.holds != nil && p.holds(toServer, data) {
		p.holding++
		p.changed.Wait()
		p.holding--
	}
}
