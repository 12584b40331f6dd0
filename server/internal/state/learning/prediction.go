package learning

// A prediction is shared by every caller of a kind, so no one outlier may move it. An outlier
// counts only as far as the settlement before it bears it out. Erring low is the cheaper
// mistake: the settlement charges the rest, whereas too high a price denies calls.

const (
	// Each settlement moves a prediction one of this many parts of the way.
	partsOfTheWay = 3
	// A settlement of more than this many times the prediction is an outlier. None counts for
	// more, so a prediction at most doubles, and a thousandfold rise takes ten steps.
	outlierFactor = 4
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
	// Weight counts until Lapses.
	Weight float64 `json:"weight"`
	Lapses int64   `json:"lapses"`
	// Last is the weight of the latest settlement, and First is set if that was the kind's only
	// one. Earlier releases drop both when they write, which at worst slows a change down.
	Last  float64 `json:"last"`
	First bool    `json:"first,omitempty"`
	// DoubtLapses is set if the only settlement was doubtful, and is when that is forgotten.
	// Lapses is then 0, which every release reads as no prediction.
	DoubtLapses int64 `json:"doubt_lapses,omitempty"`
}

func (p prediction) lapses() int64    { return max(p.Lapses, p.DoubtLapses) }
func (prediction) affectsCalls() bool { return true }

// after returns the prediction that follows one more settlement.
func (p prediction) after(s settlement, now int64) prediction {
	weight := s.weight
	next := prediction{Last: weight, Lapses: now + Lifetime.Microseconds()}
	switch {
	case p.DoubtLapses > now:
		next.Weight = min(weight, p.Last)
	case p.Lapses <= now && s.doubtful:
		return prediction{Last: weight, DoubtLapses: next.Lapses}
	case p.Lapses <= now:
		next.Weight = weight
		next.First = true
	case p.First && p.Weight > outlierFactor*weight:
		// The kind's first settlement had nothing to be compared with, and was the outlier.
		next.Weight = weight
	default:
		next.Weight = p.Weight + (p.countedAs(weight)-p.Weight)/partsOfTheWay
	}
	return next
}

// countedAs returns the weight that a settlement moves the prediction towards.
func (p prediction) countedAs(weight float64) float64 {
	ceiling := max(outlierFactor*p.Weight, leastWeight)
	if weight <= ceiling {
		return weight
	}
	borneOut := max(p.Weight, p.Last)
	return min(borneOut, ceiling)
}

// settlements is the update that a run of settled weights makes to a prediction, oldest first.
type settlements []settlement

type settlement struct {
	weight float64
	// doubtful keeps it from starting a prediction by itself.
	doubtful bool
}

func (s settlements) applyTo(p prediction, now int64) prediction {
	for _, each := range s {
		p = p.after(each, now)
	}
	return p
}

func (s settlements) then(next settlements) settlements {
	s = append(s, next...)
	return s[max(len(s)-longestRun, 0):]
}
