package learning

import "github.com/tollgate-rls/tollgate/config"

// Facts are stored as JSON. Their times are Unix microseconds.

// A prediction is a kind's weight, in millionths.
type prediction struct {
	Weight float64 `json:"weight"`
	Lapses int64   `json:"lapses"`
}

func (p prediction) lapses() int64  { return p.Lapses }
func (prediction) bindsCalls() bool { return true }

// settlements are a run of them, as what they retain of a prediction and add to it.
type settlements struct{ first, retained, added float64 }

func (s settlements) applyTo(p prediction, now int64) prediction {
	if p.Lapses <= now {
		p.Weight = s.first
	}
	return prediction{p.Weight*s.retained + s.added, now + Lifetime.Microseconds()}
}

func (s settlements) then(next settlements) settlements {
	return settlements{s.first, s.retained * next.retained, s.added*next.retained + next.added}
}

// A trend is a bucket's settled weights in the window that ends at End, and their
// mean in the window before.
type trend struct {
	End     int64   `json:"end"`
	Window  int64   `json:"window"`
	Sum     float64 `json:"sum"`
	Count   float64 `json:"count"`
	Before  float64 `json:"before"`
	Tripped bool    `json:"tripped"`
}

func (t trend) lapses() int64    { return t.End + t.Window }
func (t trend) bindsCalls() bool { return t.Tripped }

// A sample is some settled weights, after forgetting the earlier ones if it says so.
type sample struct {
	forget     bool
	sum, count float64
	growth     config.Growth
}

func (s sample) applyTo(t trend, now int64) trend {
	if s.forget {
		// It lasts as long as the old one would have, so that peers hear of it.
		t = trend{End: t.End, Window: t.Window}
	}
	if s.count == 0 {
		return t
	}
	switch window := s.growth.Window.Microseconds(); {
	case now >= t.End+window || t.Count == 0:
		t = trend{End: now + window, Window: window}
	case now >= t.End:
		t = trend{End: t.End + window, Window: window, Before: t.Sum / t.Count}
	}
	t.Sum, t.Count = t.Sum+s.sum, t.Count+s.count
	t.Tripped = t.Before > 0 && t.Sum/t.Count >= s.growth.Factor*t.Before
	return t
}

func (s sample) then(next sample) sample {
	if next.forget {
		return next
	}
	return sample{s.forget, s.sum + next.sum, s.count + next.count, next.growth}
}
