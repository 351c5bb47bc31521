package rules

// Reason says why a response was not stored; it is empty if it may be. Each is
// a token, fit for a Cache-Status detail and a metric label.
type Reason string

// The reasons that Judge gives.
const (
	Private       Reason = "private"
	NoStore       Reason = "no-store"
	NoCache       Reason = "no-cache"
	SetCookie     Reason = "set-cookie"
	VaryStar      Reason = "vary-star"
	Authorization Reason = "authorization"
	Credential    Reason = "credential"
	Cookie        Reason = "cookie"
	NoFreshness   Reason = "no-freshness"
	Expired       Reason = "expired"
	Status        Reason = "status"
	EventStream   Reason = "event-stream"
	Trailer       Reason = "trailer"
)

// The reasons that the cache finds while it fills.
const (
	TooLarge       Reason = "too-large"
	TooManyTags    Reason = "too-many-tags"
	HeaderTooLarge Reason = "header-too-large"
	Encoding       Reason = "encoding"
	Withheld       Reason = "withheld"
	Authenticated  Reason = "authenticated"
	OutsideKey     Reason = "outside-key"
	AsSent         Reason = "as-sent"
	Replaced       Reason = "replaced"
	Template       Reason = "template"
	UpstreamStale  Reason = "upstream-stale"
	Incomplete     Reason = "incomplete"
	OriginError    Reason = "origin-error"
	OriginSlow     Reason = "origin-slow"
	Purged         Reason = "purged"
	StorageError   Reason = "storage-error"
	Busy           Reason = "busy"
	Partial        Reason = "partial"
	NoRanges       Reason = "no-ranges"
	NoValidator    Reason = "no-validator"
	Changing       Reason = "changing"
	Head           Reason = "head"
)

// The reasons for which a request bypasses the cache.
const (
	Method        Reason = "method"
	Upgrade       Reason = "upgrade"
	Matcher       Reason = "matcher"
	UnknownValue  Reason = "unknown-value"
	LongURI       Reason = "long-uri"
	RequestBody   Reason = "request-body"
	Precondition  Reason = "precondition"
	ErrorRoute    Reason = "error-route"
	Nested        Reason = "nested"
	ClientNoStore Reason = "client-no-store"
	Disconnected  Reason = "disconnected"
)

var advice = []struct {
	reason Reason
	text   string
}{
	{Private, "The response has Cache-Control: private. If it is the same for everyone, have the origin send public with a max-age."},
	{NoStore, "The response has Cache-Control: no-store, which no option overrides. If it may be shared, have the origin send a max-age instead."},
	{NoCache, "The response has Cache-Control: no-cache. Have the origin send a max-age instead, set force_ttl, or use policy rfc9111 with an ETag or Last-Modified to revalidate it on each use."},
	{SetCookie, "The response sets a cookie. Stop the origin setting it on shared pages, or use strip_set_cookie if the page does not depend on it."},
	{VaryStar, "The response has Vary: *, or a Vary that is not a list of field names, so no later request can match it. Have the origin name the fields that it depends on."},
	{Authorization, "The request was authenticated, by Authorization, forward_auth or a client certificate. If the response is the same for everyone, have the origin send s-maxage, or public with a max-age; default_ttl and force_ttl never store it."},
	{Credential, "The request had a field whose name says that it is a credential, such as X-Api-Key, and the lifetime is not the origin's. Name the field under key, or have the origin send a max-age and do without force_ttl."},
	{Cookie, "The request had a cookie outside the key, so its answer is stored only with a lifetime above 0 from the origin, and never under force_ttl. Name the cookie under key, remove it before the cache, or have the origin send a max-age and do without force_ttl."},
	{NoFreshness, "The response has no s-maxage, max-age or Expires. Have the origin send one, or set default_ttl."},
	{Expired, "The response was stale on arrival, with no validator or stale window to make it useful. Check its max-age, Expires and Age, and the origin's clock."},
	{Status, "Responses with this status are never stored, or it is unknown and came with must-understand. Only another status from the origin changes that."},
	{EventStream, "The response is an endless stream, which is passed on as it arrives. Nothing needs to change."},
	{Trailer, "The response has trailers, which a hit could not repeat. Have the origin send those fields as headers."},
	{TooLarge, "The body is larger than max_object_size or than the store can hold. Raise max_object_size or max_size, or use slice."},
	{TooManyTags, "The response has more than 4,096 tags or 64 KiB of them. Have the origin send fewer, broader tags."},
	{HeaderTooLarge, "The response's header is larger than 256 KiB. Have the origin send fewer or shorter fields."},
	{Encoding, "The response varies by Accept-Encoding, and its Content-Encoding is unknown or names several codings. Have the origin use one of zstd, br, gzip and deflate."},
	{Withheld, "The origin did not see the request that the cache saw: Connection named one of its fields, or a handler after the cache changed a field in Vary. Set such fields before respcache."},
	{Authenticated, "A handler after the cache authenticates this URL, and a hit would skip it. Put authentication before respcache."},
	{OutsideKey, "A handler after the cache acts on the client's address, user or connection, or on a plugin's placeholder, and a hit would skip it. Put that handler before respcache, give each branch a respcache of its own, or add what it reads to key."},
	{AsSent, "The URL had proved unstorable, so this request kept the cookies and parameters that the key ignores. Its response could have been stored, and the next one will be."},
	{Replaced, "A handle_response block sends some requests on to a second upstream, after which Caddy no longer knows what the first one forbade. Only requests without cookies or credentials fill the cache here; give the other URLs a reverse_proxy of their own."},
	{Template, "The response was run as a template after the cache, and a template can read anything of its visitor. Put templates before respcache, as Caddy's default order does."},
	{UpstreamStale, "A cache behind this one answered with a stale response. Its next fresh one is stored."},
	{Incomplete, "The body broke off, or did not match its Content-Length. Look for the cause in the origin's log."},
	{OriginError, "The origin failed, or the handler after the cache returned an error in place of a response. Check that the origin is up and serves this URL."},
	{OriginSlow, "The origin had not answered when the last client stopped waiting, and the fetch was given up. Check what makes it slow."},
	{Purged, "A purge covered the response while it was being fetched. The next request stores it again."},
	{StorageError, "The store could not take the response. Look for the cause in Caddy's log, and check free space and permissions."},
	{Busy, "The cache was at its limit of fetches in flight. If this is common, speed up the origin or limit the rate of requests."},
	{Partial, "The request asked for a range of a body that is not stored. The whole body is fetched in the background if it is storable."},
	{NoRanges, "The object can't be sliced: the origin does not say Accept-Ranges: bytes, ignores ranges, answers with the wrong one, or compresses them. Have it serve plain byte ranges."},
	{NoValidator, "The object can't be sliced, because it has neither a strong ETag nor a Last-Modified. Have the origin send one."},
	{Changing, "The object's validator or length changed between two slices. If that goes on, have every origin server give the same file the same ETag."},
	{Head, "The response answers HEAD, so it has no body to store. A GET fills the entry."},
	{ClientNoStore, "The request had Cache-Control: no-store. Use request_directives ignore to cache it anyway."},
	{Method, "Only GET and HEAD are answered from the cache. Nothing needs to change."},
	{Upgrade, "The request asks to change protocol, as a WebSocket does. Nothing needs to change."},
	{Matcher, "The request matches a bypass option. Narrow that matcher if it should be cached."},
	{UnknownValue, "A placeholder under value in key is not known for this request. Check its spelling, and set it in front of respcache for every request."},
	{LongURI, "The request's URI is longer than 8 KiB. Shorten it."},
	{RequestBody, "The request has a body, which is no part of the key. Send it without one."},
	{Precondition, "The request has If-Match or If-Unmodified-Since, which only the origin can answer. Send it without them."},
	{ErrorRoute, "The request reached respcache inside handle_errors, where a response is not the URL's own. Remove the directive from there."},
	{Nested, "The request came back to the respcache directive that was fetching it, and would have waited for itself. Remove the loop from the routes."},
	{Disconnected, "This node may have missed purges, and on_disconnect is bypass. Restore its connection to Redis."},
}

// Advice says what happened and what to change.
func (r Reason) Advice() string {
	for _, a := range advice {
		if a.reason == r {
			return a.text
		}
	}
	return ""
}

// Reasons lists every Reason.
func Reasons() []Reason {
	all := make([]Reason, len(advice))
	for i, a := range advice {
		all[i] = a.reason
	}
	return all
}
