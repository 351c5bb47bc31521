package esi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/respcache/respcache/internal/weburl"
)

// resolve returns the path and query that a source names, given those of the
// page that it is in. It is an error if it names another host.
func resolve(source, base, host string) (string, error) {
	source, _, _ = strings.Cut(source, "#")
	scheme, rest, absolute := strings.Cut(source, "//")
	switch {
	case absolute && (scheme == "" || strings.EqualFold(scheme, "http:") || strings.EqualFold(scheme, "https:")):
		authority := upTo(rest, "/?")
		if weburl.Host(authority) != weburl.Host(host) {
			return "", errors.New("it is on another host, which is never fetched")
		}
		return "/" + strings.TrimPrefix(rest[len(authority):], "/"), nil
	case strings.HasPrefix(source, "/"):
		return source, nil
	case strings.Contains(upTo(source, "/?"), ":"):
		return "", errors.New("its scheme is not http or https")
	}
	path := upTo(base, "?")
	return path[:strings.LastIndexByte(path, '/')+1] + source, nil
}

// notForFragments are the fields of a page's request that are about that request's own body or answer.
var notForFragments = [...]string{
	"If-None-Match", "If-Modified-Since", "If-Match", "If-Unmodified-Since", "If-Range", "Range", "Accept-Encoding",
	"Content-Length", "Content-Type", "Content-Encoding", "Transfer-Encoding", "Expect", "Upgrade", "Connection",
}

// attempt is one request for a fragment, and its ResponseWriter.
type attempt struct {
	fetcher *fetcher
	target  string

	header http.Header
	status int
	body   limitedBuffer
	// marked says that the fragment is an ESI page itself, and compiled that it comes in that form.
	marked, compiled bool
	err              error
}

// run sends the request through the server, and returns the fragment's nodes.
func (a *attempt) run(ctx context.Context) (nodes []node, err error) {
	pg := a.fetcher.page
	r := pg.r.WithContext(&connection{ctx, pg.r.Context(), pg.visit.Keeps, a})
	if r.URL, err = url.ParseRequestURI(a.target); err != nil {
		return nil, errors.New("it is not a URL")
	}
	r.Method, r.RequestURI, r.Header = http.MethodGet, a.target, pg.header.Clone()
	r.Body, r.ContentLength, r.TransferEncoding, r.Trailer, r.Form, r.PostForm = http.NoBody, 0, nil, nil, nil, nil
	for _, name := range notForFragments {
		delete(r.Header, name)
	}
	defer func() {
		// A proxy panics when a body breaks off, which here would end the process.
		if cause := recover(); cause != nil {
			nodes, err = nil, fmt.Errorf("its response broke off: %v", cause)
		}
	}()
	a.header, a.body.limit = make(http.Header, 16), maxFragment
	pg.visit.Server.ServeHTTP(a, r)
	return a.nodes()
}

func (a *attempt) nodes() ([]node, error) {
	pg := a.fetcher.page
	switch {
	case a.err != nil:
		return nil, a.err
	case a.status == 0:
		return nil, errors.New("no handler answered it")
	case a.status != http.StatusOK && a.status != http.StatusNoContent:
		return nil, fmt.Errorf("its status is %d", a.status)
	case a.compiled:
		return load(a.body.data)
	}
	if declared := a.header.Get("Content-Length"); declared != "" && declared != strconv.Itoa(len(a.body.data)) {
		return nil, errors.New("its response broke off")
	}
	body, err := decoded(a.body.data, strings.Join(a.header["Content-Encoding"], ","), maxFragment)
	if err == nil && a.fetcher.bytes.Add(int64(len(body)-len(a.body.data))) > maxFragmentBytes {
		err = errTooLarge
	}
	if err != nil || !a.marked && !pg.by.marked(a.header) {
		return []node{{text: body}}, err
	}
	nodes, parsed := parseAll(body)
	pg.by.report(parsed, pg.visit.Host, a.target)
	return nodes, nil
}

func (a *attempt) useCompiled(size int64) {
	a.compiled, a.body = true, limitedBuffer{make([]byte, 0, size), int(size)}
}

func (a *attempt) Header() http.Header { return a.header }

func (a *attempt) WriteHeader(code int) {
	if a.status < http.StatusOK {
		a.status = code
	}
}

func (a *attempt) Write(p []byte) (int, error) {
	a.WriteHeader(http.StatusOK)
	if a.err == nil && a.fetcher.bytes.Add(int64(len(p))) > maxFragmentBytes {
		a.err = errTooLarge
	}
	if a.err == nil {
		_, a.err = a.body.Write(p)
	}
	if a.err != nil {
		return 0, a.err
	}
	return len(p), nil
}

// The server expects these of a connection.
func (*attempt) Flush()                           {}
func (*attempt) SetReadDeadline(time.Time) error  { return nil }
func (*attempt) SetWriteDeadline(time.Time) error { return nil }
func (*attempt) EnableFullDuplex() error          { return nil }

// markReader tells an attempt what the directive that serves its fragment makes
// of it, before handlers in front can take the mark off.
type markReader struct {
	http.ResponseWriter
	attempt *attempt
	by      *Processor
}

func (w *markReader) WriteHeader(code int) {
	w.attempt.marked = w.by.marked(w.Header())
	w.ResponseWriter.WriteHeader(code)
}

func (w *markReader) Unwrap() http.ResponseWriter { return w.ResponseWriter }
