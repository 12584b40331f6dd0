package ratelimitstats

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/prometheus/statsd_exporter/pkg/mapper"
	"github.com/prometheus/statsd_exporter/pkg/registry"

	"github.com/tollgate-rls/tollgate/internal/usertext"
)

// PrometheusHandler serves the statistics as statsd_exporter would map them.
func (s *Stats) PrometheusHandler(log *slog.Logger) (http.Handler, error) {
	gathered := prometheus.NewRegistry()
	gathered.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	m := &mapper.MetricMapper{Logger: log}
	if err := m.InitFromYAMLString(builtInMappings(s.settings.Milliseconds)); err != nil {
		return nil, err
	}
	// Envoy Gateway mounts the file from an optional ConfigMap.
	if file := s.settings.MapperFile; file != "" {
		text, err := usertext.ReadFile(file)
		if err == nil {
			err = m.InitFromYAMLString(string(text))
		}
		if err != nil {
			log.Warn("cannot load the Prometheus mapper; using the built-in one", "file", file, "error", err)
		}
	}

	var mu sync.Mutex
	f, serve := &feed{stats: s}, promhttp.HandlerFor(gathered, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
	out := &mapped{
		mapper: m, registry: registry.NewRegistry(gathered, m), suffix: tagSuffix(s.settings.Tags),
		families: prometheus.NewGaugeVec(prometheus.GaugeOpts{Name: "unexported"}, []string{"type"}),
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		func() {
			mu.Lock()
			defer mu.Unlock()
			f.flush(out)
			out.registry.RemoveStaleMetrics()
		}()
		serve.ServeHTTP(w, r)
	}), nil
}

// builtInMappings gives the names and labels that envoyproxy/ratelimit does
// without a mapper file.
func builtInMappings(milliseconds bool) string {
	var config strings.Builder
	config.WriteString("mappings:\n")
	add := func(pattern, name, more string) {
		fmt.Fprintf(&config, "- {match_type: regex, match: '^%s$', name: ratelimit_service_%s, %s}\n", pattern, name, more)
	}
	const level = `\.([^.]*)`
	for _, stat := range ruleStats[:negativeHits] {
		rule := `ratelimit\.service\.rate_limit` + level + level
		add(rule+`\.`+stat, "rate_limit_"+stat, "labels: {domain: $1, key1: $2}")
		add(rule+level+`(\..*)?\.`+stat+".*", "rate_limit_"+stat, "labels: {domain: $1, key1: $2, key2: $3}")
	}
	add(`ratelimit\.service\.call\.should_rate_limit`+level, "should_rate_limit_error", "labels: {err_type: $1}")
	add(`ratelimit_server`+level+`\.total_requests`, "total_requests", "labels: {grpc_method: $1}")
	scale := "0.001"
	if milliseconds {
		scale = "1"
	}
	add(`ratelimit_server`+level+`\.response_time`, "response_time_seconds", "labels: {grpc_method: $1}, observer_type: histogram, scale: "+scale)
	return config.String()
}

// mapped is a sink into statsd_exporter's registry. A statistic that clashes
// with another of a different type is left out, as it is there.
type mapped struct {
	mapper   *mapper.MetricMapper
	registry *registry.Registry
	families *prometheus.GaugeVec
	suffix   string
}

// A target is where one statistic goes.
type target struct {
	*mapper.MetricMapping
	name, help string
	labels     prometheus.Labels
	scale      float64
}

func (m *mapped) find(stat string, kind mapper.MetricType) (t target, wanted bool) {
	stat += m.suffix
	mapping, labels, found := m.mapper.GetMapping(stat, kind)
	if !found {
		mapping = &mapper.MetricMapping{Name: stat, Ttl: m.mapper.Defaults.Ttl}
	}
	t = target{mapping, mapper.EscapeMetricName(mapping.Name), cmp.Or(mapping.HelpText, "A statistic of envoyproxy/ratelimit."), labels, 1}
	if mapping.Scale.Set {
		t.scale = mapping.Scale.Val
	}
	return t, mapping.Action != mapper.ActionTypeDrop && t.name != ""
}

func (m *mapped) count(stat string, increase uint64) {
	if t, wanted := m.find(stat, mapper.MetricTypeCounter); wanted && t.scale >= 0 {
		if counter, err := m.registry.GetCounter(t.name, t.labels, t.help, t.MetricMapping, m.families); err == nil {
			counter.Add(float64(increase) * t.scale)
		}
	}
}

func (m *mapped) gauge(stat string, value uint64) {
	if t, wanted := m.find(stat, mapper.MetricTypeGauge); wanted {
		if gauge, err := m.registry.GetGauge(t.name, t.labels, t.help, t.MetricMapping, m.families); err == nil {
			gauge.Set(float64(value) * t.scale)
		}
	}
}

func (m *mapped) timing(stat string, milliseconds int, times uint64) {
	t, wanted := m.find(stat, mapper.MetricTypeObserver)
	if !wanted {
		return
	}
	get := m.registry.GetSummary
	if cmp.Or(t.ObserverType, m.mapper.Defaults.ObserverType) == mapper.ObserverTypeHistogram {
		get = m.registry.GetHistogram
	}
	if observer, err := get(t.name, t.labels, t.help, t.MetricMapping, m.families); err == nil {
		for range times {
			observer.Observe(float64(milliseconds) * t.scale)
		}
	}
}
