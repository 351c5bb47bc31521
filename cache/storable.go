package cache

import (
	"maps"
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
// size is -1 if unknown, and may be up to limit. header is h with the fields that a stored response gains.
func (p *policy) storable(x *exchange, code int, h http.Header, size, limit int64) (m *storage.Meta, header http.Header, reason rules.Reason) {
	limits, judged := &x.limits, x.Exchange
	judged.Status, judged.Header = code, h
	if own := x.Front["Set-Cookie"]; len(own) > 0 && slices.Equal(own, h["Set-Cookie"]) {
		// A cookie from in front of the cache is set anew for each request, and never stored.
		judged.Header = withoutField(h, "Set-Cookie")
	}
	if final := x.q.survey.Final; final != nil {
		judged.Final = final(x.q.r, code, h)
	}
	life, reason := p.Judge(judged)
	switch {
	case reason != "":
		return nil, nil, reason
	case x.authenticatedBehind:
		return nil, nil, rules.Authenticated // a hit would skip the check that let this client in
	case limits.Refusal != "":
		return nil, nil, limits.Refusal
	case x.q.copied && !x.q.frontIsKnown() && (x.personal() || x.old.meta == nil):
		return nil, nil, rules.OutsideKey // only a client's own response shows what those handlers forbid
	case limits.AnonymousOnly && x.personal():
		return nil, nil, rules.Replaced
	case slices.ContainsFunc(limits.RenderedTypes, func(t string) bool { return strings.Contains(h.Get("Content-Type"), t) }):
		return nil, nil, rules.Template
	case size > limit:
		return nil, nil, rules.TooLarge
	case x.shaped.asSent:
		return nil, nil, rules.AsSent
	}

	m = x.draft.Clone()
	var ok bool
	m.Tags, ok = rules.Tags(h, p.tagHeaders)
	// The limits hold for groups even where they are not read as tags.
	if m.Groups = rules.Groups(h, "Cache-Groups"); !ok || !rules.WithinTagLimits(m.Groups) {
		return nil, nil, rules.TooManyTags
	} else if len(m.Groups) > 0 {
		qualify(x.q.site(), m.Groups)
	}
	if p.compresses != nil && (size < 0 || size >= p.minCompressSize) && rules.Transformable(code, h) && p.compresses(code, h) {
		m.Flags |= flagCompressible
		if !httpguts.HeaderValuesContainsToken(h["Vary"], acceptEncoding) {
			h = withField(h, "Vary", append(slices.Clip(h["Vary"]), acceptEncoding)...)
		}
	}
	judged.Header = h
	m.Vary = append(judged.Vary(), limits.Vary...)
	if limits.ListsDirectories && strings.HasSuffix(m.Path, "/") && h.Get("Etag") == "" {
		m.Vary = append(m.Vary, "Cookie")
	}
	if old := x.old.meta; old != nil && old.Flags&flagVariedInFront != 0 {
		m.Vary, m.Flags = append(m.Vary, old.Vary...), m.Flags|flagVariedInFront // a refresh or a 304 would not find out
	}
	slices.Sort(m.Vary)
	m.Vary = slices.Compact(m.Vary)
	m.Variant = variantOf(m.Vary, x.q.header)
	if rules.Withholds(x.q.header) || slices.ContainsFunc(m.Vary, x.setBehind) {
		return nil, nil, rules.Withheld
	}
	if slices.Contains(m.Vary, acceptEncoding) {
		if m.Coding = codingOf(h, x.shaped.offered); m.Coding == "" {
			return nil, nil, rules.Encoding
		}
	}
	if _, dated := h["Date"]; !dated {
		h = withField(h, "Date", x.Received.UTC().Format(http.TimeFormat)) // RFC 9110, 6.6.1
	}
	if m.Header = changes(x.Front, h, life.Omit); fieldsSize(m.Header) > maxHeaderSize {
		return nil, nil, rules.HeaderTooLarge
	}

	m.ID, m.Size, m.Status = x.id, size, code
	m.ETag, m.Modified = h.Get("Etag"), dateOf(h.Get("Last-Modified"))
	m.Received, m.Born, m.Discard = x.Received.UnixNano(), life.Born.UnixNano(), life.Discard.UnixNano()
	m.Lifetime, m.WhileRevalidate, m.IfError = life.Lifetime, life.WhileRevalidate, life.IfError
	if life.NeverStale {
		m.Flags |= flagNeverStale
	}
	if composer := x.q.route.Composer; composer != nil && composer.Composes(h) {
		m.Flags |= flagComposed
	}
	if life.WindowsOff {
		m.Flags |= flagWindowsOff
	}
	return m, h, ""
}

// withField returns a copy of h with other values for one field.
func withField(h http.Header, name string, values ...string) http.Header {
	h = maps.Clone(h)
	h[name] = values
	return h
}

func withoutField(h http.Header, name string) http.Header {
	h = maps.Clone(h)
	delete(h, name)
	return h
}

// setBehind reports whether a handler behind the cache has set a request field.
// A look-up could not tell apart the variants of a response that varies by it.
func (x *exchange) setBehind(name string) bool {
	sent := x.q.r.Header[name]
	return slices.Contains(x.limits.Hidden, name) ||
		len(sent) > 0 && !slices.Equal(x.q.header[name], sent) && !slices.Contains(shapedFields[:], name)
}

func newID() uint64 { return rand.Uint64() | 1 } // unique, not secret

// declaredLength returns the length that a response promises, or -1.
func declaredLength(code int, h http.Header) int64 {
	if code == http.StatusNoContent {
		return 0
	}
	if n, err := strconv.ParseInt(h.Get("Content-Length"), 10, 64); err == nil && n >= 0 {
		return n
	}
	return -1
}
