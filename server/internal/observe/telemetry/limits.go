package telemetry

import (
	"context"
	"sync/atomic"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/tollgate-rls/tollgate/descriptors"
)

// maxListedLimits bounds the series of each gauge of limits.
const maxListedLimits = 2000

// Limits exports what each limit of the rules in force allows. The series are worked out at a
// reload, so they cost calls nothing, and those of a limit that has gone end with it.
type Limits struct {
	current atomic.Pointer[limitList]
}

type limitList struct {
	series     []limitSeries
	isComplete bool
}

type limitSeries struct {
	labels attribute.Set
	amount float64
	period float64 // in seconds, and 0 for a limit on requests in flight
}

func newLimits(m *Metrics) *Limits {
	l := new(Limits)
	l.current.Store(&limitList{isComplete: true})
	// Registering fails only on a malformed name, and the names are constants.
	amount, _ := m.meter.Float64ObservableGauge("tollgate.limit.amount",
		metric.WithDescription("What each bucket of a limit is allowed in a period, or in flight."))
	period, _ := m.meter.Float64ObservableGauge("tollgate.limit.period",
		metric.WithUnit("s"), metric.WithDescription("The period of a limit."))
	_, _ = m.meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		for _, s := range l.current.Load().series {
			labels := metric.WithAttributeSet(s.labels)
			o.ObserveFloat64(amount, s.amount, labels)
			if s.period > 0 {
				o.ObserveFloat64(period, s.period, labels)
			}
		}
		return nil
	}, amount, period)
	m.Flag("limits.complete", "1, unless there are too many limits for each to have a gauge of its amount.",
		func() bool { return l.current.Load().isComplete })
	return l
}

// Follow takes the rules that are now in force, and returns the limits that it exports.
func (l *Limits) Follow(index *descriptors.Index) (byDomain map[string][]descriptors.ListedLimit) {
	byDomain, isComplete := chooseLimits(index)
	list := &limitList{isComplete: isComplete}
	// Limits of one rule can have the same labels, if they have no names. The first speaks for them.
	seen := map[attribute.Distinct]bool{}
	for domain, limits := range byDomain {
		for _, limit := range limits {
			s := seriesOf(domain, limit)
			if !seen[s.labels.Equivalent()] {
				seen[s.labels.Equivalent()] = true
				list.series = append(list.series, s)
			}
		}
	}
	l.current.Store(list)
	return byDomain
}

// chooseLimits lets the domains take turns, so that a large one leaves room for the others.
func chooseLimits(index *descriptors.Index) (chosen map[string][]descriptors.ListedLimit, isComplete bool) {
	shares, isComplete := shareRoom(index)
	chosen = map[string][]descriptors.ListedLimit{}
	for domain, share := range shares {
		for limit := range index.Limits(domain) {
			chosen[domain] = append(chosen[domain], limit)
			if len(chosen[domain]) == share {
				break
			}
		}
	}
	return chosen, isComplete
}

// shareRoom returns how many limits each domain may list, for those that may list any.
func shareRoom(index *descriptors.Index) (shares map[string]int, isComplete bool) {
	domains := index.Rules.Domains
	wanted := make([]int, len(domains))
	total := 0
	for i, domain := range domains {
		for limit := range domain.Limits() {
			if !limit.Unlimited {
				wanted[i]++
			}
		}
		total += wanted[i]
	}

	shares = map[string]int{}
	room := min(total, maxListedLimits)
	for turn := 0; room > 0; turn++ {
		for i, domain := range domains {
			if turn < wanted[i] && room > 0 {
				shares[domain.Name]++
				room--
			}
		}
	}
	return shares, total <= maxListedLimits
}

func seriesOf(domain string, limit descriptors.ListedLimit) limitSeries {
	var meter string
	if limit.Meter != nil {
		meter = limit.Meter.Name
	}
	s := limitSeries{
		amount: limit.Amount.Float(),
		labels: attribute.NewSet(
			attribute.String("domain", domain),
			attribute.String("rule", limit.Rule),
			attribute.String("plan", limit.Plan),
			attribute.String("limit", limit.Label),
			attribute.String("meter", meter),
		),
	}
	if limit.Lease == 0 {
		s.period = limit.Period().Seconds()
	}
	return s
}
