package process

import (
	"cmp"
	"slices"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// followingCore writes to the log of the config in force, or else to Caddy's
// default log. A config's own logger is closed with it, so it won't do for the
// stores, table and node that outlive a reload.
type followingCore struct {
	log    *atomic.Pointer[zap.Logger]
	fields []zapcore.Field
}

func (c followingCore) current() zapcore.Core { return cmp.Or(c.log.Load(), caddy.Log()).Core() }

func (c followingCore) Enabled(level zapcore.Level) bool { return c.current().Enabled(level) }

func (c followingCore) With(fields []zapcore.Field) zapcore.Core {
	return followingCore{c.log, slices.Concat(c.fields, fields)}
}

func (c followingCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	return c.current().With(c.fields).Check(entry, checked)
}

func (c followingCore) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	return c.current().With(c.fields).Write(entry, fields)
}

func (c followingCore) Sync() error { return c.current().Sync() }
