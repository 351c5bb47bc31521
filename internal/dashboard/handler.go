package dashboard

import (
	"crypto/subtle"
	"embed"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"path"

	"github.com/respcache/respcache/internal/rules"
)

//go:embed assets
var assets embed.FS

// Trusted Types make the browser refuse to turn any string into markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// relayed lists all of the admin API that the page can reach, with each method.
var relayed = map[string]string{
	"/respcache/stats":   http.MethodGet,
	"/respcache/entries": http.MethodGet,
	"/respcache/explain": http.MethodGet,
	"/respcache/purge":   http.MethodPost,
}

// mediaTypes is ours because Windows' registry can call a script text/plain.
var mediaTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
}

type handler struct {
	authorization []byte
	admin         http.RoundTripper
}

func newHandler(token string, admin http.RoundTripper) http.Handler {
	return handler{authorization: []byte("Bearer " + token), admin: admin}
}

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", contentPolicy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("Cross-Origin-Opener-Policy", "same-origin")
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	header.Set("Cache-Control", "no-store")

	method, isRelayed := relayed[r.URL.Path]
	origin, site := r.Header.Get("Origin"), r.Header.Get("Sec-Fetch-Site")
	switch {
	// Any other name could be a site that has pointed its DNS at this machine.
	// The port is free to differ, as it does through an SSH tunnel.
	case !loopback((&url.URL{Host: r.Host}).Hostname()):
		fail(w, http.StatusForbidden, "the dashboard answers only at a loopback address; open the link that caddy respcache ui printed")
	case origin != "" && origin != "http://"+r.Host, isRelayed && site != "" && site != "same-origin":
		fail(w, http.StatusForbidden, "other sites may not use the dashboard")
	case !isRelayed:
		serveAsset(w, r)
	case subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), h.authorization) != 1:
		header.Set("WWW-Authenticate", "Bearer")
		fail(w, http.StatusUnauthorized, "the token is missing or from an earlier run; open the whole link that caddy respcache ui printed")
	case r.Method != method:
		header.Set("Allow", method)
		fail(w, http.StatusMethodNotAllowed, "use "+method)
	default:
		h.relay(w, r)
	}
}

// relay passes on the path, query and body, and none of the browser's headers.
func (h handler) relay(w http.ResponseWriter, r *http.Request) {
	out := &http.Request{
		Method: r.Method, URL: &url.URL{Path: r.URL.Path, RawQuery: r.URL.RawQuery},
		Header: http.Header{}, Body: r.Body, ContentLength: r.ContentLength,
	}
	resp, err := h.admin.RoundTrip(out.WithContext(r.Context()))
	if err != nil {
		fail(w, http.StatusBadGateway, err.Error())
		return
	}
	defer resp.Body.Close()
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(resp.StatusCode)
	if _, err := io.Copy(w, resp.Body); err != nil {
		panic(http.ErrAbortHandler) // so that a cut answer does not look whole
	}
}

// serveAsset needs no token: the files are the same for everybody.
func serveAsset(w http.ResponseWriter, r *http.Request) {
	name := r.URL.Path
	if name == "/" {
		name = "/index.html"
	}
	data, err := assets.ReadFile("assets" + name)
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead, err != nil && name != "/advice.json":
		fail(w, http.StatusNotFound, "not found; the dashboard relays only the /respcache/ routes")
	case err == nil:
		w.Header().Set("Content-Type", mediaTypes[path.Ext(name)])
		_, _ = w.Write(data)
	default:
		advice := map[string]string{}
		for _, reason := range rules.Reasons() {
			advice[string(reason)] = reason.Advice()
		}
		answer(w, http.StatusOK, advice)
	}
}

func fail(w http.ResponseWriter, status int, message string) {
	answer(w, status, map[string]string{"error": message})
}

func answer(w http.ResponseWriter, status int, fields map[string]string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(fields)
}
