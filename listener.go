package respcache

import (
	"crypto/tls"
	"net"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/respcache/respcache/internal/coalesce"
)

func init() {
	caddy.RegisterModule(ListenerWrapper{})
}

// ListenerWrapper joins the small writes of a connection into one system call.
// It belongs before the tls wrapper, and does nothing to connections after it.
type ListenerWrapper struct{}

// CaddyModule returns the Caddy module information.
func (ListenerWrapper) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{
		ID:  "caddy.listeners.respcache",
		New: func() caddy.Module { return new(ListenerWrapper) },
	}
}

// UnmarshalCaddyfile reads the wrapper's name, which takes no options.
func (*ListenerWrapper) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	d.Next()
	if d.NextArg() || d.NextBlock(0) {
		return d.Errf("the respcache listener wrapper takes no options: remove %q", d.Val())
	}
	return nil
}

// WrapListener implements caddy.ListenerWrapper.
func (*ListenerWrapper) WrapListener(ln net.Listener) net.Listener { return coalescingListener{ln} }

type coalescingListener struct{ net.Listener }

func (ln coalescingListener) Accept() (net.Conn, error) {
	c, err := ln.Listener.Accept()
	if err != nil {
		return nil, err
	}
	// Wrapping would hide the TLS state from the server.
	if _, ok := c.(interface{ ConnectionState() tls.ConnectionState }); ok {
		return c, nil
	}
	return coalesce.Wrap(c), nil
}

// Interface guards
var (
	_ caddy.ListenerWrapper = (*ListenerWrapper)(nil)
	_ caddyfile.Unmarshaler = (*ListenerWrapper)(nil)
)
