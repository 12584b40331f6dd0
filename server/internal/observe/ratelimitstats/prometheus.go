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

// PrometheusHandler serves the statistics as statsd_exporter would map them. The mapping is
// done at each scrape, so it costs a call nothing.
func (s *Stats) PrometheusHandler(log *slog.Logger) (http.Handler, error) {
	gathered := prometheus.NewRegistry()
	gathered.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	metricMapper, err := s.loadMapper(log)
	if err != nil {
		return nil, err
	}
	serve := promhttp.HandlerFor(gathered, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
	out := &prometheusSink{
		mapper:   metricMapper,
		registry: registry.NewRegistry(gathered, metricMapper),
		suffix:   tagSuffix(s.settings.Tags),
		families: prometheus.NewGaugeVec(prometheus.GaugeOpts{Name: "unexported"}, []string{"type"}),
	}
	gathered.MustRegister(limitCollector{stats: s, sink: out})

	// Scrapes can come side by side, and share the feed and the sink.
	var mu sync.Mutex
	changes := &feed{stats: s}
	update := func() {
		mu.Lock()
		defer mu.Unlock()
		changes.flush(out)
		out.registry.RemoveStaleMetrics()
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		update()
		serve.ServeHTTP(w, r)
	}), nil
}

// loadMapper returns the mappings of the mapper file, or else the built-in ones.
func (s *Stats) loadMapper(log *slog.Logger) (*mapper.MetricMapper, error) {
	m := &mapper.MetricMapper{Logger: log}
	if err := m.InitFromYAMLString(builtInMappings(s.settings.Milliseconds)); err != nil {
		return nil, err
	}
	file := s.settings.MapperFile
	if file == "" {
		return m, nil
	}
	text, err := usertext.ReadFile(file)
	if err == nil {
		err = m.InitFromYAMLString(string(text))
	}
	// This is no reason not to start, since Envoy Gateway mounts the file from an optional ConfigMap.
	if err != nil {
		log.Warn("cannot load the Prometheus mapper; using the built-in one", "file", file, "error", err)
	}
	return m, nil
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
	// The other statistics of a rule have no mapping, and so keep their whole names.
	for _, index := range []int{totalHits, overLimit, nearLimit, withinLimit, shadowMode} {
		stat := ruleStats[index]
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
	add(`ratelimit_server`+level+`\.response_time`, "response_time_seconds",
		"labels: {grpc_method: $1}, observer_type: histogram, scale: "+scale)
	return config.String()
}

// A prometheusSink is a sink into statsd_exporter's registry. A statistic that clashes
// with another of a different type is left out, as statsd_exporter leaves it out.
type prometheusSink struct {
	mapper   *mapper.MetricMapper
	registry *registry.Registry
	// families is where the registry insists on counting its metrics. It is not served.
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

// find returns the metric of a statistic. wanted is false if the mappings drop it.
func (p *prometheusSink) find(stat string, kind mapper.MetricType) (t target, wanted bool) {
	stat += p.suffix
	mapping, labels, found := p.mapper.GetMapping(stat, kind)
	if !found {
		mapping = &mapper.MetricMapping{Name: stat, Ttl: p.mapper.Defaults.Ttl}
	}
	t = target{
		MetricMapping: mapping,
		name:          mapper.EscapeMetricName(mapping.Name),
		help:          cmp.Or(mapping.HelpText, "A statistic of envoyproxy/ratelimit."),
		labels:        labels,
		scale:         1,
	}
	if mapping.Scale.Set {
		t.scale = mapping.Scale.Val
	}
	return t, mapping.Action != mapper.ActionTypeDrop && t.name != ""
}

func (p *prometheusSink) count(stat string, increase uint64) {
	t, wanted := p.find(stat, mapper.MetricTypeCounter)
	// A Prometheus counter panics if it is made to go down, which a negative scale would do.
	onlyGrows := t.scale >= 0
	if !wanted || !onlyGrows {
		return
	}
	if counter, err := p.registry.GetCounter(t.name, t.labels, t.help, t.MetricMapping, p.families); err == nil {
		counter.Add(float64(increase) * t.scale)
	}
}

func (p *prometheusSink) gauge(stat string, value uint64) {
	t, wanted := p.find(stat, mapper.MetricTypeGauge)
	if !wanted {
		return
	}
	if gauge, err := p.registry.GetGauge(t.name, t.labels, t.help, t.MetricMapping, p.families); err == nil {
		gauge.Set(float64(value) * t.scale)
	}
}

func (p *prometheusSink) timing(stat string, milliseconds int, times uint64) {
	t, wanted := p.find(stat, mapper.MetricTypeObserver)
	if !wanted {
		return
	}
	get := p.registry.GetSummary
	if cmp.Or(t.ObserverType, p.mapper.Defaults.ObserverType) == mapper.ObserverTypeHistogram {
		get = p.registry.GetHistogram
	}
	observer, err := get(t.name, t.labels, t.help, t.MetricMapping, p.families)
	if err != nil {
		return
	}
	for range times {
		observer.Observe(float64(milliseconds) * t.scale)
	}
}
