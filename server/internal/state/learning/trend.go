package learning

import "github.com/tollgate-rls/tollgate/config"

// enoughSettlements is how many each of two windows needs, for them to be compared.
const enoughSettlements = 5

// A trend compares a bucket's settled weights in one window with those in the window before.
// It is stored as JSON, with times and lengths of time in microseconds.
//
// A bucket that is refused gets no settlements, so only time can open it again. A trip ends
// with its window, and the mean that tripped it is what the next window is compared with.
type trend struct {
	// End is when the current window ends, and Window is its length.
	End    int64 `json:"end"`
	Window int64 `json:"window"`
	// Sum, Count and Heaviest are of the weights in the current window. Earlier releases
	// drop Heaviest when they write.
	Sum      float64 `json:"sum"`
	Count    float64 `json:"count"`
	Heaviest float64 `json:"heaviest"`
	// Before is the mean weight in the window before, or 0 if that had too few.
	Before float64 `json:"before"`
	// Tripped is set while the mean has grown by max_growth's factor or more.
	Tripped bool `json:"tripped"`
}

// A trend outlasts its window by another, in which it gives the mean to compare with.
func (t trend) lapses() int64      { return t.End + t.Window }
func (t trend) affectsCalls() bool { return t.Tripped }

func (t trend) mean() float64 { return t.Sum / t.Count }

// hasGrownBy leaves out the window's heaviest settlement, since one call is no trend.
func (t trend) hasGrownBy(factor float64) bool {
	if t.Before == 0 || t.Count < enoughSettlements {
		return false
	}
	// Sums of floats can fall a hair short of an exact tripling.
	const tolerance = 1e-9
	meanOfTheRest := (t.Sum - t.Heaviest) / (t.Count - 1)
	return meanOfTheRest >= factor*t.Before*(1-tolerance)
}

// A sample is the update that adds some settled weights to a trend.
type sample struct {
	// forget drops the trend's earlier weights first.
	forget   bool
	sum      float64
	count    float64
	heaviest float64
	growth   config.Growth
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
	case now >= t.End && t.Count < enoughSettlements:
		t = trend{End: t.End + window, Window: window}
	case now >= t.End:
		t = trend{End: t.End + window, Window: window, Before: t.mean()}
	case t.Heaviest == 0:
		// An earlier release wrote this, and all that is known of its heaviest is the least it can be.
		t.Heaviest = t.mean()
	}
	t.Sum += s.sum
	t.Count += s.count
	t.Heaviest = max(t.Heaviest, s.heaviest)
	t.Tripped = t.hasGrownBy(s.growth.Factor)
	return t
}

func (s sample) then(next sample) sample {
	if next.forget {
		return next
	}
	return sample{
		forget:   s.forget,
		sum:      s.sum + next.sum,
		count:    s.count + next.count,
		heaviest: max(s.heaviest, next.heaviest),
		growth:   next.growth,
	}
}
