package caddytest

import (
	"testing"
)

// A client writes the left of X-Forwarded-For itself, and each proxy appends the address it saw.
func TestPurgerIsTheRightmostUntrustedAddress(t *testing.T) {
	t.Parallel()
	for mode, strict := range map[string]string{"default": "", "strict": "trusted_proxies_strict"} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			c := startCaddy(t, newOrigin(t), config{
				global: "servers {\ntrusted_proxies static 127.0.0.1 10.9.0.0/16\n" + strict + "\n}",
				site:   purgeMethodAt("", "allow 10.1.1.1"),
			})
			const forwarded = "X-Forwarded-For: "
			for name, headers := range map[string][]string{
				"written by the client": {forwarded + "10.1.1.1, 203.0.113.9"},
				"through two proxies":   {forwarded + "10.1.1.1, 203.0.113.9, 10.9.0.1"},
				"on two lines":          {forwarded + "10.1.1.1", forwarded + "203.0.113.9"},
				"with a port":           {forwarded + "10.1.1.1, 203.0.113.9:4711"},
				"from IPv6":             {forwarded + "10.1.1.1, 2001:db8::9"},
			} {
				c.row("refused "+name, func(_ *testing.T, c *caddy, path string) {
					c.warm(path)
					c.do("PURGE", path, headers...).status(403)
					c.get(path).hit()
				})
			}
			for _, chain := range []string{"10.1.1.1", "10.1.1.1, 10.9.0.1", "203.0.113.9, 10.1.1.1"} {
				c.row("allowed "+chain, func(_ *testing.T, c *caddy, path string) {
					c.warm(path)
					c.do("PURGE", path, forwarded+chain).status(200)
					c.get(path).miss()
				})
			}
		})
	}
}
