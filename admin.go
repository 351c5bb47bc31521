package respcache

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/internal/adminapi"
	"github.com/respcache/respcache/internal/weburl"
	"github.com/respcache/respcache/internal/wire"
	"github.com/respcache/respcache/purge"
)

func init() {
	caddy.RegisterModule(adminAPI{})
}

// adminAPI adds the /respcache/ routes to Caddy's admin endpoint: one to purge,
// and three to inspect the cache.
type adminAPI struct{}

// CaddyModule returns the Caddy module information.
func (adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api.respcache", New: func() caddy.Module { return new(adminAPI) }}
}

// Provision implements caddy.Provisioner.
func (adminAPI) Provision(ctx caddy.Context) error {
	provisionAudit(ctx)
	return nil
}

// Routes implements caddy.AdminRouter.
func (adminAPI) Routes() []caddy.AdminRoute {
	return []caddy.AdminRoute{
		{Pattern: "/respcache/purge", Handler: caddy.AdminHandlerFunc(servePurge)},
		{Pattern: "/respcache/stats", Handler: inspection(serveStats)},
		{Pattern: "/respcache/entries", Handler: inspection(serveEntries, "host", "prefix", "tag", "limit", "cursor")},
		{Pattern: "/respcache/explain", Handler: inspection(serveExplain, "url")},
		{Pattern: "/respcache/", Handler: caddy.AdminHandlerFunc(func(http.ResponseWriter, *http.Request) error {
			return apiError(http.StatusNotFound, "no such route; there are /respcache/purge, /respcache/stats, /respcache/entries and /respcache/explain")
		})},
	}
}

func servePurge(w http.ResponseWriter, r *http.Request) error {
	log := audit{via: "admin", r: r}
	refuse := func(status int, err error) error {
		log.refused(status, err)
		return caddy.APIError{HTTPStatus: status, Err: err}
	}
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		return refuse(http.StatusMethodNotAllowed, fmt.Errorf("method %s is not allowed; use POST", wire.Clip(r.Method, 32)))
	}
	if r.URL.RawQuery != "" {
		// Ignoring ?soft=true or ?host=a would purge more than was meant.
		return refuse(http.StatusBadRequest, fmt.Errorf("the query %q is not read; put everything in the JSON body", wire.Clip(r.URL.RawQuery, 120)))
	}
	req, err := wire.ReadBody(r.Body, r.ContentLength)
	if errors.Is(err, wire.ErrTooLarge) {
		// To reuse the connection, net/http would wait for the rest of the body first.
		w.Header().Set("Connection", "close")
	}
	if err != nil {
		return refuse(wire.Status(err), err)
	}
	if err := state.Ready(); err != nil {
		return refuse(http.StatusServiceUnavailable, err)
	}

	res, status, err := applyPurge(r.Context(), req)
	log.purged(status, req, res, err)
	answer := wire.Answer{Generation: res.Generation, Accepted: wire.Count(req), Nodes: res.Nodes, Pending: res.Pending}
	if err != nil {
		answer.Error = err.Error()
	}
	return writeJSON(w, status, answer)
}

// applyPurge purges, and returns the status that says how far that got.
func applyPurge(ctx context.Context, req purge.Request) (purge.Result, int, error) {
	// Some clients hang up without reading the answer; their purge must go on.
	res, err := state.Shared.Purge(context.WithoutCancel(ctx), req)
	switch {
	case err != nil:
		return res, http.StatusInternalServerError,
			fmt.Errorf("the purge holds in memory but could not be written to the journal; mend the disk and send it again: %w", err)
	case res.Pending != "":
		return res, http.StatusAccepted, nil
	}
	return res, http.StatusOK, nil
}

func apiError(status int, format string, args ...any) error {
	return caddy.APIError{HTTPStatus: status, Err: fmt.Errorf(format, args...)}
}

func writeJSON[T any](w http.ResponseWriter, status int, value T) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	// A client that has gone can be told nothing more.
	_, _ = w.Write(append(body, '\n'))
	return nil
}

// inspection makes a read-only route that takes the named query parameters.
func inspection(serve func(http.ResponseWriter, url.Values) error, params ...string) caddy.AdminHandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) error {
		if r.Method != http.MethodGet && r.Method != http.MethodHead {
			w.Header().Set("Allow", "GET, HEAD")
			return apiError(http.StatusMethodNotAllowed, "method %s is not allowed; use GET", wire.Clip(r.Method, 32))
		}
		query, err := url.ParseQuery(r.URL.RawQuery)
		if err != nil {
			return apiError(http.StatusBadRequest, "the query is malformed: %w; percent-encode each value, as curl -G --data-urlencode does", err)
		}
		for name, values := range query {
			if !slices.Contains(params, name) {
				return apiError(http.StatusBadRequest, "unknown parameter %q; this route takes [%s], and an & inside a value is written %%26",
					wire.Clip(name, 120), strings.Join(params, ", "))
			}
			if len(values) > 1 {
				return apiError(http.StatusBadRequest, "%q is given twice; give it once", name)
			}
		}
		if err := state.Ready(); err != nil {
			return caddy.APIError{HTTPStatus: http.StatusServiceUnavailable, Err: err}
		}
		return serve(w, query)
	}
}

func serveStats(w http.ResponseWriter, _ url.Values) error {
	stats := state.Stats()
	stats.Advice = state.Shared.Advice()
	return writeJSON(w, http.StatusOK, stats)
}

func serveEntries(w http.ResponseWriter, query url.Values) error {
	filter, err := entryFilter(query)
	if err != nil {
		return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: err}
	}
	page, err := state.Shared.Entries(filter)
	if errors.Is(err, cache.ErrCursor) {
		return apiError(http.StatusBadRequest, `"cursor": %w`, err)
	} else if err != nil {
		return apiError(http.StatusInternalServerError, "listing entries: %w", err)
	}
	if page.Entries == nil {
		page.Entries = []cache.Entry{}
	}
	return writeJSON(w, http.StatusOK, page)
}

// entryFilter reads the parameters of /respcache/entries. An empty one is absent.
func entryFilter(query url.Values) (filter cache.Filter, err error) {
	filter = cache.Filter{Cursor: query.Get("cursor"), Limit: adminapi.DefaultPageSize}
	if raw := query.Get("limit"); raw != "" {
		if filter.Limit, err = strconv.Atoi(raw); err != nil || filter.Limit < 1 || filter.Limit > adminapi.MaxPageSize {
			return filter, fmt.Errorf(`"limit" must be a number from 1 to %d; follow next_cursor for more`, adminapi.MaxPageSize)
		}
	}
	if raw := query.Get("host"); raw != "" {
		if filter.Host, err = wire.ParseHost(raw); err != nil {
			return filter, fmt.Errorf(`"host": %w`, err)
		}
	}
	if raw := query.Get("tag"); raw != "" {
		if filter.Tag, err = wire.ParseTag(raw); err != nil {
			return filter, fmt.Errorf(`"tag": %w`, err)
		}
	}
	if raw := query.Get("prefix"); wire.IsPath(raw) {
		filter.Prefix, _ = weburl.Split(strings.TrimSpace(raw))
	} else if raw != "" {
		prefix, err := wire.ParsePrefix(raw)
		if err != nil {
			return filter, fmt.Errorf(`"prefix": %w`, err)
		}
		if filter.Host != "" && filter.Host != prefix.Host {
			return filter, fmt.Errorf(`"prefix" is on %s but "host" is %s; give the prefix as a path, like /blog`, prefix.Host, filter.Host)
		}
		filter.Host, filter.Prefix = prefix.Host, prefix.Path
	}
	return filter, nil
}

func serveExplain(w http.ResponseWriter, query url.Values) error {
	if !query.Has("url") {
		return apiError(http.StatusBadRequest, `"url" is missing; ask like /respcache/explain?url=example.com/page`)
	}
	u, err := wire.ParseURL(query.Get("url"))
	if err != nil {
		return apiError(http.StatusBadRequest, `"url": %w`, err)
	}
	return writeJSON(w, http.StatusOK, state.Shared.Explain(u))
}

// Interface guards
var (
	_ caddy.AdminRouter = adminAPI{}
	_ caddy.Provisioner = adminAPI{}
)
