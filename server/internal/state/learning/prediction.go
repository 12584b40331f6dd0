package learning

// A prediction is shared by every caller of a kind, so no one settlement may raise it. A
// settlement that is heavier than the prediction counts only as far as the one before it
// bears it out, and a kind has no prediction until its second. Erring low is the cheaper
// mistake: the settlement charges the rest, whereas too high a price denies calls.

const (
	// Each settlement moves a prediction one of this many parts of the way.
	partsOfTheWay = 3
	// A settlement counts for at most this many times the prediction, which then doubles.
	// So even a heavy call that is retried does little, and a thousandfold rise takes ten steps.
	mostTimesPredicted = 4
	// leastWeight is a millionth. It lets a prediction of 0, which an earlier release may have
	// stored, rise again.
	leastWeight = 1
	// longestRun bounds the settlements of a kind that wait to be shared. After this many, what
	// came before them makes no difference.
	longestRun = 64
)

// A prediction is the weight that a kind of call is expected to settle at. It is stored as
// JSON, with weights in millionths, as a config.Amount is, and times in microseconds.
type prediction struct {
	// Weight counts until Lapses. Both are 0 for a kind that has been settled only once,
	// which every release reads as no prediction.
	Weight float64 `json:"weight"`
	Lapses int64   `json:"lapses"`
	// Last is the weight of the latest settlement, and counts until LastLapses. Earlier
	// releases drop both when they write, which puts off a rise by one settlement.
	Last       float64 `json:"last"`
	LastLapses int64   `json:"last_lapses"`
}

func (p prediction) lapses() int64    { return max(p.Lapses, p.LastLapses) }
func (prediction) affectsCalls() bool { return true }

// after returns the prediction that follows one more settlement.
func (p prediction) after(weight float64, now int64) prediction {
	next := prediction{Last: weight, LastLapses: now + Lifetime.Microseconds()}
	switch {
	case p.Lapses > now:
		borneOut := max(p.Weight, p.Last)
		ceiling := max(mostTimesPredicted*p.Weight, leastWeight)
		counted := min(weight, borneOut, ceiling)
		next.Weight = p.Weight + (counted-p.Weight)/partsOfTheWay
		next.Lapses = next.LastLapses
	case p.LastLapses > now:
		// Either of the first two may be an outlier.
		next.Weight = min(weight, p.Last)
		next.Lapses = next.LastLapses
	}
	return next
}

// settlements is the update that a run of settled weights makes to a prediction, oldest first.
type settlements []float64

func (s settlements) applyTo(p prediction, now int64) prediction {
	for _, weight := range s {
		p = p.after(weight, now)
	}
	return p
}

func (s settlements) then(next settlements) settlements {
	s = append(s, next...)
	return s[max(len(s)-longestRun, 0):]
}
