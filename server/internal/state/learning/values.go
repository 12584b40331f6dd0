package learning

import "github.com/tollgate-rls/tollgate/config"

// Values are stored as JSON. Their times and lengths of time are in microseconds.

// A prediction is the weight that a kind of call is expected to settle at.
type prediction struct {
	Weight float64 `json:"weight"` // in millionths, as a config.Amount is
	Lapses int64   `json:"lapses"`
}

func (p prediction) lapses() int64    { return p.Lapses }
func (prediction) affectsCalls() bool { return true }

// settlements is the update that one or more settlements make to a prediction. Each takes
// a weight w to w x retained + added, and so does any run of them.
type settlements struct {
	// first is the weight of the first settlement, which stands in for a missing prediction.
	first    float64
	retained float64
	added    float64
}

func (s settlements) applyTo(p prediction, now int64) prediction {
	if p.Lapses <= now {
		p.Weight = s.first
	}
	return prediction{
		Weight: p.Weight*s.retained + s.added,
		Lapses: now + Lifetime.Microseconds(),
	}
}

func (s settlements) then(next settlements) settlements {
	return settlements{
		first:    s.first,
		retained: s.retained * next.retained,
		added:    s.added*next.retained + next.added,
	}
}

// A trend compares a bucket's settled weights in one window with those in the window before.
type trend struct {
	// End is when the current window ends, and Window is its length.
	End    int64 `json:"end"`
	Window int64 `json:"window"`
	// Sum and Count are of the weights in the current window.
	Sum   float64 `json:"sum"`
	Count float64 `json:"count"`
	// Before is the mean weight in the window before, or 0 if that had none.
	Before float64 `json:"before"`
	// Tripped is set while the mean has grown by max_growth's factor or more.
	Tripped bool `json:"tripped"`
}

// A trend outlasts its window by another, in which it gives the mean to compare with.
func (t trend) lapses() int64      { return t.End + t.Window }
func (t trend) affectsCalls() bool { return t.Tripped }

// A sample is the update that adds some settled weights to a trend.
type sample struct {
	// forget drops the trend's earlier weights first.
	forget bool
	sum    float64
	count  float64
	growth config.Growth
}

func (s sample) applyTo(t trend, now int64) trend {
	if s.forget {
		// The empty trend lasts as long as the old one would have, so that other replicas hear of it.
		t = trend{End: t.End, Window: t.Window}
	}
	if s.count == 0 {
		return t
	}
	window := s.growth.Window.Microseconds()
	switch {
	case now >= t.End+window || t.Count == 0:
		// The window before had no weights, so there is nothing to compare with.
		t = trend{End: now + window, Window: window}
	case now >= t.End:
		t = trend{End: t.End + window, Window: window, Before: t.mean()}
	}
	t.Sum += s.sum
	t.Count += s.count
	t.Tripped = t.Before > 0 && t.mean() >= s.growth.Factor*t.Before
	return t
}

func (t trend) mean() float64 { return t.Sum / t.Count }

func (s sample) then(next sample) sample {
	if next.forget {
		return next
	}
	return sample{
		forget: s.forget,
		sum:    s.sum + next.sum,
		count:  s.count + next.count,
		growth: next.growth,
	}
}
