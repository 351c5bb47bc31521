package caddytest

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

// numbered returns n strings made from a format with one verb.
func numbered(format string, n int) []string {
	list := make([]string, n)
	for i := range list {
		list[i] = fmt.Sprintf(format, i)
	}
	return list
}

func purgeOfTags(t *testing.T, tags ...string) string {
	t.Helper()
	body, err := json.Marshal(map[string][]string{"tags": tags})
	must(t, err)
	return string(body)
}

func TestLimits(t *testing.T) {
	onBothStores(t, config{}, func(_ *testing.T, c *caddy, o *origin) {
		c.row("purge request", func(t *testing.T, c *caddy, path string) {
			o.on(path, fresh("x", "Cache-Tag: t0"))
			c.warm(path)
			c.admin("POST", "/respcache/purge", purgeOfTags(t, numbered("t%d", 10_001)...)).status(413)
			// Without Expect, the refusal can cut the upload short and be lost with it.
			c.admin("POST", "/respcache/purge", `{"tag": "t0"`+strings.Repeat(" ", 1<<20)+"}", "Expect: 100-continue").status(413)
			c.get(path).hit()
			c.purge(purgeOfTags(t, numbered("t%d", 10_000)...))
			c.get(path).miss()
		})
		c.row("4096 tags", func(_ *testing.T, c *caddy, path string) {
			o.on(path, fresh("x", "Cache-Tag: "+strings.Join(numbered("n%d", 4096), ",")))
			c.warm(path)
			c.purge(`{"tag": "n4095"}`)
			c.get(path).miss()
		})
		for name, tags := range map[string][]string{"too many": numbered("n%d", 4097), "too long": numbered("%0100d", 700)} {
			c.row(name+" tags", func(_ *testing.T, c *caddy, path string) {
				list := strings.Join(tags, ",")
				o.on(path, fresh("v{n}", "Cache-Tag: "+list))
				c.get(path).miss().body("v1").header("Cache-Tag", list).headerHas("Cache-Status", "detail=")
				c.get(path).miss().body("v2")
			})
		}
		c.row("request URI", func(_ *testing.T, c *caddy, path string) {
			longest := path + "?" + strings.Repeat("x", 8<<10-len(path)-1)
			c.warm(longest)
			c.get(longest + "x").bypass().status(200)
		})
		c.row("variants", func(t *testing.T, c *caddy, path string) {
			o.on(path, echo("X-V", isFresh, "Vary: X-V"))
			stored := func() (n int) {
				for _, e := range c.listEntries() {
					if strings.HasSuffix(e.URL, path) {
						n++
					}
				}
				return n
			}
			for i, variant := range numbered("X-V: %d", 64) {
				c.get(path, variant).miss()
				eventually(t, "the variant to be committed", func() bool { return stored() == i+1 })
			}
			c.get(path, "X-V: 0").hit()
			c.warm(path, "X-V: one too many")
			eventually(t, "a variant to be dropped", func() bool { return stored() == 64 && c.inside() == 0 })
			c.get(path, "X-V: 0").hit().body("0")
			c.get(path, "X-V: 63").hit().body("63")
			c.get(path, "X-V: 1").miss().body("1")
		})
		c.row("ranges", func(_ *testing.T, c *caddy, path string) {
			page := noise(1, 20_000)
			o.on(path, fresh(page))
			c.warm(path)
			c.get(path, "Range: bytes="+strings.Join(numbered("%[1]d000-%[1]d009", 16), ",")).hit().status(206)
			c.get(path, "Range: bytes="+strings.Join(numbered("%[1]d000-%[1]d009", 17), ",")).hit().status(200).body(page)
		})
	})
}
