package server

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/pprof"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/server/internal/observe/ratelimitstats"
)

// This file is what exists only for envoyproxy/ratelimit's sake: its statistics, its debug
// routes, and sending Redis no more than it would.

func (s *server) startRatelimitStats() error {
	settings := s.RatelimitStats
	if settings == nil {
		return nil
	}
	s.stats = ratelimitstats.New(settings, s.ratelimitSamples, func() { s.metrics.Overflows.Add("metric_series") })
	if settings.StatsDAddr != "" {
		s.run(func(ctx context.Context) { s.stats.SendStatsD(ctx, s.log) })
	}
	if settings.PrometheusAddr == "" {
		return nil
	}
	metrics, err := s.stats.PrometheusHandler(s.log)
	if err != nil {
		return err
	}
	return s.serveHTTP("prometheus", settings.PrometheusAddr, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != settings.PrometheusPath {
			http.NotFound(w, r)
			return
		}
		metrics.ServeHTTP(w, r)
	}))
}

func (s *server) ratelimitSamples() []ratelimitstats.Sample {
	samples := []ratelimitstats.Sample{
		{Name: "ratelimit.service.config_load_success", Value: uint64(s.metrics.Reloads.Count("success"))},
		{Name: "ratelimit.service.config_load_error", Value: uint64(s.metrics.Reloads.Count("failure"))},
	}
	for i, store := range s.redis {
		pool := [...]string{"ratelimit.redis_pool.", "ratelimit.redis_per_second_pool."}[i]
		open, opened := store.Connections()
		samples = append(samples,
			ratelimitstats.Sample{Name: pool + "cx_active", Value: uint64(open), Gauge: true},
			ratelimitstats.Sample{Name: pool + "cx_total", Value: uint64(opened)},
			ratelimitstats.Sample{Name: pool + "cx_local_close", Value: uint64(opened - open)})
	}
	return samples
}

// addDebugRoutes leaves out pprof's cmdline, which could show a Redis password.
func (s *server) addDebugRoutes(mux *http.ServeMux) {
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	mux.HandleFunc("/rlconfig", plainText(s.dumpRules))
	mux.HandleFunc("/stats", plainText(s.dumpStats))
}

func plainText(write func(io.Writer)) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		write(w)
	}
}

func (s *server) dumpRules(w io.Writer) {
	if index := s.decider.Rules(); index != nil {
		for _, domain := range index.Rules.Domains {
			dumpNodes(w, domain.Name, domain.Nodes)
		}
	}
}

func dumpNodes(w io.Writer, parent string, nodes []*config.Node) {
	for _, node := range nodes {
		name := parent + "." + node.Key
		if selector := strings.TrimPrefix(node.Selector(), node.Key); selector != "" {
			name += "_" + selector[1:]
		}
		for _, limit := range node.Limits {
			unit := strings.ToUpper(limit.Unit.String())
			if limit.Unlimited {
				unit = "UNKNOWN"
			}
			fmt.Fprintf(w, "%s: unit=%s requests_per_unit=%v, shadow_mode: %t, quota_mode: %t\n", name, unit, limit.Amount, node.Shadow, node.Quota)
		}
		dumpNodes(w, name, node.Children)
	}
}

func (s *server) dumpStats(w io.Writer) {
	samples := s.ratelimitSamples()
	if s.stats != nil {
		samples = s.stats.Samples()
	}
	slices.SortFunc(samples, func(a, b ratelimitstats.Sample) int { return strings.Compare(a.Name, b.Name) })
	for _, sample := range samples {
		// Rule statistics can name descriptor values, and anyone can read this port.
		if !strings.HasPrefix(sample.Name, "ratelimit.service.rate_limit.") {
			fmt.Fprintf(w, "%s: %d\n", sample.Name, sample.Value)
		}
	}
}

// prepareRedisFor starts what rules need of Redis beyond envoyproxy/ratelimit's commands.
func (s *server) prepareRedisFor(rules *config.Rules) {
	scripts, replicas := s.Algorithm != backend.FixedWindow, s.OnStoreError == backend.FailLocal
	for _, domain := range rules.Domains {
		scripts = scripts || len(domain.Plans) > 0 || slices.ContainsFunc(domain.Nodes, needsScripts)
		for limit := range domain.Limits() {
			replicas = replicas || !limit.Unlimited && (limit.OnStoreError == backend.FailLocal || limit.Algorithm == backend.Estimated)
		}
	}
	for _, store := range s.redis {
		store.Need(scripts, replicas)
	}
}

// needsScripts errs towards no, since a script works without notice, only one key at a time.
func needsScripts(node *config.Node) bool {
	return len(node.Limits) > 1 || slices.ContainsFunc(node.Children, needsScripts) || slices.ContainsFunc(node.Limits, func(l *config.Limit) bool {
		return !l.Unlimited && (l.Algorithm != backend.FixedWindow || l.Meter != nil || l.Per != nil || l.AccelerationRate > 0 || l.OnExceeded.Ban != nil)
	})
}
