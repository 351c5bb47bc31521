package respcache

import (
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"
)

var (
	anyPlaceholder = regexp.MustCompile(`\{[\w.-]+\}`)
	// Any other placeholder comes from map or a plugin, and may differ by client.
	builtInPlaceholder = regexp.MustCompile(`^\{(?:http\.(?:request|vars|auth|regexp|matchers|reverse_proxy)|env|file|system|time)\.`)
	// Nearly every proxy sends these, and few origins vary on them.
	routineUpstreamField = regexp.MustCompile(`^(?:Host|Forwarded|X-Real-Ip|X-Forwarded-(?:For|Host|Port|Proto|Scheme|Ssl)|X-Request-Id)$`)
)

// hiddenFields describes the header_up fields that carry something of the
// client which is outside the key. The cache never sees such a field, so a
// Vary on it can't keep clients apart.
func (k Key) hiddenFields(handler caddyhttp.MiddlewareHandler) string {
	proxy, ok := handler.(*reverseproxy.Handler)
	if !ok || proxy.Headers == nil || proxy.Headers.Request == nil {
		return ""
	}
	var hidden []string
	for _, fields := range []http.Header{proxy.Headers.Request.Set, proxy.Headers.Request.Add} {
		for field, values := range fields {
			field = http.CanonicalHeaderKey(field)
			if routineUpstreamField.MatchString(field) {
				continue
			}
			value := strings.Join(values, " ")
			inputs := k.outsideText(value)
			inputs = append(inputs, slices.DeleteFunc(anyPlaceholder.FindAllString(value, -1), builtInPlaceholder.MatchString)...)
			for _, input := range inputs {
				if input != "header "+field {
					hidden = append(hidden, field+" carries "+input)
				}
			}
		}
	}
	slices.Sort(hidden)
	return strings.Join(slices.Compact(hidden), ", ")
}
