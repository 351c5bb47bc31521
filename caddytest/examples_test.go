package caddytest

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// publishedCaddyfiles returns the Caddyfiles under examples, and the caddyfile
// blocks of the README and the docs, by where they stand.
func publishedCaddyfiles(t *testing.T) map[string]string {
	t.Helper()
	fence := regexp.MustCompile("(?msi)^[ \t]*```caddyfile[ \t]*\r?\n(.*?)^[ \t]*```")
	found := map[string]string{}
	for _, root := range []string{"README.md", "docs", "examples"} {
		must(t, fs.WalkDir(os.DirFS(".."), root, func(path string, d fs.DirEntry, err error) error {
			markdown := strings.HasSuffix(path, ".md")
			if err != nil || d.IsDir() || !markdown && !strings.Contains(strings.ToLower(d.Name()), "caddyfile") {
				return err
			}
			content, err := os.ReadFile(filepath.Join("..", path))
			text := string(content)
			if !markdown {
				found[path] = text
			}
			for _, at := range fence.FindAllStringSubmatchIndex(text, -1) {
				found[fmt.Sprint(path, ":", 1+strings.Count(text[:at[0]], "\n"))] = text[at[2]:at[3]]
			}
			return err
		}))
	}
	return found
}

func TestPublishedCaddyfilesAdapt(t *testing.T) {
	t.Parallel()
	found := publishedCaddyfiles(t)
	if found["examples/quickstart/Caddyfile"] == "" {
		t.Fatalf("the search missed the quickstart among %d Caddyfiles", len(found))
	}
	// The admin API adapts without loading, and one process does for them all.
	c := startCaddy(t, newOrigin(t), config{})
	for where, text := range found {
		c.row(where, func(_ *testing.T, c *caddy, _ string) {
			r := c.admin("POST", "/adapt", text, "Content-Type: text/caddyfile").status(200)
			// A fragment adapts too, into a site named after its first word.
			r.expect(!strings.Contains(r.text, `"host":["respcache"`), "a whole config")
			r.expect(strings.Contains(where, ".md:") || !strings.Contains(r.text, `"warnings"`), "no warning; run caddy fmt")
		})
	}
}

// recipe returns the config of an example, moved to loopback by replacing
// each old text with the new one after it.
func recipe(t *testing.T, name string, oldNew ...string) config {
	t.Helper()
	content, err := os.ReadFile(filepath.Join("..", "examples", name, "Caddyfile"))
	must(t, err)
	text := strings.ReplaceAll(string(content), "\r\n", "\n")
	for i := 0; i < len(oldNew); i += 2 {
		if !strings.Contains(text, oldNew[i]) {
			t.Fatalf("the %s example no longer has %q", name, oldNew[i])
		}
	}
	text = strings.NewReplacer(oldNew...).Replace(text)
	if !strings.Contains(text, "$SAFE") {
		text = "{\n$SAFE\n}\n" + text
	}
	return config{whole: text}
}

func TestQuickstart(t *testing.T) {
	t.Parallel()
	c := startCaddy(t, nil, recipe(t, "quickstart", ":8080", ":$PORT", ":8081", ":$PORT2", "default_bind 127.0.0.1\n\tpersist_config off", "$SAFE"))
	host := "Host: localhost:" + c.port
	page := c.get("/hello", host).miss().status(200).bodyHas("The origin made this page at 2").text
	c.get("/hello", host).hit().body(page)
	c.purge(`{"url": "localhost:8080/hello"}`)
	r := c.get("/hello", host).miss()
	r.expect(r.text != page, "a new page")
}

func TestReverseProxyRecipe(t *testing.T) {
	t.Parallel()
	o := newOrigin(t)
	o.on("/a", fresh(prose+"{n}", isText, "Cache-Tag: a"))
	c := startCaddy(t, o, recipe(t, "reverse-proxy", "example.com {", "http://:$PORT {", "/var/lib/caddy/respcache", `"$DIR/store"`, "localhost:3000", "$ORIGIN"))
	c.warm("/a").header("Cache-Tag", "")
	c.get("/a?utm_source=mail", "Cookie: theme=dark", acceptsGzip).hit().decoded("gzip").body(prose + "1")
	c.get("/a", "Cookie: theme=dark; session=1").bypass().body(prose + "2")
	c.purge(`{"tag": "a", "soft": true}`)
	c.get("/a").stale()
	c.awaitHit("/a").body(prose + "3")
}

func TestStaticFilesRecipe(t *testing.T) {
	t.Parallel()
	c := startCaddy(t, nil, recipe(t, "static-files", "example.com {", "http://:$PORT {", "/srv/www", `"$DIR/www"`))
	writeFile(t, c.path("www/index.html"), prose)
	writeFile(t, c.path("www/assets/app.1234.css"), prose)
	c.warm("/").headerHas("Cache-Control", "s-maxage")
	c.warm("/assets/app.1234.css").headerHas("Cache-Control", "immutable")
	c.awaitCopy("zstd", "/").decoded("zstd").body(prose)
	c.get("/assets/missing.css").status(404).header("Cache-Control", "no-store")

	writeFile(t, c.path("www/index.html"), "deployed")
	c.purge(`{"host": "127.0.0.1"}`)
	c.get("/").miss().body("deployed")
}
