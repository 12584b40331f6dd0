package redischeck

import (
	"context"
	"log/slog"
	"strings"
	"sync"
)

// A warningLog is a log handler that keeps a store's warnings about how Redis is set up.
type warningLog struct {
	mu    sync.Mutex
	lines []string
}

// Log returns the log for the store that is given to Inspect.
func (r *Redis) Log() *slog.Logger { return slog.New(&r.log) }

// Enabled implements slog.Handler.
func (*warningLog) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }

// WithAttrs implements slog.Handler.
func (l *warningLog) WithAttrs([]slog.Attr) slog.Handler { return l }

// WithGroup implements slog.Handler.
func (l *warningLog) WithGroup(string) slog.Handler { return l }

// Handle implements slog.Handler. It leaves out errors and refused commands, which have
// findings of their own.
func (l *warningLog) Handle(_ context.Context, record slog.Record) error {
	var details []string
	for attr := range record.Attrs {
		switch attr.Key {
		case "error", "command":
			return nil
		case "server":
		default:
			details = append(details, attr.String())
		}
	}
	line := record.Message
	if details != nil {
		line += " (" + strings.Join(details, ", ") + ")"
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = append(l.lines, line)
	return nil
}

func (r *Redis) reportWarnings() {
	r.log.mu.Lock()
	defer r.log.mu.Unlock()
	for _, line := range r.log.lines {
		r.report.add(Warning, fixOfWarning(line), "%s", line)
	}
}

func fixOfWarning(line string) string {
	switch {
	case strings.Contains(line, "follows_hash_tags=false"):
		return `have the proxy follow hash tags: hash_tag: "{}" in twemproxy, enable_hashtagging in Envoy`
	case strings.Contains(line, "database"):
		return "take the database out of the URL, and separate data with --key-prefix and --policy-prefix"
	case strings.Contains(line, "in one step"):
		return "none is needed, since such a call never over-admits; only a single server makes it atomic"
	}
	return "see docs/redis.md"
}
