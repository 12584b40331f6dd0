package telemetry

import (
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bounded"
	"github.com/tollgate-rls/tollgate/server/internal/decision"
)

const (
	maxRuleSeries = 2000
	// In a full table, a series that has not moved for this long is dropped to make room.
	idleSeriesLifetime = 15 * time.Minute
)

// A result is what became of one limit's check of one descriptor. It indexes resultNames.
type result uint8

const (
	allowed result = iota
	delayed
	denied
	deniedElsewhere
	shadowed
	flagged
	degraded
	adjusted
	probePassed
	probeRefused
)

var resultNames = [...]string{
	allowed:         "allowed",
	delayed:         "delayed",
	denied:          "denied",
	deniedElsewhere: "denied_elsewhere",
	shadowed:        "shadow",
	flagged:         "flagged",
	degraded:        "degraded",
	adjusted:        "adjusted",
	probePassed:     "probe_passed",
	probeRefused:    "probe_refused",
}

// A Series names one limit of one rule.
type Series struct{ Domain, Rule, Limit string }

// overflowSeries counts the checks whose own series found the table full.
var overflowSeries = Series{Domain: "(other)", Rule: "(other)", Limit: "(other)"}

// A tally is the counts of one series.
type tally struct {
	counts [len(resultNames)]atomic.Int64

	// These two belong to whoever holds Rules.reading. Readers work out when a series
	// last moved, so that calls need not write down the time.
	total   int64     // the sum of the counts when they were last read
	movedAt time.Time // when a reader last found that sum changed
}

// Rules counts decisions by limit and result.
//
// It keeps at most maxRuleSeries series. Past that, no check is lost, but new series are
// counted together under "(other)" until idle ones have been dropped. A series that is
// dropped and comes back starts again from zero.
type Rules struct {
	table     *bounded.Table[Series, tally]
	overflow  tally
	overflows *Counter
	reading   sync.Mutex
}

func newRules(m *Metrics) *Rules {
	r := &Rules{
		table:     bounded.NewTable[Series, tally](maxRuleSeries),
		overflows: m.Overflows,
	}
	m.observeCounter("decisions", "Decisions of each limit, by result.", func(o metric.Int64Observer) {
		r.Each(func(s Series, result string, count int64) {
			o.Observe(count, metric.WithAttributes(
				attribute.String("domain", s.Domain),
				attribute.String("rule", s.Rule),
				attribute.String("limit", s.Limit),
				attribute.String("result", result),
			))
		})
	})
	return r
}

func (r *Rules) observe(d *decision.Decision) {
	for i := range d.Checks {
		c := &d.Checks[i]
		t := r.table.Get(Series{Domain: d.DomainName(), Rule: d.SeriesRule(c), Limit: c.Limit.Label})
		if t == nil {
			t = &r.overflow
			r.overflows.Add("metric_series")
		}
		t.counts[resultOf(d, c)].Add(1)
	}
}

// ResultOf returns what became of a check, as the metrics name it.
func ResultOf(d *decision.Decision, c *decision.Check) string { return resultNames[resultOf(d, c)] }

func resultOf(d *decision.Decision, c *decision.Check) result {
	exceeded := c.Result.Denied
	// Only the server's shadow mode allows a call that its limits deny.
	serverShadows := d.Over && !d.Response.Denied
	switch {
	case c.Correction != nil || c.Refund || c.Reported:
		return adjusted
	case c.IsProbe() && exceeded:
		return probeRefused
	case c.IsProbe():
		return probePassed
	case exceeded && (c.Shadow || serverShadows):
		return shadowed
	case exceeded && c.Enforced():
		return denied
	case d.Response.Denied:
		return deniedElsewhere
	case exceeded && c.Limit.OnExceeded.Action == config.Flag:
		return flagged
	case exceeded:
		return degraded
	case d.Held > 0:
		return delayed
	}
	return allowed
}

// Each visits every count above zero. It also visits a series' denials while they are
// zero, so that a rate over them sees the first. If the table is full, it drops the
// series that are idle.
func (r *Rules) Each(visit func(s Series, result string, count int64)) {
	r.reading.Lock()
	defer r.reading.Unlock()
	tallies, full := r.table.Snapshot()
	if r.overflows.Count("metric_series") > 0 {
		tallies[overflowSeries] = &r.overflow
	}
	now := time.Now()
	for s, t := range tallies {
		var total int64
		for i := range t.counts {
			count := t.counts[i].Load()
			if count > 0 || result(i) == denied {
				total += count
				visit(s, resultNames[i], count)
			}
		}
		if total != t.total {
			t.total = total
			t.movedAt = now
			continue
		}
		// A series with no count has only just been made, and has no movedAt yet.
		isIdle := total > 0 && now.Sub(t.movedAt) > idleSeriesLifetime
		if full && isIdle {
			r.table.Delete(s)
		}
	}
}
