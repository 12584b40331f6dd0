package decision

import (
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/bounded"
)

const (
	maxKinds  = 10_000
	maxTrends = 100_000
	// A kind that is refused as too heavy never settles again, so what was
	// learned must lapse for it to get another chance.
	learnedLifetime = 10 * time.Minute
	// Each settlement moves a prediction a third of the way.
	learningDivisor = 3
)

// history is what this replica has seen of settlements.
type history struct {
	now    func() time.Time
	kinds  *otter.Cache[string, prediction]
	trends *otter.Cache[string, trend] // by bucket
}

type prediction struct {
	weight config.Amount
	at     time.Time
}

// A trend is a bucket's settled weights in the window that ends at end, and
// their mean in the window before.
type trend struct {
	end        time.Time
	sum, count float64
	before     float64
	tripped    bool
}

func newHistory(now func() time.Time, overflowed func(string)) *history {
	return &history{
		now:    now,
		kinds:  bounded.NewCache[string, prediction](maxKinds, func() { overflowed("learned_kinds") }),
		trends: bounded.NewCache[string, trend](maxTrends, func() { overflowed("growth_trends") }),
	}
}

// Weight implements descriptors.Learned.
func (h *history) Weight(kind []byte) (config.Amount, bool) {
	p, ok := h.kinds.GetIfPresent(string(kind))
	return p.weight, ok && h.now().Sub(p.at) < learnedLifetime
}

func (h *history) record(d *Decision) {
	now := h.now()
	for _, c := range d.buckets {
		if c.Correction == nil || c.Correction.Repeated || c.Mirror {
			continue
		}
		weight := c.Correction.Weight
		if c.Correction.Kind != nil {
			h.kinds.Compute(string(c.Correction.Kind), func(p prediction, _ bool) (prediction, otter.ComputeOp) {
				if now.Sub(p.at) >= learnedLifetime {
					p.weight = weight
				}
				return prediction{weight + (p.weight-weight)/learningDivisor*(learningDivisor-1), now}, otter.WriteOp
			})
		}
		if growth := c.Limit.MaxGrowth; growth != nil {
			h.trends.Compute(string(c.Request.Key), func(t trend, _ bool) (trend, otter.ComputeOp) {
				return t.add(weight.Float(), growth, now), otter.WriteOp
			})
		}
	}
}

func (t trend) add(weight float64, growth *config.Growth, now time.Time) trend {
	switch late := now.Sub(t.end); {
	case late >= growth.Window:
		t = trend{end: now.Add(growth.Window)}
	case late >= 0:
		t = trend{end: t.end.Add(growth.Window), before: t.sum / t.count}
	}
	t.sum, t.count = t.sum+weight, t.count+1
	t.tripped = t.before > 0 && t.sum/t.count >= growth.Factor*t.before
	return t
}

// growing returns how much longer max_growth refuses a bucket's calls.
func (h *history) growing(bucket []byte) time.Duration {
	if t, _ := h.trends.GetIfPresent(string(bucket)); t.tripped {
		return max(t.end.Sub(h.now()), 0)
	}
	return 0
}

func (h *history) refuseGrowth(d *Decision) {
	for i := range d.Lines {
		line := &d.Lines[i]
		if line.Limit.MaxGrowth != nil && !d.Settles && !d.Call.Descriptors[line.Item].Refund && h.growing(d.Requests[i].Key) > 0 {
			d.Refuse(i, descriptors.Growing)
		}
	}
}
