package telemetry

import (
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
)

// Unmatched exports the counts of descriptors that met no rule. counts is called at each scrape.
func (m *Metrics) Unmatched(counts func(visit func(domain, reason string, count int64))) {
	m.observeCounter("unmatched", "Descriptors that met no rule, and so were allowed.", func(o metric.Int64Observer) {
		counts(func(domain, reason string, count int64) {
			o.Observe(count, metric.WithAttributes(attribute.String("domain", domain), attribute.String("reason", reason)))
		})
	})
}
