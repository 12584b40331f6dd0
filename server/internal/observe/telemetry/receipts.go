package telemetry

import (
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/tollgate-rls/tollgate/server/internal/observe/unsettled"
)

// Receipts exports what becomes of the receipts of the meters that settle.
func (m *Metrics) Receipts(watch *unsettled.Watch) {
	m.observeCounter("receipts", "Receipts of meters that settle, by what became of them.", func(o metric.Int64Observer) {
		watch.Each(func(meter unsettled.Meter, counts unsettled.Counts) {
			observe := func(event string, count int64) {
				o.Observe(count, metric.WithAttributes(
					attribute.String("domain", meter.Domain),
					attribute.String("meter", meter.Name),
					attribute.String("event", event),
				))
			}
			observe("issued", counts.Issued)
			observe("settled", counts.Settled)
			observe("no_amount", counts.NoAmount)
		})
	})
}
