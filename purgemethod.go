package respcache

import (
	"cmp"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"golang.org/x/net/http/httpguts"

	"github.com/respcache/respcache/internal/routes"
	"github.com/respcache/respcache/internal/wire"
	"github.com/respcache/respcache/purge"
)

// PurgeMethod lets clients purge through the site itself, with PURGE and with
// the BAN, PURGEKEYS and PURGETAGS requests of CMS plugins. It needs Allow or
// Token; with both, both must hold.
type PurgeMethod struct {
	// The IP addresses and CIDR ranges that may purge. Behind trusted proxies,
	// the client is the right-most forwarded address that is not one of them.
	Allow []string `json:"allow,omitempty"`

	// A secret that clients send as `Authorization: Bearer <token>`. Use an
	// `{env.*}` or `{file.*}` placeholder to keep it out of the config.
	Token string `json:"token,omitempty"`

	// The request header that picks `file` or `dir`, and `hard` or `soft`.
	// Default: `Purge-Type`.
	Header string `json:"header,omitempty"`

	// The mode of a plain PURGE that names none: `soft` (default) or `hard`.
	DefaultMode string `json:"default_mode,omitempty"`

	// The status of a plain PURGE that matches nothing: 404 (default) or 200.
	MissingStatus int `json:"missing_status,omitempty"`

	// With a path such as `/purge`, `GET /purge/x` purges `/x`, hard, as
	// WordPress's Nginx Helper expects.
	PathPrefix string `json:"path_prefix,omitempty"`

	allowed []netip.Prefix
	// tokenSum is a digest, so that comparing tells nothing of the token's length.
	tokenSum [sha256.Size]byte
}

var errOpenPurge = errors.New("purge_method needs allow or token, or anybody could empty the cache; add for example `allow 127.0.0.1 ::1`")

func (p *PurgeMethod) isOpen() bool { return len(p.Allow) == 0 && p.Token == "" }

func (p *PurgeMethod) provision(ctx caddy.Context) (err error) {
	if p.isOpen() {
		return errOpenPurge
	}
	if err := p.checkValues(); err != nil {
		return err
	}
	if p.allowed, err = parseAllowed(p.Allow); err != nil {
		return within("purge_method allow", err)
	}
	if p.Token != "" {
		// The replacer's error would quote part of the secret.
		token, err := caddy.NewReplacer().ReplaceOrErr(p.Token, true, true)
		if token = strings.TrimSpace(token); err != nil || token == "" {
			return errors.New("purge_method token is empty, or has a placeholder that is unknown or empty; set the variable in Caddy's environment")
		}
		p.tokenSum = sha256.Sum256([]byte(token))
	}
	provisionAudit(ctx)
	return nil
}

func (p *PurgeMethod) checkValues() error {
	switch {
	case p.Header != "" && !httpguts.ValidHeaderFieldName(p.Header):
		return fmt.Errorf("purge_method header %q is not a header name; give one like Purge-Type", p.Header)
	case strings.EqualFold(p.Header, "Authorization"):
		return errors.New("purge_method header names the header with file or dir, not the one with the token; give one like Purge-Type")
	case p.PathPrefix != "" && (p.PathPrefix[0] != '/' || strings.Trim(p.PathPrefix, "/") == "" || strings.ContainsAny(p.PathPrefix, "*?# ")):
		return fmt.Errorf("purge_method path_prefix is %q; give a plain path of its own, like /purge", p.PathPrefix)
	case p.DefaultMode != "" && p.DefaultMode != "soft" && p.DefaultMode != "hard":
		return fmt.Errorf("purge_method default_mode is %q; use soft or hard", p.DefaultMode)
	case p.MissingStatus != 0 && p.MissingStatus != http.StatusNotFound && p.MissingStatus != http.StatusOK:
		return fmt.Errorf("purge_method missing_status is %d; use 404 or 200", p.MissingStatus)
	}
	return nil
}

func parseAllowed(ranges []string) ([]netip.Prefix, error) {
	var prefixes []netip.Prefix
	for _, expr := range expandPrivateRanges(ranges) {
		prefix, err := caddyhttp.CIDRExpressionToPrefix(expr)
		if err != nil {
			return nil, fmt.Errorf("%q is not an IP address, a CIDR range or private_ranges", expr)
		}
		// Client addresses are unmapped, so ::ffff:10.0.0.1 must be too.
		if prefix.Addr().Is4In6() && prefix.Bits() >= 96 {
			prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96)
		}
		prefixes = append(prefixes, prefix)
	}
	return prefixes, nil
}

func expandPrivateRanges(ranges []string) (expanded []string) {
	for _, expr := range ranges {
		if expr == "private_ranges" {
			expanded = append(expanded, caddyhttp.PrivateRangesCIDR()...)
		} else {
			expanded = append(expanded, expr)
		}
	}
	return expanded
}

// unmarshalCaddyfile reads the block at the cursor. Syntax:
//
//	purge_method {
//		allow <ip|cidr|private_ranges...>
//		token <secret>
//		header <field>
//		default_mode soft|hard
//		missing_status 404|200
//		path_prefix <path>
//	}
func (p *PurgeMethod) unmarshalCaddyfile(d *caddyfile.Dispenser) error {
	open := d.WrapErr(errOpenPurge) // made here, to name the block's first line
	if d.CountRemainingArgs() > 0 {
		return d.Err("purge_method takes no arguments; put allow or token in a block")
	}
	err := parseBlock(d, "purge_method", checkAfterEach(p.checkValues,
		argsOption("allow", "<ip|cidr|private_ranges...>", 1, anyNumber, func(ranges []string) error {
			p.Allow = append(p.Allow, expandPrivateRanges(ranges)...)
			_, err := parseAllowed(ranges)
			return err
		}).repeatable(),
		textOption("token", "<secret>", &p.Token),
		textOption("header", "<field>", &p.Header),
		textOption("path_prefix", "<path>", &p.PathPrefix),
		textOption("default_mode", "soft|hard", &p.DefaultMode),
		valueOption("missing_status", "404|200", func(text string) (err error) {
			if p.MissingStatus, err = strconv.Atoi(text); err != nil || p.MissingStatus == 0 {
				return fmt.Errorf("%q is not a status; use 404 or 200", text)
			}
			return nil
		}),
	)...)
	if err == nil && p.isOpen() {
		return open
	}
	return err
}

// handles reports whether r is a purge. It is false on a nil PurgeMethod.
func (p *PurgeMethod) handles(r *http.Request) bool {
	if p == nil {
		return false
	}
	_, prefixed := p.prefixedTarget(r)
	return prefixed || wire.IsPurgeMethod(r.Method)
}

// prefixedTarget returns what a GET under PathPrefix names.
func (p *PurgeMethod) prefixedTarget(r *http.Request) (target string, ok bool) {
	if p.PathPrefix == "" || r.Method != http.MethodGet {
		return "", false
	}
	target, ok = strings.CutPrefix(sentTarget(r), strings.TrimRight(p.PathPrefix, "/"))
	return target, ok && strings.HasPrefix(target, "/")
}

// parse reads a purge. native says that its sender takes 404 for "nothing was cached".
func (p *PurgeMethod) parse(r *http.Request) (req purge.Request, native bool, err error) {
	if target, ok := p.prefixedTarget(r); ok {
		err = wire.AddPath(&req, r.Host, target)
		return req, true, err
	}
	protocol := wire.Protocol{TypeHeader: cmp.Or(p.Header, "Purge-Type"), Soft: p.DefaultMode != "hard"}
	return protocol.Parse(wire.Message{Method: r.Method, Host: r.Host, Target: sentTarget(r), Header: r.Header})
}

// obeyCacheInvalidate purges what an origin names in X-Cache-Invalidate.
func obeyCacheInvalidate(r *http.Request, host string, h http.Header) {
	log := audit{via: "origin", r: r}
	if req, err := wire.ParseCacheInvalidate(host, h["X-Cache-Invalidate"]); err != nil {
		log.refused(wire.Status(err), err)
	} else if len(req.URLs)+len(req.Prefixes)+len(req.Hosts) > 0 {
		res, _, err := applyPurge(r.Context(), req)
		log.purged(0, req, res, err)
	}
}

// purgeReply is the body of every answer to a purge on the site.
type purgeReply struct {
	Message string `json:"message"`
}

func (p *PurgeMethod) serve(w http.ResponseWriter, r *http.Request) error {
	log := audit{via: "method", r: r}
	refuse := func(status int, err error) error {
		log.refused(status, err)
		return writeJSON(w, status, purgeReply{err.Error()})
	}
	if err := p.authorize(r); err != nil {
		// Only the log says which check failed, so that a stranger can't test tokens.
		log.refused(http.StatusForbidden, err)
		return writeJSON(w, http.StatusForbidden, purgeReply{"forbidden; the log respcache.purge says why"})
	}
	req, native, err := p.parse(r)
	if err != nil {
		return refuse(wire.Status(err), err)
	}
	if err := state.Ready(); err != nil {
		return refuse(http.StatusServiceUnavailable, err)
	}

	// In a cluster another node may hold what this one does not.
	missing := native && p.MissingStatus != http.StatusOK && !state.InCluster() && !state.Shared.Holds(req)
	res, status, err := applyPurge(r.Context(), req)
	message := "success"
	switch {
	case err != nil:
		message = "the purge holds in memory but could not be written to the journal; see Caddy's log"
	case res.Pending != "":
		message = "applied on this node; " + res.Pending
	case missing && res.Nodes == nil:
		status, message = http.StatusNotFound, "nothing cached matches"
	}
	log.purged(status, req, res, err)
	return writeJSON(w, status, purgeReply{message})
}

// authorize fails closed: an address that can't be read is not allowed.
func (p *PurgeMethod) authorize(r *http.Request) error {
	if p.isOpen() {
		return errOpenPurge
	}
	if len(p.Allow) > 0 {
		addr := routes.ClientIP(r)
		if !addr.IsValid() {
			return errors.New("the client has no IP address, as on a unix socket, or its forwarded one can't be read; use token without allow there")
		}
		if !slices.ContainsFunc(p.allowed, func(prefix netip.Prefix) bool { return prefix.Contains(addr) }) {
			return fmt.Errorf("%s is not in the allow list; behind a proxy, set trusted_proxies", addr)
		}
	}
	if p.Token != "" {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if !strings.EqualFold(scheme, "Bearer") {
			return errors.New("the request has no token; send Authorization: Bearer <token>")
		}
		if sum := sha256.Sum256([]byte(strings.TrimSpace(token))); subtle.ConstantTimeCompare(sum[:], p.tokenSum[:]) != 1 {
			return errors.New("the token is wrong")
		}
	}
	return nil
}
