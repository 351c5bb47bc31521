package respcache

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"

	"github.com/respcache/respcache/cache"
	"github.com/respcache/respcache/internal/weburl"
	"github.com/respcache/respcache/internal/wire"
	"github.com/respcache/respcache/purge"
	"github.com/respcache/respcache/purge/cluster"
)

// The size of a page of /respcache/entries.
const (
	defaultPageSize = 100
	maxPageSize     = 1000
)

// adminStats is the answer of /respcache/stats.
type adminStats struct {
	Cache   cache.Stats    `json:"cache"`
	Stores  []storeStats   `json:"stores"`
	Purge   purge.Stats    `json:"purge"`
	Cluster *cluster.Stats `json:"cluster,omitempty"`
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
		if err := process.ready(); err != nil {
			return caddy.APIError{HTTPStatus: http.StatusServiceUnavailable, Err: err}
		}
		return serve(w, query)
	}
}

func serveStats(w http.ResponseWriter, _ url.Values) error {
	return writeJSON(w, http.StatusOK, adminStats{
		Cache:   process.shared.Stats(),
		Stores:  append([]storeStats{}, process.stores()...),
		Purge:   process.table.Stats(),
		Cluster: process.clusterStats(),
	})
}

func serveEntries(w http.ResponseWriter, query url.Values) error {
	filter, err := entryFilter(query)
	if err != nil {
		return caddy.APIError{HTTPStatus: http.StatusBadRequest, Err: err}
	}
	page, err := process.shared.Entries(filter)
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
	filter = cache.Filter{Cursor: query.Get("cursor"), Limit: defaultPageSize}
	if raw := query.Get("limit"); raw != "" {
		if filter.Limit, err = strconv.Atoi(raw); err != nil || filter.Limit < 1 || filter.Limit > maxPageSize {
			return filter, fmt.Errorf(`"limit" must be a number from 1 to %d; follow next_cursor for more`, maxPageSize)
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
	return writeJSON(w, http.StatusOK, process.shared.Explain(u))
}
