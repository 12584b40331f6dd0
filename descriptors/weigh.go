package descriptors

import (
	"github.com/tollgate-rls/tollgate/config"
)

// Learned supplies the weights that settlements have taught.
type Learned interface {
	Weight(kind []byte) (config.Amount, bool)
}

// A Weighing is what a call weighs on one meter.
type Weighing struct {
	Meter  *config.Meter
	Weight config.Amount
	// Kind names the kind of call, if the meter learns and the call has one.
	Kind []byte
	// Failure is why a formula gave way to the meter's default.
	Failure error

	matched          *config.Weight
	learned, skipped bool
}

type meter struct {
	*config.Meter
	patterns [][]pattern // for each weight, for each of its conditions
	maySkip  bool
}

func compileMeter(source *config.Meter) *meter {
	m := &meter{Meter: source, patterns: make([][]pattern, len(source.Weights)), maySkip: source.Skip}
	for i, weight := range source.Weights {
		m.maySkip = m.maySkip || weight.Skip
		for _, condition := range weight.Match {
			m.patterns[i] = append(m.patterns[i], compilePattern(condition.Pattern))
		}
	}
	return m
}

// weigh gives each metered line the call's weight, and refuses heavy calls.
func (b *Bill) weigh(learned Learned) {
	for i := range b.Lines {
		line := &b.Lines[i]
		if line.Correction != nil {
			continue
		}
		if line.Limit.Meter != nil {
			line.Weight = b.weighing(line.Limit.Meter, learned).Weight
		}
		if most := line.Limit.MaxWeight; most > 0 && !b.Settles {
			if weight, _, _ := mulAddDiv(max(line.Hits, 1), uint64(line.Weight), 0, 1); weight > uint64(most) {
				line.Refusal = TooHeavy
			}
		}
	}
	for i := range b.Weighings {
		if b.Weighings[i].learned && !b.Settles {
			b.capLearned(&b.Weighings[i])
		}
	}
}

// capLearned keeps a prediction within what full buckets can pay. Otherwise the
// kind would never run again, and never be seen to have become lighter.
func (b *Bill) capLearned(w *Weighing) {
	for _, line := range b.Lines {
		if line.Limit.Meter == w.Meter && !line.Limit.isGuard() && line.Enforced() && line.Cost > 0 && line.Limit.Amount > 0 {
			affordable, _, _ := mulAddDiv(uint64(line.Limit.Burst), uint64(config.One), 0, uint64(line.Cost))
			w.Weight = config.Amount(min(uint64(w.Weight), affordable/max(line.Hits, 1)))
		}
	}
	for i := range b.Lines {
		if b.Lines[i].Limit.Meter == w.Meter {
			b.Lines[i].Weight = w.Weight
		}
	}
}

// weighing weighs the call on a meter, once.
func (b *Bill) weighing(source *config.Meter, learned Learned) *Weighing {
	for i := range b.Weighings {
		if b.Weighings[i].Meter == source {
			return &b.Weighings[i]
		}
	}
	w := Weighing{Meter: source, Kind: b.kind(source)}
	b.estimate(&w, b.domain.meters[source], learned)
	b.Weighings = append(b.Weighings, w)
	return &b.Weighings[len(b.Weighings)-1]
}

// estimate prefers what has been learned to the meter's weights, unless they skip the call.
func (b *Bill) estimate(w *Weighing, m *meter, learned Learned) {
	var prediction config.Amount
	if w.Kind != nil && learned != nil {
		prediction, w.learned = learned.Weight(w.Kind)
	}
	if !w.learned || m.maySkip {
		b.applyWeights(w, m)
	}
	if w.skipped {
		w.Weight, w.learned = 0, false
	} else if w.learned {
		w.Weight, w.Failure = prediction, nil
	}
}

func (b *Bill) kind(m *config.Meter) []byte {
	if m.LearnBy == nil {
		return nil
	}
	start := len(b.keys)
	kind := appendText(append(append(b.keys, b.domain.keyStart...), '|'), m.Name)
	for _, key := range m.LearnBy {
		value, ok := b.findInCall(key)
		if !ok {
			return nil
		}
		kind = appendText(append(appendText(append(kind, '|'), key), '='), value)
	}
	b.keys = kind
	return kind[start:len(kind):len(kind)]
}

func (b *Bill) applyWeights(w *Weighing, m *meter) {
	w.Weight, w.skipped = m.Default, m.Skip
	for i := range m.Weights {
		if weight := &m.Weights[i]; b.holdsAll(weight.Match, m.patterns[i]) {
			w.matched, w.Weight, w.skipped = weight, weight.Amount, weight.Skip
			if weight.Formula != nil {
				if w.Weight, w.Failure = weight.Formula.Weigh(b.entries()); w.Failure != nil {
					w.Weight = m.Default
				}
			}
			return
		}
	}
}

func (b *Bill) holdsAll(conditions []config.Condition, patterns []pattern) bool {
	for i, condition := range conditions {
		if !b.holds(condition.Key, patterns[i]) {
			return false
		}
	}
	return true
}

func (b *Bill) holds(key string, p pattern) bool {
	for i := range b.call.Descriptors {
		for _, entry := range b.call.Descriptors[i].Entries {
			if entry.Key == key && matches(p, entry.Value) {
				return true
			}
		}
	}
	return false
}

// entries returns every entry of the call; the first of a key wins.
func (b *Bill) entries() map[string]string {
	entries := map[string]string{}
	for i := range b.call.Descriptors {
		for _, entry := range b.call.Descriptors[i].Entries {
			if _, taken := entries[entry.Key]; !taken {
				entries[entry.Key] = entry.Value
			}
		}
	}
	return entries
}
