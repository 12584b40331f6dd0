package process

import (
	"cmp"
	"log/slog"
	"os"
	"sync"

	"github.com/go-logr/logr"
	"go.opentelemetry.io/otel"

	"github.com/tollgate-rls/tollgate/config"
)

var stderr = sync.OnceValue(func() *LogQueue { return NewLogQueue(os.Stderr) })

// StartLog returns a log to standard error, and makes it that of the libraries too.
// The process should call FlushLog before it exits.
func StartLog(settings *config.Settings) *slog.Logger {
	log := slog.New(newLogHandler(settings))
	slog.SetDefault(log)
	// Only OpenTelemetry's errors are of use, and V puts all else below slog's Debug.
	const belowDebug = 4
	otel.SetLogger(logr.FromSlogHandler(log.Handler()).V(belowDebug))
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { log.Warn("telemetry failed", "error", err) }))
	return log
}

// FlushLog waits up to a second for the lines that have been logged to be written.
func FlushLog() { stderr().Flush() }

func newLogHandler(settings *config.Settings) slog.Handler {
	options := &slog.HandlerOptions{Level: settings.LogLevel}
	if settings.LogTimeKey != "" {
		renamed := map[string]string{slog.TimeKey: settings.LogTimeKey, slog.MessageKey: settings.LogMessageKey}
		options.ReplaceAttr = func(_ []string, attr slog.Attr) slog.Attr {
			return slog.Attr{Key: cmp.Or(renamed[attr.Key], attr.Key), Value: attr.Value}
		}
	}
	if settings.LogJSON {
		return slog.NewJSONHandler(stderr(), options)
	}
	return slog.NewTextHandler(stderr(), options)
}
