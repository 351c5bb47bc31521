package caddytest

import (
	"net/http"
	"strings"
	"testing"
)

const isESI = `Surrogate-Control: content="ESI/1.0"`

func includes(paths ...string) string {
	var page strings.Builder
	for _, path := range paths {
		page.WriteString(`(<esi:include src="` + path + `"/>)`)
	}
	return page.String()
}

func TestESI(t *testing.T) {
	site := `
		encode gzip
		header -Surrogate-Control
		respond /denied 403
		respcache
		reverse_proxy $ORIGIN
		handle_errors {
			respond sorry
		}`
	sites := hostsWith(map[string]string{"always": "esi always {\non_error continue\ntimeout 200ms\n}"})
	onBothStores(t, config{site: site, cache: "esi", sites: sites}, func(_ *testing.T, c *caddy, o *origin) {
		o.on("/user", echo("Cookie", "Cache-Control: private"))
		o.on("/broken", answer(500, "an error page"))
		c.row("one page, and each visitor's own fragment", func(t *testing.T, c *caddy, path string) {
			o.on(path, fresh(prose+includes("/user", path+"/menu"), isESI, isText, `ETag: "1"`, "Last-Modified: "+monday))
			o.on(path+"/menu", fresh(prose+"{n}"+includes("../user"), isESI, "Cache-Tag: menu"))
			o.on(path+"/../user", echo("Cookie", "Cache-Control: private"))
			want := func(user, menu string) string { return prose + "(" + user + ")(" + prose + menu + "(" + user + "))" }
			c.get(path, "Cookie: ann", "Surrogate-Capability: x=\"other\"").miss().body(want("ann", "1"))
			o.sent(path, "Surrogate-Capability", `respcache="ESI/1.0"`)
			for range 20 { // the compiled forms come into use meanwhile
				c.get(path, "Cookie: bob").hit().body(want("bob", "1")).header("Cache-Control", "private, no-cache").header("Etag", "").header("Last-Modified", "")
				c.get(path, "Cookie: ann", acceptsGzip).hit().decoded("gzip").body(want("ann", "1"))
			}
			c.get(path, "Cookie: bob", `If-None-Match: "1"`, "Range: bytes=0-3").status(200).body(want("bob", "1"))
			c.do("HEAD", path).hit().header("Content-Length", "").header("Cache-Control", "private, no-cache")
			c.purge(`{"tag": "menu"}`)
			c.get(path, "Cookie: bob").hit().body(want("bob", "2"))
			o.fetched(path, 1)
			c.admin("GET", "/respcache/explain?url="+c.url(path), "").
				bodyHas(`/user","state":"not cached","reason":"private"`).bodyHas(path + `/menu","state":"`)
		})
		c.row("fragments are fetched side by side while the page streams", func(t *testing.T, c *caddy, path string) {
			g := newGate(t)
			o.on(path, fresh("start"+includes(path+"/1", path+"/2", path+"/3"), isESI))
			for _, n := range []string{"1", "2", "3"} {
				o.on(path+"/"+n, g.then(answer(200, n)))
			}
			body := c.open(path, "Accept-Encoding: identity").Body
			readNext(t, body, "start(")
			g.await(3)
			g.open()
			readRest(t, body, "1)(2)(3)")
		})
		c.row("a page that is not stored, and one that is compressed", func(_ *testing.T, c *caddy, path string) {
			o.on(path, answer(404, includes("/user"), isESI, "Cache-Control: no-store"))
			c.send("POST", path, "data", "Cookie: ann").status(404).body("(ann)").header("Cache-Control", "private, no-cache, no-store")
			o.on(path, func(w http.ResponseWriter, r *http.Request) {
				addHeaders(w.Header(), []string{isESI})
				gzipIfAccepted(includes("/user"))(w, r)
			})
			for range 5 {
				c.get(path, "Cookie: ann", "Accept-Encoding: br, gzip").decoded("gzip").body("(ann)")
			}
			o.sent(path, "Accept-Encoding", "gzip")
		})
		c.row("a cold range gets the whole page", func(_ *testing.T, c *caddy, path string) {
			o.on(path, document("page"+includes("/user"), isESI))
			c.get(path, "Cookie: ann", "Range: bytes=1-8").status(200).body("page(ann)").header("Content-Range", "")
		})
		c.row("a failed include", func(t *testing.T, c *caddy, path string) {
			for page, want := range map[string]string{
				`a<esi:include src="/broken" alt="/user"/>b`:                   "aannb",
				`a<esi:include src="/denied" onerror="continue"/>b`:            "ab",
				`a<esi:include src="http://other.test/user" alt="/user"/>b`:    "aannb",
				`a<esi:include src="https://127.0.0.1/user"/>b<esi:unknown/>c`: "aannbc",
			} {
				o.on(path, answer(200, page, isESI))
				c.get(path, "Cookie: ann").body(want)
			}
			// With nothing before the include, the page can't have begun however slow the machine is.
			for _, page := range []string{`<esi:include src="/broken"/>b`, `<esi:include src="` + path + `"/><esi:include src="` + path + `"/>`} {
				o.on(path, answer(200, page, isESI, "X-Page: 1"))
				c.get(path).status(502).body("sorry").header("X-Page", "")
			}
			g := newGate(t)
			o.on(path, answer(200, "a"+includes(path+"/late"), isESI))
			o.on(path+"/late", g.then(answer(500, "")))
			body := c.open(path).Body
			readNext(t, body, "a(")
			g.open()
			if _, err := body.Read(make([]byte, 9)); err == nil || err.Error() == "EOF" {
				t.Errorf("the page went on with %v", err)
			}
			if c.metric("esi_failed_includes_total") < 4 || c.metric("esi_malformed_tags_total") != 1 {
				t.Error("the faults were not counted")
			}
		})
		c.row("only what is marked is processed", func(t *testing.T, c *caddy, path string) {
			const always = "Host: always.test"
			page := includes("/user", "/broken", path+"/hung")
			o.on(path+"/hung", newGate(t).then(fresh("never")))
			o.on(path, fresh(page, isText))
			c.warm(path).body(page)
			c.warm(path, always, "Cookie: ann").body("(ann)()()")
			o.on(path+"/pipe", fresh(page, isText, `Surrogate-Control: no-store, content="BigPipe/1.0"`))
			c.get(path+"/pipe", always).body(page)
			o.on(path+"/video", document("0123456789"))
			c.warm(path + "/video")
			c.get(path+"/video", "Range: bytes=2-3").hit().status(206).body("23")
		})
	})
}
