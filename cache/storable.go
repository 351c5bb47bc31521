package cache

import (
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/storage"
)

const maxHeaderSize = 256 << 10

// storable returns the entry that a response would make, or why it makes none.
// size is -1 if unknown. It adds to h the fields that a stored response gains.
func (x *fetch) storable(code int, h http.Header, size int64) (*storage.Meta, rules.Reason) {
	c, outer := x.c, x.outer
	now := c.opts.Now()
	survey := x.q.survey
	exchange := rules.Exchange{
		Status: code, Header: judged(outer["Set-Cookie"], h), Front: outer, Sent: x.sent, Received: now,
		Authorized: x.authorized(), Credential: x.credential(), Cookie: c.opts.Key.strayCookie(x.f.header),
	}
	if survey.Final != nil {
		exchange.Final = survey.Final(x.q.r, code, h)
	}
	if survey.Replaced != nil {
		exchange.Replaced = survey.Replaced(x.q.r, len(x.header["Via"]) > len(outer["Via"]))
	}
	life, reason := c.policy.Judge(exchange)
	switch {
	case reason != "":
		x.ruledOut = x.user == ""
		return nil, reason
	case x.q.origin.User(x.q.r) != x.user:
		return nil, rules.Authenticated // a hit would skip the check that let this client in
	case survey.Refusal != "":
		return nil, survey.Refusal
	case slices.ContainsFunc(survey.RenderedTypes, func(t string) bool { return strings.Contains(h.Get("Content-Type"), t) }):
		return nil, rules.Template
	case rules.Withholds(x.f.header):
		return nil, rules.Withheld
	case size > c.opts.MaxObjectSize:
		return nil, rules.TooLarge
	}

	m := x.f.draft()
	var ok bool
	if m.Tags, ok = rules.Tags(h, c.opts.TagHeaders); !ok {
		return nil, rules.TooManyTags
	}
	if groups := rules.Groups(h, "Cache-Groups"); len(groups) > 0 {
		if !rules.WithinTagLimits(groups) { // even where they are not read as tags
			return nil, rules.TooManyTags
		}
		m.Groups = qualify(x.site(), groups)
	}
	if c.compressor != nil && (size < 0 || size >= minCompressSize) && rules.Compressible(code, h) {
		m.Flags |= flagCompressible
		if !httpguts.HeaderValuesContainsToken(h["Vary"], acceptEncoding) {
			h["Vary"] = append(slices.Clip(h["Vary"]), acceptEncoding)
		}
	}
	exchange.Header = h
	if m.Vary = append(exchange.Vary(), survey.Vary...); survey.ListsDirectories && strings.HasSuffix(m.Path, "/") && h.Get("Etag") == "" {
		m.Vary = append(m.Vary, "Cookie")
	}
	slices.Sort(m.Vary)
	m.Vary = slices.Compact(m.Vary)
	if m.Variant = variantOf(m.Vary, x.f.header); x.changedBehind(m.Vary) {
		return nil, rules.Withheld
	}
	if slices.Contains(m.Vary, acceptEncoding) {
		if m.Coding = codingOf(h, x.offered); m.Coding == "" {
			return nil, rules.Encoding
		}
	}
	if _, dated := h["Date"]; !dated {
		h["Date"] = []string{now.UTC().Format(http.TimeFormat)} // RFC 9110, 6.6.1
	}
	if m.Header = changes(outer, h, life.Omit); fieldsSize(m.Header) > maxHeaderSize {
		return nil, rules.HeaderTooLarge
	}

	m.ID, m.Size, m.Status = newID(), size, code
	m.ETag, m.Modified = h.Get("Etag"), dateOf(h.Get("Last-Modified"))
	m.Received, m.Born, m.Discard = now.UnixNano(), life.Born.UnixNano(), life.Discard.UnixNano()
	m.Lifetime, m.WhileRevalidate, m.IfError = life.Lifetime, life.WhileRevalidate, life.IfError
	if life.NeverStale {
		m.Flags |= flagNeverStale
	}
	return m, ""
}

// site is the origin of the request as it arrived, whatever has changed it since.
func (x *fetch) site() string {
	q, sent := x.q, x.original
	q.r, sent.Header = &sent, x.f.header
	return q.site()
}

// changedBehind reports whether a handler behind the cache has set a request
// field that the response varies by. A look-up could not tell such variants apart.
func (x *fetch) changedBehind(vary []string) bool {
	return slices.ContainsFunc(vary, func(name string) bool {
		sent := x.q.r.Header[name]
		return slices.Contains(x.q.survey.Hidden, name) || len(sent) > 0 && !slices.Equal(x.f.header[name], sent) && !slices.Contains(shapedFields[:], name)
	})
}

// personal reports whether the request was not one that anybody could have sent.
func (x *fetch) personal() bool {
	return x.authorized() || x.credential() || x.c.opts.Key.strayCookie(x.f.header) || rules.Withholds(x.f.header)
}

func (x *fetch) authorized() bool {
	return len(x.f.header["Authorization"]) > 0 || x.user != "" || x.q.survey.Authenticated
}

func (x *fetch) credential() bool {
	return x.q.survey.Credential || rules.HasCredential(x.f.header, x.c.opts.Key.Headers)
}

// judged hides from the rules a Set-Cookie that comes from in front of the
// cache: it is set anew for each request and never stored.
func judged(own []string, h http.Header) http.Header {
	if len(own) > 0 && slices.Equal(own, h["Set-Cookie"]) {
		h = h.Clone()
		delete(h, "Set-Cookie")
	}
	return h
}

// draft returns what is known of the flight's entry before any response.
func (f *flight) draft() *storage.Meta {
	return &storage.Meta{
		Key: f.key, Generation: f.generation,
		Host: f.url.Host, Path: f.url.Path, Query: f.url.Query, ForwardedHost: f.forwardedHost,
	}
}

// known is draft with the tags and groups of the entry that the flight replaces.
func (f *flight) known() *storage.Meta {
	m := f.draft()
	if old := f.replaces.Load(); old != nil {
		m.Tags, m.Groups = old.Tags, old.Groups
	}
	return m
}

func newID() uint64 { return rand.Uint64() | 1 } // unique, not secret

// declaredLength returns the length that a response promises, or -1.
func declaredLength(code int, h http.Header) int64 {
	if code == http.StatusNoContent {
		return 0
	}
	if values := h["Content-Length"]; len(values) > 0 {
		if n, err := strconv.ParseInt(values[0], 10, 64); err == nil && n >= 0 {
			return n
		}
	}
	return -1
}
