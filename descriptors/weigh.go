package descriptors

import (
	"math"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// Learned supplies the weights that have been learned from settlements.
type Learned interface {
	// Weight returns what to expect of a kind of call, or false if that is not known.
	Weight(kind []byte) (config.Amount, bool)
}

// finelyLearned is a Learned that knows its predictions to more than six places.
type finelyLearned interface {
	FineWeight(kind []byte) (fine.Weight, bool)
}

func predict(learned Learned, kind []byte) (fine.Weight, bool) {
	if finely, ok := learned.(finelyLearned); ok {
		return finely.FineWeight(kind)
	}
	weight, ok := learned.Weight(kind)
	return fine.Of(weight), ok
}

// A Weighing is what a call weighs on one meter. The whole call is weighed, not each descriptor,
// so all its lines on the meter have the same weight.
type Weighing struct {
	Meter *config.Meter
	// Weight is rounded to six places. The call's lines also have the rest.
	Weight config.Amount
	// Kind names the kind of call, if the meter learns and the call has one.
	Kind []byte
	// Failure is why a formula gave way to the meter's default.
	Failure error

	exact    fine.Weight    // Weight, before it was rounded
	matched  *config.Weight // the first of the meter's weights that fits the call, or nil
	learned  bool           // Weight is a prediction from settlements
	skipped  bool           // the meter's limits do not apply to the call
	byRules  *Weighing      // what the call would weigh with no prediction, once that is needed
	price    *config.Price  // the first of the meter's prices that fits the call, or nil
	awaited  bool           // the weight is only an estimate, which the rules say is settled
	isCapped bool           // it has been lowered to what a full bucket can pay

	// isCharged is set if a line or a use that can be settled has this weight, or it is a part
	// of one that does. hits is then the most that any of those has.
	isCharged bool
	isPart    bool
	hits      uint64
}

func (w *Weighing) setWeight(weight fine.Weight) {
	w.exact = weight
	w.Weight = weight.Nearest()
}

func (l *Line) weight() fine.Weight { return fine.Join(l.Weight, l.WeightRest) }

func (l *Line) setWeight(weight fine.Weight) { l.Weight, l.WeightRest = weight.Split() }

// A meter is one of the rules, with its patterns compiled.
type meter struct {
	*config.Meter
	patterns [][]pattern // for each weight or price, for each of its conditions
	maySkip  bool        // its default or one of its weights is skip, or it has prices
}

func compileMeter(source *config.Meter) *meter {
	m := &meter{Meter: source, maySkip: source.Skip || source.Prices != nil}
	for _, weight := range source.Weights {
		m.maySkip = m.maySkip || weight.Skip
		m.patterns = append(m.patterns, compileConditions(weight.Match))
	}
	// A meter has either weights or prices.
	for _, price := range source.Prices {
		m.patterns = append(m.patterns, compileConditions(price.Match))
	}
	return m
}

func compileConditions(conditions []config.Condition) (patterns []pattern) {
	for _, condition := range conditions {
		patterns = append(patterns, compilePattern(condition.Pattern))
	}
	return patterns
}

// weigh gives each metered line the call's weight, and refuses heavy calls.
func (b *Bill) weigh(learned Learned) {
	for i := range b.Lines {
		line := &b.Lines[i]
		if line.Correction != nil {
			continue // it has its true weight already
		}
		if reported := b.Items[line.Item].reported(); reported != nil {
			weight, _ := b.weightOfReport(reported, line.Limit.Meter)
			line.setWeight(weight)
			continue
		}
		if line.Limit.Meter != nil {
			line.setWeight(b.weighingFor(line.Limit.Meter, line.Hits, b.descriptorOf(line).Refund, learned).exact)
		}
		// A call that settles has been served, so it is too late to refuse it.
		if line.Limit.MaxWeight > 0 && !b.Settles && b.isTooHeavy(line) {
			line.Refusal = TooHeavy
		}
	}
	// This comes second, so that the cap lifts no max_weight.
	for i := range b.Weighings {
		if w := &b.Weighings[i]; b.isGuess(w) {
			b.capGuess(w)
		}
	}
}

// isGuess reports whether a weight is a prediction, or an estimate that is to be settled.
func (b *Bill) isGuess(w *Weighing) bool {
	if b.Settles {
		return false
	}
	if w.learned || !w.awaited {
		return w.learned
	}
	// A charge after the response is the true amount, though the meter settles for other callers.
	return !slices.ContainsFunc(b.Lines, func(line Line) bool { return b.isWeighedBy(&line, w) && b.chargesAfterResponse(line.Item) })
}

// isWeighedBy reports whether a line has the weight of a weighing.
func (b *Bill) isWeighedBy(line *Line, w *Weighing) bool {
	return line.Limit.Meter == w.Meter && b.Items[line.Item].reported() == nil
}

// isTooHeavy reports whether a line is past its limit's max_weight. A prediction is a guess
// from other calls, so it refuses a call only if the meter's own weights would too.
func (b *Bill) isTooHeavy(line *Line) bool {
	if !line.isTooHeavyAt(line.weight()) {
		return false
	}
	if line.Limit.Meter == nil {
		return true
	}
	w := b.weighing(line.Limit.Meter, nil)
	if !w.learned {
		return true
	}
	if w.byRules == nil {
		w.byRules = b.weighByRules(w.Meter)
	}
	return line.isTooHeavyAt(w.byRules.exact)
}

// weighByRules weighs the call with no predictions.
func (b *Bill) weighByRules(source *config.Meter) *Weighing {
	w := new(Weighing)
	if source.Prices != nil {
		b.applyPrices(w, b.domain.meters[source], b.weighByRules)
	} else {
		b.applyWeights(w, b.domain.meters[source])
	}
	return w
}

// isTooHeavyAt judges a probe as one hit.
func (l *Line) isTooHeavyAt(weight fine.Weight) bool {
	return weight.Times(max(l.Hits, 1), config.One).Nearest() > l.Limit.MaxWeight
}

// capGuess keeps a guess within what full buckets can pay. Otherwise the call could never
// run, and so never be seen to be lighter.
func (b *Bill) capGuess(w *Weighing) {
	hasSeveralHits := func(line Line) bool { return line.Limit.Meter == w.Meter && line.Hits > 1 }
	if w.learned && !slices.ContainsFunc(b.Lines, hasSeveralHits) {
		// Further places add nothing to a guess at one hit, and would make its short receipt long.
		w.setWeight(fine.Of(w.Weight))
	}
	for i := range b.Lines {
		line := &b.Lines[i]
		if !b.isWeighedBy(line, w) || line.Limit.isGuard() || !line.Enforced() {
			continue
		}
		// A free call fits at any weight, and under a limit of 0 none does.
		if line.Cost <= 0 || line.Limit.Amount <= 0 {
			continue
		}
		affordable, _, _ := fine.MulAddDiv(uint64(line.Limit.Burst), uint64(config.One), 0, uint64(line.Cost))
		affordablePerHit := fine.Share(config.Amount(min(affordable, math.MaxInt64)), line.Hits)
		if capped := fine.Min(w.exact, affordablePerHit); capped != w.exact {
			w.setWeight(capped)
			w.isCapped = true
		}
	}
	// A short receipt has one weight for the meter, so every line on it pays the capped one.
	for i := range b.Lines {
		if b.isWeighedBy(&b.Lines[i], w) {
			b.Lines[i].setWeight(w.exact)
		}
	}
}

// weighing weighs the call on a meter, once. The result is valid until another meter is weighed.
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

// weighingFor is weighing for a line or a use, which it takes note of for the receipt.
func (b *Bill) weighingFor(source *config.Meter, hits uint64, refund bool, learned Learned) *Weighing {
	w := b.weighing(source, learned)
	if refund {
		return w
	}
	w.noteCharge(hits)
	if w.price == nil {
		return w
	}
	// The parts have been weighed, so this moves no weighing.
	for _, part := range w.price.Of {
		if weighed := b.weighing(part.Meter, learned); !weighed.skipped {
			weighed.noteCharge(hits)
			weighed.isPart = true
		}
	}
	return w
}

func (w *Weighing) noteCharge(hits uint64) {
	w.isCharged = true
	w.hits = max(w.hits, hits)
}

// estimate prefers what has been learned to the meter's weights, unless they skip the call.
func (b *Bill) estimate(w *Weighing, m *meter, learned Learned) {
	if m.Prices != nil {
		b.applyPrices(w, m, func(part *config.Meter) *Weighing { return b.weighing(part, learned) })
		return
	}
	w.awaited = m.Settle != nil

	var prediction fine.Weight
	if w.Kind != nil && learned != nil {
		prediction, w.learned = predict(learned, w.Kind)
	}
	// With a prediction, the weights are needed only to learn whether they skip the call.
	if !w.learned || m.maySkip {
		b.applyWeights(w, m)
	}
	switch {
	case w.skipped:
		w.setWeight(fine.Weight{})
		w.learned = false
	case w.learned:
		w.setWeight(prediction)
		w.Failure = nil // the formula's answer is not used
	}
}

// kind names the calls that are expected to weigh what this one does. It is nil if the meter does
// not learn, or the call lacks an entry that it learns by. Kinds are stored, as keys are.
func (b *Bill) kind(m *config.Meter) []byte {
	if m.LearnBy == nil {
		return nil
	}
	// It is built after the keys, and b.keys grows to hold it only once it is whole.
	start := len(b.keys)
	text := b.keys
	text = append(text, b.domain.keyStart...)
	text = append(text, '|')
	text = appendText(text, m.Name)
	for _, key := range m.LearnBy {
		value, ok := b.findInCall(key)
		if !ok {
			return nil
		}
		text = append(text, '|')
		text = appendText(text, key)
		text = append(text, '=')
		text = appendText(text, value)
	}
	b.keys = text
	return b.keysFrom(start)
}

// applyWeights weighs the call by the first of the meter's weights that fits it, or else by the default.
func (b *Bill) applyWeights(w *Weighing, m *meter) {
	for i := range m.Weights {
		weight := &m.Weights[i]
		if !b.meetsAll(weight.Match, m.patterns[i]) {
			continue
		}
		w.matched = weight
		w.setWeight(fine.Of(weight.Amount))
		w.skipped = weight.Skip
		if weight.Formula == nil {
			return
		}
		var result float64
		result, w.Failure = weight.Formula.Evaluate(b.entries())
		w.setWeight(fine.FromFloat(result))
		if w.Failure != nil {
			// The call is not skipped even if that is the default: a failure must not lift a limit.
			w.setWeight(fine.Of(m.Default))
		}
		return
	}
	w.setWeight(fine.Of(m.Default))
	w.skipped = m.Skip
}

// meetsAll reports whether the call has an entry for each condition, in any of its descriptors.
func (b *Bill) meetsAll(conditions []config.Condition, patterns []pattern) bool {
	for i, condition := range conditions {
		if !b.hasEntry(condition.Key, patterns[i]) {
			return false
		}
	}
	return true
}

// hasEntry looks at every entry with the key, where find stops at the first.
func (b *Bill) hasEntry(key string, value pattern) bool {
	for i := range b.call.Descriptors {
		for _, entry := range b.call.Descriptors[i].Entries {
			if entry.Key == key && matches(value, entry.Value) {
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
