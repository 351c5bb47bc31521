package caddytest

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
)

type transport interface {
	http.RoundTripper
	CloseIdleConnections()
}

// client asks a site for things. A target is a path or a whole URL, and
// headers are written "Name: value". It adds no Accept-Encoding and follows
// no redirect.
type client struct {
	t         *testing.T
	base      string
	transport transport
}

// in returns a client that reports to a subtest.
func (c client) in(t *testing.T) client {
	c.t = t
	return c
}

func (c client) url(target string) string {
	if strings.HasPrefix(target, "/") {
		return c.base + target
	}
	return target
}

func (c client) hangUp() { c.transport.CloseIdleConnections() }

func addHeaders(h http.Header, lines []string) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		h.Add(name, strings.TrimSpace(value))
	}
}

func (c client) roundTrip(ctx context.Context, method, target, body string, headers []string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, c.url(target), strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	addHeaders(req.Header, headers)
	if host := req.Header.Get("Host"); host != "" {
		req.Host = host
	}
	req.Close = req.Header.Get("Connection") == "close"
	return c.transport.RoundTrip(req)
}

// try makes a request and reads its response. It leaves a failure in err, and
// so can be called from any goroutine.
func (c client) try(ctx context.Context, method, target, body string, headers ...string) *response {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	r := &response{t: c.t, request: fmt.Sprintf("%s %.200s %.200q", method, target, headers)}
	resp, err := c.roundTrip(ctx, method, target, body, headers)
	if err != nil {
		r.err = err
		return r
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	r.code, r.proto, r.headers, r.trailers, r.text, r.err = resp.StatusCode, resp.Proto, resp.Header, resp.Trailer, string(text), err
	return r
}

// send makes a request with a body, and expects a whole response.
func (c client) send(method, target, body string, headers ...string) *response {
	c.t.Helper()
	return c.try(c.t.Context(), method, target, body, headers...).whole()
}

func (c client) do(method, target string, headers ...string) *response {
	c.t.Helper()
	return c.send(method, target, "", headers...)
}

func (c client) get(target string, headers ...string) *response {
	c.t.Helper()
	return c.do("GET", target, headers...)
}

// warm expects a miss and then a hit, and returns the hit.
func (c client) warm(target string, headers ...string) *response {
	c.t.Helper()
	c.get(target, headers...).miss()
	return c.get(target, headers...).hit()
}

// open returns as soon as the headers of a GET have come, with the body unread.
func (c client) open(target string, headers ...string) *http.Response {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), 4*patience)
	c.t.Cleanup(cancel)
	resp, err := c.roundTrip(ctx, "GET", target, "", headers)
	must(c.t, err)
	c.t.Cleanup(func() { resp.Body.Close() })
	return resp
}

// pending is a GET in flight.
type pending struct {
	done   chan *response
	hangUp context.CancelFunc
}

// begin starts a GET without waiting for it.
func (c client) begin(target string, headers ...string) pending {
	ctx, cancel := context.WithCancel(c.t.Context())
	p := pending{make(chan *response, 1), cancel}
	go func() {
		defer cancel()
		p.done <- c.try(ctx, "GET", target, "", headers...)
	}()
	return p
}

// wait returns the response, whole or not.
func (p pending) wait() *response { return <-p.done }

// response is a response that has been read. Its checks end the test when they
// fail, and return it so that they chain.
type response struct {
	t                 *testing.T
	request           string
	code              int
	proto             string
	headers, trailers http.Header
	text              string
	err               error
}

func (r *response) expect(ok bool, format string, args ...any) *response {
	r.t.Helper()
	if !ok {
		r.t.Fatalf("%s: want %s\ngot %d %.1000v\nbody of %d bytes: %.400q\nerror: %v",
			r.request, fmt.Sprintf(format, args...), r.code, r.headers, len(r.text), r.text, r.err)
	}
	return r
}

func (r *response) whole() *response {
	r.t.Helper()
	return r.expect(r.err == nil, "a whole response")
}

func (r *response) status(code int) *response {
	r.t.Helper()
	return r.whole().expect(r.code == code, "status %d", code)
}

func (r *response) body(text string) *response {
	r.t.Helper()
	return r.whole().expect(r.text == text, "the body %.400q", text)
}

func (r *response) bodyHas(part string) *response {
	r.t.Helper()
	return r.whole().expect(strings.Contains(r.text, part), "%q in the body", part)
}

// field returns all the lines of a header as one list.
func (r *response) field(name string) string { return strings.Join(r.headers.Values(name), ", ") }

// header checks a header's whole value; the empty string means that it is absent.
func (r *response) header(name, value string) *response {
	r.t.Helper()
	return r.expect(r.field(name) == value, "%s: %s", name, value)
}

func (r *response) headerHas(name, part string) *response {
	r.t.Helper()
	return r.expect(strings.Contains(r.field(name), part), "%q in %s", part, name)
}

func (r *response) hit() *response {
	r.t.Helper()
	return r.whole().header("X-Cache", "HIT")
}

func (r *response) miss() *response {
	r.t.Helper()
	return r.whole().header("X-Cache", "MISS")
}

func (r *response) stale() *response {
	r.t.Helper()
	return r.whole().header("X-Cache", "STALE")
}

func (r *response) bypass() *response {
	r.t.Helper()
	return r.whole().header("X-Cache", "BYPASS")
}
