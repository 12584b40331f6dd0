// Package telemetry keeps Tollgate's own metrics and traces.
//
// Metrics are always served for Prometheus to scrape, and are also pushed if the standard
// OTEL_ variables ask for that. Counting a call never waits for an exporter. Callers cannot
// make the number of series grow without end: a Counter has a fixed set of label values,
// and Rules and Limits have bounds. An exporter that is misconfigured or away loses telemetry, and
// does not stop the service.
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

// Metrics is a decision.Observer that counts calls, and an http.Handler that serves the
// counts to Prometheus. The rest of the server counts its own events in the exported Counters.
type Metrics struct {
	http.Handler
	Rules  *Rules
	Limits *Limits

	StoreErrors   *Counter
	Reloads       *Counter
	Overflows     *Counter
	Notifications *Counter
	Snapshots     *Counter
	Panics        *Counter

	calls           *Counter
	unreadCalls     atomic.Int64
	formulaFailures metric.Int64Counter
	duration        metric.Float64Histogram
	meter           metric.Meter
	provider        *sdkmetric.MeterProvider
}

// durationBounds are the upper bounds, in seconds, of the histogram of decision times.
var durationBounds = []float64{.00005, .0001, .00025, .0005, .001, .0025, .005, .01, .02, .05, .1, .25, 1}

// NewMetrics returns metrics that all start at zero. settings describe the service to
// any exporter that OTEL_METRICS_EXPORTER names.
func NewMetrics(ctx context.Context, settings config.Tracing) (*Metrics, error) {
	registry := newRegistry()
	exporter, err := otelprometheus.New(
		otelprometheus.WithRegisterer(registry),
		otelprometheus.WithoutScopeInfo(),
		otelprometheus.WithoutTargetInfo(),
	)
	if err != nil {
		return nil, err
	}
	// Rules has its own bound, which the SDK's must not undercut. It has each result for each
	// of its series and for its overflow series, and the SDK keeps one for an overflow of its own.
	const mostSeries = (maxRuleSeries+1)*len(resultNames) + 1
	options := append(metricExport(ctx, settings), sdkmetric.WithReader(exporter), sdkmetric.WithCardinalityLimit(mostSeries))
	provider := sdkmetric.NewMeterProvider(options...)

	m := &Metrics{
		Handler:  promhttp.HandlerFor(registry, promhttp.HandlerOpts{}),
		meter:    provider.Meter("tollgate"),
		provider: provider,
	}
	m.addCounters()
	m.Rules = newRules(m)
	m.Limits = newLimits(m)
	return m, m.addInstruments()
}

// newRegistry returns a registry with the usual metrics of a Go process.
func newRegistry() *prometheus.Registry {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return registry
}

func (m *Metrics) addCounters() {
	m.calls = m.counter("calls", "Calls by their answer.", "result", "ok", "over_limit", "invalid", "error")
	m.StoreErrors = m.counter("store.errors", "Calls that Redis did not decide, and failures to read policy or share estimates.",
		"cause", "timeout", "breaker_open", "overloaded", "redis", "policy", "sync")
	m.Total("policy.unread", "Calls whose consumer's or group's record could not be read.", m.unreadCalls.Load)
	m.Reloads = m.counter("reloads", "Attempts to load rules.", "result", "success", "failure")
	m.Notifications = m.counter("notifications", "Webhook posts.", "result", "sent", "retried", "failed", "dropped")
	m.Snapshots = m.counter("snapshots", "Saves of the buckets to the data directory.", "result", "success", "failure")
	m.Panics = m.counter("panics", "Calls that failed on a bug.", "server", "grpc", "http")
	m.Overflows = m.counter("overflows", "Things turned away or evicted at a bound.", "what",
		"call_size", "streams", "connections",
		"metric_series", "held_answers", "large_calls", "learned_kinds", "growth_trends",
		"policy_cache", "console_history", "receipt_size", "bans", "acceleration_guards", "thresholds",
		"bucket_levels")
}

// addInstruments makes the two metrics that a Counter cannot be: one has labels that come
// from the rules, and the other is a histogram.
func (m *Metrics) addInstruments() error {
	var failuresErr, durationErr error
	m.formulaFailures, failuresErr = m.meter.Int64Counter("tollgate.formula.failures",
		metric.WithDescription("Calls weighed by a meter's default because its formula failed, or no price matched."))
	m.duration, durationErr = m.meter.Float64Histogram("tollgate.decision.duration",
		metric.WithUnit("s"),
		metric.WithDescription("Time to decide a call, not counting any hold."),
		metric.WithExplicitBucketBoundaries(durationBounds...))
	return errors.Join(failuresErr, durationErr)
}

// Observe implements decision.Observer.
func (m *Metrics) Observe(d *decision.Decision) {
	if d.Undoes {
		// It adjusts limits as any settlement does, but nobody called.
		if d.Err == nil {
			m.Rules.observe(d)
		}
		return
	}
	ctx := context.Background()
	m.duration.Record(ctx, d.Took.Seconds())
	// A call that was never matched may still have an earlier one's items.
	wasMatched := !errors.Is(d.Err, descriptors.ErrInvalid) && !errors.Is(d.Err, decision.ErrNoRules)
	if wasMatched && d.HasUnreadRecord() {
		m.unreadCalls.Add(1)
	}
	switch {
	// After an error, the checks and weighings may be an earlier call's, so they are not counted.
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
		weighing := &d.Weighings[i]
		if weighing.Failure != nil {
			m.formulaFailures.Add(ctx, 1, metric.WithAttributes(
				attribute.String("domain", d.DomainName()), attribute.String("meter", weighing.Meter.Name)))
		}
	}
}

// A Counter has one label, with a fixed set of values. It is read at each scrape,
// which is far cheaper than an OpenTelemetry instrument on every call.
type Counter struct{ counts map[string]*atomic.Int64 }

// Add counts one for a value. It panics if the counter was not made with that value: the
// map never changes, which is why it needs no lock.
func (c *Counter) Add(value string) { c.counts[value].Add(1) }

// Count returns the count for a value.
func (c *Counter) Count(value string) int64 { return c.counts[value].Load() }

// counter registers a Counter. Every value is exported from the start, at zero.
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

// Total exports a count that something else keeps. read is called at each scrape.
func (m *Metrics) Total(name, help string, read func() int64) {
	m.observeCounter(name, help, func(o metric.Int64Observer) { o.Observe(read()) })
}

// Gauge exports a level that something else keeps. read is called at each scrape.
func (m *Metrics) Gauge(name, help string, read func() int64) {
	// Registering fails only on a malformed name, and the names are constants.
	_, _ = m.meter.Int64ObservableGauge("tollgate."+name, metric.WithDescription(help),
		callback(func(o metric.Int64Observer) { o.Observe(read()) }))
}

// Flag exports a condition as a gauge of 1 or 0.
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
