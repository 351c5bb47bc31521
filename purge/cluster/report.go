package cluster

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// quietPeriod is the least time between two log lines with the same message.
const quietPeriod = 10 * time.Second

// reporter counts faults and logs them sparingly, without secrets.
type reporter struct {
	log     *zap.Logger
	secrets []string
	faults  atomic.Uint64

	mu     sync.Mutex
	last   string
	logged map[string]time.Time // by message, of which there are a fixed few
}

func newReporter(log *zap.Logger, secrets []string) *reporter {
	return &reporter{log: log, secrets: secrets, logged: map[string]time.Time{}}
}

// fault returns the error's text, fit to be shown.
func (r *reporter) fault(message string, err error) string {
	text := r.scrub(err.Error())
	r.faults.Add(1)
	r.mu.Lock()
	r.last = text
	r.mu.Unlock()
	r.warn(message, zap.String("error", text))
	return text
}

func (r *reporter) warn(message string, fields ...zap.Field) {
	r.sparingly(zap.WarnLevel, message, fields...)
}

func (r *reporter) sparingly(level zapcore.Level, message string, fields ...zap.Field) {
	r.mu.Lock()
	due := time.Since(r.logged[message]) >= quietPeriod
	if due {
		r.logged[message] = time.Now()
	}
	r.mu.Unlock()
	if due {
		r.log.Log(level, message, fields...)
	}
}

func (r *reporter) lastFault() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.last
}

func (r *reporter) scrub(text string) string {
	// A server that lacks AUTH or HELLO repeats the arguments, cut short.
	text, _, _ = strings.Cut(text, ", with args beginning with")
	for _, secret := range r.secrets {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "[redacted]")
		}
	}
	return text
}

// libraryLog receives what go-redis would print to standard error at every
// failed dial. The library has one logger for the whole process.
type libraryLog struct{ report *reporter }

func (r *reporter) takeLibraryLog() { redis.SetLogger(libraryLog{r}) }

// Printf implements the logger of go-redis.
func (l libraryLog) Printf(_ context.Context, format string, args ...any) {
	if entry := l.report.log.Check(zap.DebugLevel, "go-redis"); entry != nil {
		entry.Write(zap.String("message", l.report.scrub(fmt.Sprintf(format, args...))))
	}
}
