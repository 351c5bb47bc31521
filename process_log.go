package respcache

import (
	"slices"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// logSink is the log of the config in force. A config's own logger dies with
// it, so it won't do for the stores, table and node that outlive a reload.
type logSink struct{ current atomic.Pointer[zap.Logger] }

// follow switches to log, or with nil to Caddy's default log.
func (s *logSink) follow(log *zap.Logger) { s.current.Store(log) }

func (s *logSink) core() zapcore.Core {
	if log := s.current.Load(); log != nil {
		return log.Core()
	}
	return caddy.Log().Core()
}

// followingCore writes to whichever log its sink has at the time.
type followingCore struct {
	sink   *logSink
	fields []zapcore.Field
}

func (c followingCore) Enabled(level zapcore.Level) bool { return c.sink.core().Enabled(level) }

func (c followingCore) With(fields []zapcore.Field) zapcore.Core {
	return followingCore{c.sink, slices.Concat(c.fields, fields)}
}

func (c followingCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	return c.sink.core().With(c.fields).Check(entry, checked)
}

func (c followingCore) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	return c.sink.core().With(c.fields).Write(entry, fields)
}

func (c followingCore) Sync() error { return c.sink.core().Sync() }
