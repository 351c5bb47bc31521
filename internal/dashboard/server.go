// Package dashboard serves a web page for the cache on loopback. Browsers can't
// open pages on Caddy's admin endpoint, so the page's calls are relayed there.
package dashboard

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// ErrAddress reports an address that the dashboard won't listen on.
var ErrAddress = errors.New("the dashboard listens on loopback only; give an address like 127.0.0.1:8090, and use an SSH tunnel to reach it from elsewhere")

// Server is a dashboard with its listener open.
type Server struct {
	listener net.Listener
	token    string
	http     http.Server
}

// Listen opens address, which must be loopback. admin carries a request to
// Caddy's admin endpoint, whatever host it names.
func Listen(ctx context.Context, address string, admin http.RoundTripper) (*Server, error) {
	host, port, err := net.SplitHostPort(address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || !loopback(host) {
		return nil, fmt.Errorf("%q: %w", address, ErrAddress)
	}
	if strings.EqualFold(host, "localhost") {
		host = "127.0.0.1" // A resolver could say otherwise.
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, fmt.Errorf("%w; choose another port, or 0 for a free one", err)
	}
	token := rand.Text()
	return &Server{listener: listener, token: token, http: http.Server{
		Handler:           newHandler(token, admin),
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       time.Minute,
		IdleTimeout:       time.Minute,
		MaxHeaderBytes:    128 << 10,
	}}, nil
}

// Link returns the page's address. The token is in the fragment, which a
// browser sends to nobody; a cookie would go to every port of this machine.
func (s *Server) Link() string { return "http://" + s.listener.Addr().String() + "/#token=" + s.token }

// Serve answers requests until ctx ends or Close is called.
func (s *Server) Serve(ctx context.Context) error {
	defer context.AfterFunc(ctx, s.Close)()
	if err := s.http.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Close ends the listener and all connections. It can be called again.
func (s *Server) Close() {
	_ = s.http.Close()
	_ = s.listener.Close()
}

func loopback(host string) bool {
	addr, err := netip.ParseAddr(host)
	return err == nil && addr.IsLoopback() || strings.EqualFold(host, "localhost")
}
