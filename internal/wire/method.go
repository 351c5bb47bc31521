package wire

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/respcache/respcache/internal/weburl"
	"github.com/respcache/respcache/purge"
)

// IsPurgeMethod reports whether some supported client purges with that method.
func IsPurgeMethod(method string) bool {
	return method == "PURGE" || method == "BAN" || method == "PURGEKEYS" || method == "PURGETAGS"
}

// storeURL is the header that names another target than the request's own.
const storeURL = "i-x-store-url"

// Message is a purge sent to the site itself.
type Message struct {
	Method, Host string
	// Target is the path and query as the client sent them.
	Target string
	Header http.Header
}

// Protocol holds the options of the native PURGE protocol.
type Protocol struct {
	// TypeHeader names the header that holds "file" or "dir", and the mode.
	TypeHeader string
	// Soft is the mode of a native request that names none.
	Soft bool
}

// Parse reads a purge. native is false for the requests of the plugins, which
// are hard unless marked, and whose senders take 404 for a failure.
func (p Protocol) Parse(m Message) (req purge.Request, native bool, err error) {
	kind, mode, err := p.purgeType(m.Header)
	if err != nil {
		return purge.Request{}, false, err
	}
	if mode == "" && m.Header.Get("Fastly-Soft-Purge") == "1" {
		mode = "soft"
	}
	req, from, err := m.plugin()
	switch {
	case err != nil:
		return purge.Request{}, false, err
	case from != "" && kind != "":
		return purge.Request{}, false, fmt.Errorf("%s: %s beside %s is ambiguous; send one of them", p.TypeHeader, kind, from)
	case from != "" && len(req.URLs) == 0 && len(m.Header.Values(storeURL)) > 0:
		return purge.Request{}, false, fmt.Errorf("%s beside %s is ambiguous; send one of them", storeURL, from)
	case from != "":
		req.Soft = mode == "soft" || mode == "" && req.Soft
		return req, false, nil
	}

	u, err := m.url()
	if err != nil {
		return purge.Request{}, false, err
	}
	req.Soft = mode == "soft" || mode == "" && p.Soft
	if kind == "dir" {
		if strings.HasSuffix(u.Path, "*") {
			return purge.Request{}, false, wildcardError(u.Path)
		}
		req.Prefixes = []purge.URL{{Host: u.Host, Path: u.Path}}
	} else {
		req.URLs = []purge.URL{u}
	}
	return req, true, nil
}

func (p Protocol) purgeType(h http.Header) (kind, mode string, err error) {
	value := strings.Join(h.Values(p.TypeHeader), ",")
	for word := range strings.FieldsFuncSeq(strings.ToLower(value), separatesTags) {
		switch {
		case kind == "" && (word == "file" || word == "dir"):
			kind = word
		case mode == "" && (word == "hard" || word == "soft"):
			mode = word
		default:
			return "", "", fmt.Errorf("%s: %s is not understood; send file or dir, and after a comma hard or soft", p.TypeHeader, quote(value))
		}
	}
	return kind, mode, nil
}

// url returns the URL that the message is about.
func (m Message) url() (purge.URL, error) {
	values := m.Header.Values(storeURL)
	if len(values) > 1 {
		return purge.URL{}, errors.New(storeURL + " is given twice; send one request for each URL")
	}
	target := m.Target
	if len(values) == 1 && IsPath(values[0]) {
		target, _, _ = strings.Cut(trim(values[0]), "#")
	} else if len(values) == 1 {
		u, err := ParseURL(values[0])
		if err != nil {
			return purge.URL{}, fmt.Errorf("%s: %w", storeURL, err)
		}
		return u, nil
	}
	host := weburl.Host(m.Host)
	switch {
	case len(host)+len(target) > MaxSelectorBytes:
		return purge.URL{}, errLongSelector
	case host == "":
		return purge.URL{}, errors.New("the request has no Host header; send the site's name in it")
	case !strings.HasPrefix(target, "/"):
		return purge.URL{}, fmt.Errorf("the target %s is not a path; send one like /page", quote(target))
	}
	path, query := weburl.Split(target)
	return purge.URL{Host: host, Path: path, Query: query}, nil
}
