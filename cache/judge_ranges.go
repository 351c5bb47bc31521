package cache

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"

	"github.com/respcache/respcache/internal/flight"
	"github.com/respcache/respcache/internal/rules"
	"github.com/respcache/respcache/internal/slice"
)

// judgePartial judges a 206. It is stored if it is the whole object, or the
// slice that was asked for. Otherwise the whole object is wanted, if that is storable.
func (p *policy) judgePartial(x *exchange) verdict {
	got, length, known := rules.ContentRange(x.Header)
	whole := withField(x.Header, "Content-Length", strconv.FormatInt(length, 10))
	delete(whole, "Content-Range")
	if known && got.Length == length && declaredLength(x.Status, x.Header) <= length {
		return p.judgeBody(x, http.StatusOK, whole, length)
	}
	asked := x.shaped.slice
	asked.Length = min(asked.Length, length-asked.Start)
	reason := rules.Partial
	if x.shaped.slice.Length > 0 && (!known || got != asked) {
		reason = rules.NoRanges
	} else if x.shaped.slice.Length > 0 {
		v := p.judgeSliced(x, whole, length)
		v.firstSlice = got.Start / p.sliceSize
		if v.entry != nil {
			return v
		}
		reason = v.reason
	}

	v := verdict{code: x.Status, header: x.Header, reason: reason, state: flight.Refused}
	v.removeOld = x.shaped.revalidates && !x.personal() // its validators no longer match
	// A multipart response gives no length, so the fill has to find it out.
	if !known {
		length = -1
	}
	if _, _, why := p.storable(x, http.StatusOK, whole, length, p.maxObjectSize); why == "" {
		v.wantsWhole = known || len(x.Header["Content-Range"]) == 0
	} else if why == rules.TooLarge && x.slices && x.shaped.slice.Length == 0 && p.judgeSliced(x, whole, length).entry != nil {
		v.unmark = true // so that the next request asks for a slice
	} else if v.mark = !x.shaped.asSent; why != rules.TooLarge || reason == rules.Partial {
		v.reason = x.explained(why)
	}
	v.unsliced = reason == rules.NoRanges || reason == rules.NoValidator
	return v
}

// judgeBody judges a response that has all of its body, of which size is -1 if unknown.
func (p *policy) judgeBody(x *exchange, code int, h http.Header, size int64) verdict {
	tooLarge := rules.TooLarge
	// A page or a script is better kept whole, where it can be compressed.
	if x.slices && code == http.StatusOK && size > p.sliceSize && (size > p.maxObjectSize || !rules.IsText(h)) {
		v := verdict{reason: rules.NoRanges}
		if x.shaped.slice.Length == 0 && h.Get("Accept-Ranges") == "bytes" {
			v = p.judgeSliced(x, h, size)
		}
		tooLarge = v.reason
		if v.entry != nil {
			return v
		}
	}
	meta, header, reason := p.storable(x, code, h, size, p.maxObjectSize)
	if reason == rules.TooLarge {
		reason = x.explained(tooLarge)
	}
	if reason != "" {
		return refusal(x, reason)
	}
	// With no lifetime each request has to revalidate, so none gains by waiting.
	v := verdict{code: x.Status, entry: meta, header: header, state: flight.Filling, mark: meta.Lifetime <= 0}
	if x.Status != code {
		v.header = withField(header, "Content-Range", x.Header["Content-Range"]...)
	}
	return v
}

// explained gives the reason why a body is not sliced in place of its being too large to store whole.
func (x *exchange) explained(reason rules.Reason) rules.Reason {
	if reason == rules.TooLarge {
		return cmp.Or(x.notSliced, reason)
	}
	return reason
}

// judgeSliced returns the entry of an object that can be kept in slices, or only why it can't.
func (p *policy) judgeSliced(x *exchange, h http.Header, length int64) verdict {
	meta, header, reason := p.storable(x, http.StatusOK, h, length, slice.MaxLength)
	switch {
	case reason != "":
		return verdict{reason: reason}
	case len(h["Content-Encoding"]) > 0:
		return verdict{reason: rules.NoRanges}
	case !rules.StronglyValidated(header):
		return verdict{reason: rules.NoValidator}
	}
	// Slices have no coding, so they suit every client.
	meta.Size, meta.Coding, meta.Flags = 0, "", meta.Flags&^flagCompressible
	meta.Vary = slices.DeleteFunc(meta.Vary, func(name string) bool { return name == acceptEncoding })
	reply := x.ownReply(meta, header)
	setBody(meta, flagSliced, length, p.sliceSize)
	setBody(reply, flagSliced, length, p.sliceSize)
	return verdict{code: x.Status, entry: meta, reply: reply, state: flight.Storing, mark: meta.Lifetime <= 0}
}
