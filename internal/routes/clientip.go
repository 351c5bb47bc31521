package routes

import (
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// maxHops bounds the forwarded addresses that are tested for trust.
const maxHops = 32

// ClientIP returns the right-most forwarded address that is not a trusted
// proxy's. Caddy's own client IP is the left-most, which the client wrote,
// unless trusted_proxies_strict is set. The result is invalid if there is none.
func ClientIP(r *http.Request) netip.Addr {
	ctx := r.Context()
	text, _ := caddyhttp.GetVar(ctx, caddyhttp.ClientIPVarKey).(string)
	client := parseHop(text)
	server, _ := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if forwarded, _ := caddyhttp.GetVar(ctx, caddyhttp.TrustedProxyVarKey).(bool); !forwarded || server == nil || server.TrustedProxiesStrict > 0 {
		return client
	}
	for _, field := range server.ClientIPHeaders {
		lines := r.Header.Values(field)
		if len(lines) == 0 {
			continue
		}
		hops := strings.Split(strings.Join(lines, ","), ",")
		if len(hops) > maxHops {
			return netip.Addr{}
		}
		for _, hop := range slices.Backward(hops) {
			if client = parseHop(hop); !client.IsValid() || !trusts(server, r, client) {
				break
			}
		}
		break
	}
	return client
}

func parseHop(text string) netip.Addr {
	text = strings.TrimSpace(text)
	if host, _, err := net.SplitHostPort(text); err == nil {
		text = host
	}
	addr, _ := netip.ParseAddr(text)
	return addr.Unmap().WithZone("")
}

// trusts asks Caddy how it would see a connection from addr, since it keeps
// its list of trusted proxies to itself.
func trusts(server *caddyhttp.Server, r *http.Request, addr netip.Addr) bool {
	probe := r.WithContext(r.Context())
	probe.RemoteAddr = netip.AddrPortFrom(addr, 1).String()
	probe = caddyhttp.PrepareRequest(probe, caddy.NewEmptyReplacer(), nil, server)
	trusted, _ := caddyhttp.GetVar(probe.Context(), caddyhttp.TrustedProxyVarKey).(bool)
	return trusted
}
