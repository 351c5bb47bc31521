package dashboard

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

// fakeAdmin notes what reaches it.
type fakeAdmin struct {
	seen []string
	err  error
}

func (a *fakeAdmin) RoundTrip(r *http.Request) (*http.Response, error) {
	body, err := io.ReadAll(r.Body)
	a.seen = append(a.seen, strings.TrimSpace(r.Method+" "+r.URL.String()+" "+string(body)+r.Header.Get("Authorization")))
	return &http.Response{StatusCode: http.StatusAccepted, Body: io.NopCloser(strings.NewReader("{}"))}, errors.Join(err, a.err)
}

func ask(t *testing.T, admin *fakeAdmin, request string, headers ...string) *httptest.ResponseRecorder {
	t.Helper()
	parts := append(strings.Fields(request), "")
	r := httptest.NewRequestWithContext(t.Context(), parts[0], parts[1], strings.NewReader(parts[2]))
	r.Header.Set("Host", "127.0.0.1:8090")
	r.Header.Set("Authorization", "Bearer secret")
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ": ")
		r.Header.Set(name, value)
	}
	r.Host = r.Header.Get("Host")
	w := httptest.NewRecorder()
	newHandler("secret", admin).ServeHTTP(w, r)
	return w
}

func TestOnlyTheCacheRoutesAreRelayed(t *testing.T) {
	const purge = `POST /respcache/purge {"all":true}`
	for _, tc := range []struct {
		request string
		headers []string
		status  int
	}{
		{purge, []string{"Origin: http://127.0.0.1:8090", "Sec-Fetch-Site: same-origin"}, 202},
		{"GET /respcache/explain?url=a%26b", []string{"Host: localhost:9000"}, 202},
		{"GET /respcache/stats", []string{"Host: [::1]:8090"}, 202},
		{purge, []string{"Authorization: "}, 401},
		{purge, []string{"Authorization: Bearer secreT"}, 401},
		{purge, []string{"Origin: https://other.test"}, 403},
		{purge, []string{"Origin: http://127.0.0.1:8091"}, 403},
		{purge, []string{"Origin: null"}, 403},
		{"GET /respcache/stats", []string{"Sec-Fetch-Site: same-site"}, 403},
		{purge, []string{"Host: rebound.test:8090", "Origin: http://rebound.test:8090"}, 403},
		{"GET /", []string{"Host: localhost.other.test"}, 403},
		{"GET /respcache/purge", nil, 405},
		{"GET /config/", nil, 404},
		{"POST /stop", nil, 404},
		{"GET /respcache/../config/", nil, 404},
		{"GET /respcache/%2e%2e/config/", nil, 404},
		{"GET /../handler.go", nil, 404},
	} {
		admin, want := new(fakeAdmin), ""
		if tc.status == 202 {
			want = tc.request
		}
		if w := ask(t, admin, tc.request, tc.headers...); w.Code != tc.status || strings.Join(admin.seen, "\n") != want {
			t.Errorf("%s %q: got %d and relayed %q, want %d and %q", tc.request, tc.headers, w.Code, admin.seen, tc.status, want)
		}
	}
}

func TestAssetsHaveATypeAndAPolicy(t *testing.T) {
	files, err := assets.ReadDir("assets")
	if err != nil {
		t.Fatal(err)
	}
	paths := []string{"/", "/advice.json"}
	for _, file := range files {
		paths = append(paths, "/"+file.Name())
	}
	for _, path := range paths {
		w := ask(t, new(fakeAdmin), "GET "+path, "Authorization: ")
		if w.Code != 200 || w.Header().Get("Content-Type") == "" || !strings.HasPrefix(w.Header().Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%s: got %d %v", path, w.Code, w.Header())
		}
	}
}

func TestAnUnreachableCaddyIsExplained(t *testing.T) {
	w := ask(t, &fakeAdmin{err: errors.New("nobody home")}, "GET /respcache/stats")
	if w.Code != http.StatusBadGateway || !strings.Contains(w.Body.String(), "nobody home") {
		t.Errorf("got %d %s", w.Code, w.Body)
	}
}

func TestListensOnLoopbackOnly(t *testing.T) {
	for _, address := range []string{":0", "0.0.0.0:0", "[::]:0", "192.0.2.1:0", "example.test:0", "127.0.0.1", "127.0.0.1:70000"} {
		if _, err := Listen(t.Context(), address, nil); !errors.Is(err, ErrAddress) {
			t.Errorf("%s: got %v", address, err)
		}
	}
	tokens := map[string]bool{}
	for _, address := range []string{"127.0.0.1:0", "localhost:0"} {
		s, err := Listen(t.Context(), address, nil)
		if err != nil {
			t.Fatal(err)
		}
		s.Close()
		base, token, _ := strings.Cut(s.Link(), "/#token=")
		if !strings.HasPrefix(base, "http://127.0.0.1:") || len(token) < 26 || tokens[token] {
			t.Errorf("the link is %s", s.Link())
		}
		tokens[token] = true
	}
}
