package tail

import (
	"context"
	"log/slog"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/unmatched"
)

// A DebugLog is a decision.Observer that logs one line for each call.
type DebugLog struct {
	Log        *slog.Logger
	Unmatched  *unmatched.Tally
	WithValues bool
}

// Observe implements decision.Observer.
func (l *DebugLog) Observe(d *decision.Decision) {
	call := describe(d, l.Unmatched, l.WithValues)
	lines := make([]string, len(call.Descriptors))
	for i, descriptor := range call.Descriptors {
		lines[i] = descriptor.String()
	}
	// Callers' text is made printable here, since slog's JSON handler passes some control characters as they are.
	attributes := []slog.Attr{
		slog.String("domain", adminapi.ForTerminal(call.Domain)),
		slog.String("result", call.Result),
		slog.Duration("took", d.Took),
		slog.String("descriptors", strings.Join(lines, " | ")),
	}
	if d.Held > 0 {
		attributes = append(attributes, slog.Duration("held", d.Held))
	}
	if call.Shortened {
		attributes = append(attributes, slog.Bool("shortened", true))
	}
	if call.Error != "" {
		attributes = append(attributes, slog.String("error", adminapi.ForTerminal(call.Error)))
	}
	l.Log.LogAttrs(context.Background(), slog.LevelDebug, "call", attributes...)
}
