// Package routes reads Caddy's route tree for what it says about each respcache
// directive: its identity, what stands in front of it and behind it, and the
// mistakes that deserve a warning.
package routes

import (
	"maps"
	"slices"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/encode"
)

// Directive is one respcache handler, as far as its place in the routes matters.
type Directive struct {
	Handler caddyhttp.MiddlewareHandler
	Name    string
	Key     Key
	Bypass  caddyhttp.MatcherSets
	// AcceptsPurges says that the handler is of use with nothing behind it.
	AcceptsPurges bool
}

// Key is what a directive adds to the cache key, and takes out of it.
type Key struct {
	Headers, Cookies, IgnoreQuery []string
	// Values are placeholders, in their braces.
	Values []string
}

// Findings is what the routes say about one directive.
type Findings struct {
	// Identity is what the directive's keys start with. No two are the same.
	Identity string
	// Label names the directive in a log.
	Label string
	Site  *Site
	// Encode is the handler in front that would compress each of its hits, or nil.
	Encode   *encode.Encode
	Warnings []Warning
}

// Analyse returns the findings for each of the directives, in their order.
// The servers must be provisioned.
func Analyse(servers map[string]*caddyhttp.Server, directives []Directive) []Findings {
	byHandler := map[caddyhttp.MiddlewareHandler]*analysis{}
	all := make([]*analysis, len(directives))
	for i, d := range directives {
		all[i] = &analysis{Directive: d, site: new(Site)}
		byHandler[d.Handler] = all[i]
	}
	// Some handlers are maps, which can't be the key of another.
	find := func(h caddyhttp.MiddlewareHandler) *analysis {
		if moduleName(h) != "respcache" {
			return nil
		}
		return byHandler[h]
	}
	locate(servers, find)

	deferred := deferredOps{}
	for _, name := range slices.Sorted(maps.Keys(servers)) {
		flow := newFlow(servers[name])
		deferred.add(flow.steps)
		for i, s := range flow.steps {
			if a := find(s.handler); a != nil {
				a.visit(flow.steps, i)
			}
		}
	}

	findings := make([]Findings, len(all))
	identities := identify(all)
	for i, a := range all {
		a.compareVisits()
		a.checkPlace()
		a.site.deferred = deferred
		findings[i] = Findings{Identity: identities[i] + a.site.digest(), Label: a.label(), Site: a.site, Encode: a.siteEncode(), Warnings: a.warnings}
	}
	return findings
}

// analysis gathers what is found about one directive.
type analysis struct {
	Directive
	// place is nil if the directive is nested where its route can't be traced.
	place *place
	// listed says that the directive is among a server's routes, and visits
	// holds the ways by which a request can reach it there.
	listed   bool
	visits   []reader
	site     *Site
	warnings []Warning
}

func (a *analysis) label() string {
	if a.Name != "" || a.place == nil {
		return a.Name
	}
	return a.place.trail
}
