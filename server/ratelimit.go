package server

import (
	"context"
	"net/http"

	"github.com/tollgate-rls/tollgate/server/internal/observe/ratelimitstats"
	"github.com/tollgate-rls/tollgate/server/internal/observe/telemetry"
)

// This file wires what exists only for envoyproxy/ratelimit's sake: its statistics.

// startRatelimitStats returns nil unless the statistics are asked for.
func startRatelimitStats(env *environment, stores *stores, listeners *listeners) (*ratelimitstats.Stats, error) {
	settings := env.settings.RatelimitStats
	if settings == nil {
		return nil, nil
	}
	stats := ratelimitstats.New(settings, replicaSamples(env.metrics, stores), env.countOverflow("metric_series"))
	if settings.StatsDAddr != "" {
		env.life.run(func(ctx context.Context) { stats.SendStatsD(ctx, env.log) })
	}
	if settings.PrometheusAddr == "" {
		return stats, nil
	}
	exporter, err := stats.PrometheusHandler(env.log)
	if err != nil {
		return nil, err
	}
	return stats, listeners.serveHTTP("prometheus", settings.PrometheusAddr, onlyAt(settings.PrometheusPath, exporter))
}

// onlyAt compares the path itself, since a ServeMux would read the user's path as a pattern.
func onlyAt(path string, handler http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != path {
			http.NotFound(w, r)
			return
		}
		handler.ServeHTTP(w, r)
	}
}

// replicaSamples returns a reader of the statistics that do not come from calls.
func replicaSamples(metrics *telemetry.Metrics, stores *stores) func() []ratelimitstats.Sample {
	pools := [...]string{"ratelimit.redis_pool.", "ratelimit.redis_per_second_pool."}
	return func() []ratelimitstats.Sample {
		samples := []ratelimitstats.Sample{
			{Name: "ratelimit.service.config_load_success", Value: uint64(metrics.Reloads.Count("success"))},
			{Name: "ratelimit.service.config_load_error", Value: uint64(metrics.Reloads.Count("failure"))},
		}
		for i, store := range stores.everyRedis() {
			open, everOpened := store.Connections()
			samples = append(samples,
				ratelimitstats.Sample{Name: pools[i] + "cx_active", Value: uint64(open), Gauge: true},
				ratelimitstats.Sample{Name: pools[i] + "cx_total", Value: uint64(everOpened)},
				ratelimitstats.Sample{Name: pools[i] + "cx_local_close", Value: uint64(everOpened - open)})
		}
		return samples
	}
}

// debugStats returns a reader of what /stats shows. stats is nil if none are kept of calls.
func debugStats(metrics *telemetry.Metrics, stores *stores, stats *ratelimitstats.Stats) func() []ratelimitstats.Sample {
	if stats != nil {
		return stats.Samples
	}
	return replicaSamples(metrics, stores)
}
