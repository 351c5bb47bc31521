package respcache

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/caddyserver/caddy/v2"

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
	if err := process.ready(); err != nil {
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
	res, err := process.shared.Purge(context.WithoutCancel(ctx), req)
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

// Interface guards
var (
	_ caddy.AdminRouter = adminAPI{}
	_ caddy.Provisioner = adminAPI{}
)
