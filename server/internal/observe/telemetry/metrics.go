// Package telemetry is Tollgate's own metrics and traces.
package telemetry

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel/attribute"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/metric"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

// Metrics is a decision.Observer, and serves what it has seen.
type Metrics struct {
	http.Handler
	Rules *Rules

	StoreErrors   *Counter
	Reloads       *Counter
	Overflows     *Counter
	Notifications *Counter
	Snapshots     *Counter
	Panics        *Counter

	calls           *Counter
	formulaFailures metric.Int64Counter
	duration        metric.Float64Histogram
	meter           metric.Meter
	provider        *sdkmetric.MeterProvider
}

// NewMetrics returns metrics that all start at zero. settings describe the service to
// any exporter that OTEL_METRICS_EXPORTER names.
func NewMetrics(ctx context.Context, settings config.Tracing) (*Metrics, error) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	exporter, err := otelprometheus.New(otelprometheus.WithRegisterer(registry), otelprometheus.WithoutScopeInfo(), otelprometheus.WithoutTargetInfo())
	if err != nil {
		return nil, err
	}
	// Rules has its own bound, which the SDK's must not undercut.
	provider := sdkmetric.NewMeterProvider(append(metricExport(ctx, settings),
		sdkmetric.WithReader(exporter), sdkmetric.WithCardinalityLimit((maxRuleSeries+1)*len(resultNames)+1))...)
	m := &Metrics{Handler: promhttp.HandlerFor(registry, promhttp.HandlerOpts{}), meter: provider.Meter("tollgate"), provider: provider}

	m.calls = m.counter("calls", "Calls by their answer.", "result", "ok", "over_limit", "invalid", "error")
	m.StoreErrors = m.counter("store.errors", "Calls that Redis did not decide, and failures to read policy or share estimates.", "cause", "timeout", "breaker_open", "overloaded", "redis", "policy", "sync")
	m.Reloads = m.counter("reloads", "Attempts to load rules.", "result", "success", "failure")
	m.Notifications = m.counter("notifications", "Webhook posts.", "result", "sent", "failed", "dropped")
	m.Snapshots = m.counter("snapshots", "Saves of the buckets to the data directory.", "result", "success", "failure")
	m.Panics = m.counter("panics", "Calls that failed on a bug.", "server", "grpc", "http")
	m.Overflows = m.counter("overflows", "Things turned away or evicted at a bound.", "what",
		"metric_series", "held_answers", "large_calls", "learned_kinds", "growth_trends", "policy_cache", "console_history", "receipt_size", "bans", "acceleration_guards")
	m.Rules = newRules(m)

	var failuresErr, durationErr error
	m.formulaFailures, failuresErr = m.meter.Int64Counter("tollgate.formula.failures",
		metric.WithDescription("Calls weighed by a meter's default because its formula failed."))
	m.duration, durationErr = m.meter.Float64Histogram("tollgate.decision.duration", metric.WithUnit("s"),
		metric.WithDescription("Time to decide a call, not counting any hold."),
		metric.WithExplicitBucketBoundaries(.00005, .0001, .00025, .0005, .001, .0025, .005, .01, .02, .05, .1, .25, 1))
	return m, errors.Join(failuresErr, durationErr)
}

// Observe implements decision.Observer.
func (m *Metrics) Observe(d *decision.Decision) {
	ctx := context.Background()
	m.duration.Record(ctx, d.Took.Seconds())
	switch {
	case errors.Is(d.Err, descriptors.ErrInvalid):
		m.calls.Add("invalid")
		return
	case d.Err != nil:
		m.calls.Add("error")
		return
	case d.Response.Denied:
		m.calls.Add("over_limit")
	default:
		m.calls.Add("ok")
	}
	m.Rules.observe(d)
	for i := range d.Weighings {
		if w := &d.Weighings[i]; w.Failure != nil {
			m.formulaFailures.Add(ctx, 1, metric.WithAttributes(
				attribute.String("domain", d.DomainName()), attribute.String("meter", w.Meter.Name)))
		}
	}
}

// A Counter has one label, with a fixed set of values. It is read at each scrape,
// which is far cheaper than an OpenTelemetry instrument on every call.
type Counter struct{ counts map[string]*atomic.Int64 }

// Add counts one for a value that the counter was made with.
func (c *Counter) Add(value string) { c.counts[value].Add(1) }

// Count returns the count for a value.
func (c *Counter) Count(value string) int64 { return c.counts[value].Load() }

func (m *Metrics) counter(name, help, label string, values ...string) *Counter {
	c := &Counter{counts: map[string]*atomic.Int64{}}
	for _, value := range values {
		c.counts[value] = new(atomic.Int64)
	}
	m.observeCounter(name, help, func(o metric.Int64Observer) {
		for value, count := range c.counts {
			o.Observe(count.Load(), metric.WithAttributes(attribute.String(label, value)))
		}
	})
	return c
}

// Total reports a count that something else keeps.
func (m *Metrics) Total(name, help string, read func() int64) {
	m.observeCounter(name, help, func(o metric.Int64Observer) { o.Observe(read()) })
}

// Gauge reports a level that something else keeps.
func (m *Metrics) Gauge(name, help string, read func() int64) {
	// Registering fails only on a malformed name, and the names are constants.
	_, _ = m.meter.Int64ObservableGauge("tollgate."+name, metric.WithDescription(help),
		callback(func(o metric.Int64Observer) { o.Observe(read()) }))
}

// Flag reports a condition as a gauge of 1 or 0.
func (m *Metrics) Flag(name, help string, holds func() bool) {
	m.Gauge(name, help, func() int64 {
		if holds() {
			return 1
		}
		return 0
	})
}

func (m *Metrics) observeCounter(name, help string, observe func(metric.Int64Observer)) {
	_, _ = m.meter.Int64ObservableCounter("tollgate."+name, metric.WithDescription(help), callback(observe))
}

func callback(observe func(metric.Int64Observer)) metric.Int64ObservableOption {
	return metric.WithInt64Callback(func(_ context.Context, o metric.Int64Observer) error {
		observe(o)
		return nil
	})
}
