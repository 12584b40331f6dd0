package server

import (
	"log/slog"
	"runtime/debug"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
	"github.com/tollgate-rls/tollgate/server/internal/observe/telemetry"
)

// An environment is the little that every part of a replica needs.
type environment struct {
	settings *config.Settings
	log      *slog.Logger
	life     *lifetime
	// clock is for everything whose time bears on an answer, so that tests of rules can move it.
	clock decision.Clock
	// redisClock, if set, stands in for Redis's own in tests.
	redisClock func() time.Time
	// redisHook, if set, gives the hook by which a check watches the commands sent to a Redis.
	redisHook func(config.Redis) goredis.Hook

	// These are set by startTelemetry, which comes before any part.
	metrics *telemetry.Metrics
	tracer  *telemetry.Tracer // nil if tracing is off
}

// startTelemetry adds the first closer, so the last export has what the others counted.
func (e *environment) startTelemetry() (err error) {
	if e.metrics, err = telemetry.NewMetrics(e.life.ctx, e.settings.Tracing); err != nil {
		return err
	}
	e.tracer = telemetry.NewTracer(e.life.ctx, e.settings.Tracing)
	e.life.closeAtEnd(func() error {
		telemetry.Flush(e.metrics, e.tracer)
		return nil
	})
	return nil
}

// countOverflow returns a function that counts each time that a bound turns something away.
func (e *environment) countOverflow(what string) func() {
	return func() { e.metrics.Overflows.Add(what) }
}

// countStoreError returns a function that counts each failure of one kind.
func (e *environment) countStoreError(cause string) func() {
	return func() { e.metrics.StoreErrors.Add(cause) }
}

// reportPanic must be called while a panic is being recovered, for the stack to show its cause.
func (e *environment) reportPanic(protocol, cause string) {
	e.metrics.Panics.Add(protocol)
	e.log.Error("a call failed on a bug", "panic", cause, "stack", string(debug.Stack()))
}
