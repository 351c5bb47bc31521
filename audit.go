package respcache

import (
	"net/http"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/respcache/respcache/internal/wire"
	"github.com/respcache/respcache/purge"
)

// The bounds of one line of the audit log.
const (
	auditSelectors    = 20
	auditValueBytes   = 256
	auditMessageBytes = 1024
)

// auditName gives the audit log its name. Caddy picks a logger's outputs by
// module ID, so a logger renamed with Named would never reach an included log.
type auditName struct{}

func (auditName) CaddyModule() caddy.ModuleInfo { return caddy.ModuleInfo{ID: "respcache.purge"} }

// startingAudit serves while the first config starts: its listeners are open
// before Caddy calls it active.
var startingAudit atomic.Pointer[zap.Logger]

func provisionAudit(ctx caddy.Context) { startingAudit.Store(ctx.Logger(auditName{})) }

// auditLogger is looked up for each line, because a request can outlive its
// config, whose log files are then closed.
func auditLogger() *zap.Logger {
	if ctx := caddy.ActiveContext(); ctx.Context != nil {
		return ctx.Logger(auditName{})
	}
	if log := startingAudit.Load(); log != nil {
		return log
	}
	return caddy.Log().Named(string(auditName{}.CaddyModule().ID))
}

// audit writes the one line that a purge request leaves in the log.
type audit struct {
	// via is "admin", "method", "group" or "origin".
	via string
	r   *http.Request
}

func (a audit) who() []zap.Field {
	fields := []zap.Field{zap.String("via", a.via), zap.String("remote_addr", a.r.RemoteAddr)}
	if ip, ok := caddyhttp.GetVar(a.r.Context(), caddyhttp.ClientIPVarKey).(string); ok {
		fields = append(fields, auditText("client_ip", ip))
	}
	return append(fields,
		auditText("method", a.r.Method),
		auditText("host", a.r.Host),
		auditText("uri", sentTarget(a.r)),
		auditText("user_agent", a.r.UserAgent()),
	)
}

// refused records a request that purged nothing.
func (a audit) refused(status int, reason error) {
	auditLogger().Warn("purge refused", append(a.who(),
		zap.String("outcome", "refused"),
		zap.Int("status", status),
		zap.String("reason", wire.Clip(reason.Error(), auditMessageBytes)),
	)...)
}

// purged records a purge that is in force. status is 0 when nobody is answered.
func (a audit) purged(status int, req purge.Request, res purge.Result, err error) {
	fields := append(a.who(), auditScopes(req)...)
	mode := "hard"
	if req.Soft {
		mode = "soft"
	}
	fields = append(fields, zap.String("mode", mode), zap.Uint64("generation", res.Generation))
	if res.Nodes != nil {
		fields = append(fields, zap.Int("nodes_live", res.Nodes.Live), zap.Int("nodes_applied", res.Nodes.Applied))
	}
	level, outcome, reason := zap.InfoLevel, "applied", ""
	if err != nil {
		level, outcome, reason = zap.ErrorLevel, "not_journalled", err.Error()
	} else if res.Pending != "" {
		level, outcome, reason = zap.WarnLevel, "pending", res.Pending
	}
	fields = append(fields, zap.String("outcome", outcome))
	if status != 0 {
		fields = append(fields, zap.Int("status", status))
	}
	if reason != "" {
		fields = append(fields, zap.String("reason", wire.Clip(reason, auditMessageBytes)))
	}
	auditLogger().Log(level, "purge", fields...)
}

// auditScopes names the scopes of req and the first selectors of each.
func auditScopes(req purge.Request) []zap.Field {
	var scopes []string
	var lists []zap.Field
	total := 0
	add := func(scope, key string, n int, value func(int) string) {
		if n == 0 {
			return
		}
		shown := make([]string, min(n, auditSelectors))
		for i := range shown {
			shown[i] = wire.Clip(value(i), auditValueBytes)
		}
		scopes, lists, total = append(scopes, scope), append(lists, zap.Strings(key, shown)), total+n
	}
	add("url", "urls", len(req.URLs), func(i int) string { return req.URLs[i].String() })
	add("prefix", "prefixes", len(req.Prefixes), func(i int) string { return req.Prefixes[i].String() })
	add("host", "hosts", len(req.Hosts), func(i int) string { return req.Hosts[i] })
	add("tag", "tags", len(req.Tags), func(i int) string { return req.Tags[i] })
	add("group", "groups", len(req.Groups), func(i int) string { return req.Groups[i] })
	if req.All {
		scopes = append(scopes, "all")
	}
	return append([]zap.Field{zap.Strings("scope", scopes), zap.Int("selectors", total)}, lists...)
}

func auditText(key, value string) zap.Field {
	return zap.String(key, wire.Clip(value, auditValueBytes))
}

// auditGroupPurge records a purge that an origin asked for with Cache-Group-Invalidation.
func auditGroupPurge(r *http.Request, req purge.Request, res purge.Result, err error) {
	audit{via: "group", r: r}.purged(0, req, res, err)
}
