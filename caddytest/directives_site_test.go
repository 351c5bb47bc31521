package caddytest

import (
	"compress/gzip"
	"io"
	"net/http"
	"path"
	"strings"
)

const (
	annsSession = "Cookie: session=ann"
	bobsSession = "Cookie: session=bob"
	// unmarked has a lifetime, but is not marked for sharing among authenticated users.
	unmarked = "Cache-Control: max-age=600"
)

// checkSession is a step for forward_auth that lets in whoever has a session.
func checkSession(w http.ResponseWriter, r *http.Request) {
	if session, err := r.Cookie("session"); err == nil {
		answer(http.StatusOK, "", "Remote-User: "+session.Value)(w, r)
		return
	}
	answer(http.StatusUnauthorized, "sign in")(w, r)
}

// untyped is a step that sends fresh HTML without a Content-Type.
func untyped(w http.ResponseWriter, r *http.Request) {
	w.Header()["Content-Type"] = nil
	fresh("<html><body>an upload</body></html>")(w, r)
}

// download is a step that has Caddy send a file to ann, and refuses everyone else.
func download(headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Cookie") != "session=ann" {
			answer(http.StatusForbidden, "not yours", "Cache-Control: no-store")(w, r)
			return
		}
		answer(http.StatusOK, "", append([]string{"X-Accel-Redirect: /file.txt"}, headers...)...)(w, r)
	}
}

// application is the origin of TestDirectives. The last segment of the path
// picks the page, and the same request always gets the same answer.
func application(w http.ResponseWriter, r *http.Request) {
	who := r.Header.Get("Remote-User") + r.Header.Get("Authorization") + r.Header.Get("Cookie")
	step := fresh(r.Method+" {uri}", isText, "X-Powered-By: PHP", "Link: </app.css>; rel=preload")
	switch path.Base(r.URL.Path) {
	case "check":
		step = checkSession
	case "me":
		step = answer(http.StatusOK, "the page of "+who, unmarked)
	case "me-no-lifetime":
		step = answer(http.StatusOK, "the page of "+who)
	case "unmarked":
		step = answer(http.StatusOK, "for members", unmarked)
	case "varies":
		step = fresh("for "+r.Header.Get("X-Seen"), "Vary: X-Seen")
	case "varies-unsaid":
		step = fresh("for " + r.Header.Get("X-Team"))
	case "prose":
		step = fresh(prose, isText, "Vary: Accept-Encoding")
	case "template":
		step = fresh(teamTemplate+prose, isText)
	case "gone":
		// Chunked, because intercept keeps the Content-Length of the body that it replaces.
		step = answer(http.StatusNotFound, "no such page", isFresh, "X-Reason: deleted", "Transfer-Encoding: chunked", "Content-Type: text/plain")
	case "upload":
		step = untyped
	case "download":
		step = download("Cache-Control: private, no-store")
	case "public-download":
		step = fresh("", "X-Accel-Redirect: /file.txt")
	}
	step(w, r)
}

const teamTemplate = `Team {{.Req.Header.Get "X-Team"}}. `

// writeSiteFiles fills $DIR/www.
func writeSiteFiles(c *caddy) {
	var zipped strings.Builder
	zw := gzip.NewWriter(&zipped)
	_, _ = io.WriteString(zw, prose)
	must(c.t, zw.Close())
	for name, content := range map[string]string{
		"file.txt":      "a file",
		"red/file.txt":  "red's file",
		"blue/file.txt": "blue's file",
		"prose.txt":     prose,
		"prose.txt.gz":  zipped.String(),
		"session.html":  `Hello {{.Cookie "session"}}`,
		"list/a.txt":    "a",
		"list/b.txt":    "b",
		// Caddy's own listing has a new nonce each time.
		"listing.tmpl": `{{range .Items}}{{.Name}} {{end}}`,
	} {
		writeFile(c.t, c.path("www/"+name), content)
	}
}
