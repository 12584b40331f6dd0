package model

import "time"

// levelDebt is how many times its burst a token bucket records.
const levelDebt = 128

// regainsAtRate reports whether a limit's tally is a level.
func (t terms) regainsAtRate() bool { return t.algorithm == tokenBucket || t.algorithm == leakyBucket }

// highestPrice is the most units that one charge or refund counts for.
func (t terms) highestPrice() float64 {
	if t.regainsAtRate() {
		return levelDebt * t.burst
	}
	return windowOverdraft * t.burst
}

// newSettlement returns what stands for the earlier payment of a settlement that joins none.
// A payment of nothing tells a level that it may be left in debt, and other tallies need none.
func newSettlement(t terms, now time.Time) *payment {
	if !t.regainsAtRate() {
		return nil
	}
	return &payment{at: now}
}

// deepestAfter returns the most usage that a charge can leave in a level.
func deepestAfter(t terms, settles bool) float64 {
	if settles {
		return t.highestPrice()
	}
	return 2 * t.burst
}

// A level is the tally of a token or leaky bucket. It is exact while its terms stay the same.
//
// When they change, promise A is all that holds. The bucket has regained units at some rate
// between the slowest and the fastest that it has had. A lowered limit hides the usage that
// does not fit it, and that usage returns with the higher amount.
type level struct {
	begun bool
	terms terms // of the last change; zero if that is in doubt

	shown span // the usage under those terms
	whole span // the usage with what a lowered limit hides
	// The leasts are as of leastAt, and the mosts as of mostAt. The two differ after a
	// change that may not have happened, which only the mosts take in.
	leastAt time.Time
	mostAt  time.Time
	usedAt  time.Time // the last use, even one that changed nothing

	// These are over the terms that it has had since it was last surely unused.
	slowestRate  float64
	fastestRate  float64
	largestBurst float64

	// stepsFrom is a moment at which a stepped bucket refills. It is zero if the bucket began unstepped.
	stepsFrom time.Time
	// stepsUnknown is set once nothing says at which moments it refills.
	stepsUnknown bool
	// forgettable is set once the bucket may be dropped when full, and begin anew.
	forgettable bool
}

// changesRefill reports whether the terms are stepped and the bucket did not begin so, or the reverse.
func (v *level) changesRefill(t terms) bool {
	beganStepped := !v.stepsFrom.IsZero()
	return t.stepped != beganStepped
}

// refillSeconds returns for how many seconds the bucket has regained units between two times.
func (v *level) refillSeconds(t terms, from, to time.Time) span {
	elapsed := to.Sub(from).Seconds()
	period := t.period.Seconds()
	switch {
	case v.stepsUnknown || v.changesRefill(t):
		// A step may have come just inside the stretch, or just outside it.
		return span{least: max(elapsed-period, 0), most: elapsed + period}
	case t.stepped:
		steps := to.Sub(v.stepsFrom)/t.period - from.Sub(v.stepsFrom)/t.period
		return exactly(float64(steps) * period)
	}
	return exactly(elapsed)
}

// drained returns what is left of some usage by now, if the bucket has refilled at some rate.
func (v *level) drained(usage, rate span, t terms, now time.Time) span {
	return usage.less(span{
		least: rate.least * v.refillSeconds(t, v.mostAt, now).least,
		most:  rate.most * v.refillSeconds(t, v.leastAt, now).most,
	})
}

// newLevel returns a bucket as its first use finds it.
func newLevel(t terms, now time.Time) level {
	v := level{
		terms:       t,
		shown:       exactly(t.lacking),
		whole:       exactly(t.lacking),
		leastAt:     now,
		mostAt:      now,
		slowestRate: t.rate(),
	}
	if t.stepped {
		v.stepsFrom = now
	}
	return v
}

// seen returns a copy of the level, brought up to now, as some terms find it.
func (v level) seen(t terms, now time.Time) level {
	if !v.begun {
		v = newLevel(t, now)
	}
	v.slowestRate = min(v.slowestRate, t.rate())
	v.fastestRate = max(v.fastestRate, t.rate())
	v.largestBurst = max(v.largestBurst, t.burst)
	anyRate := span{least: v.slowestRate, most: v.fastestRate}

	rate := exactly(t.rate())
	ceiling := unbounded
	if t.amount != v.terms.amount || t.burst != v.terms.burst {
		// The new limit shows at least as much as fits it, and at most all that was hidden.
		rate = anyRate
		ceiling = v.ceilingUnder(t, now)
		v.shown = span{least: min(v.shown.least, t.burst), most: v.whole.most}
	}
	v.shown = v.drained(v.shown, rate, t, now)
	v.whole = v.drained(v.whole, anyRate, t, now)
	v.shown.most = min(v.shown.most, ceiling)

	// The hidden usage returns with the highest amount.
	if t.burst == v.largestBurst && t.rate() == v.fastestRate {
		v.shown.least = max(v.shown.least, v.whole.least)
	}
	// If it may be full, it may have been dropped, and so begin anew at its initial.
	if v.forgettable && v.shown.least < slack {
		v.shown.most = max(v.shown.most, t.lacking)
		v.whole.most = max(v.whole.most, t.lacking)
	}

	v.stepsUnknown = v.stepsUnknown || v.changesRefill(t)
	v.begun = true
	v.terms = t
	v.leastAt = now
	v.mostAt = now
	v.usedAt = now
	return v
}

// ceilingUnder returns the most usage that a lowered limit can show. It starts at worst with
// nothing left, or as far overdrawn as the bucket was, and has recovered at its own pace
// since the bucket's last use.
func (v *level) ceilingUnder(t terms, now time.Time) float64 {
	if t.burst >= v.terms.burst {
		return unbounded
	}
	fullness := max(v.shown.most/v.terms.burst, 1)
	regained := t.rate() * v.refillSeconds(t, v.usedAt, now).least
	return max(t.burst*fullness-regained, 0)
}

func (v *level) used(t terms, now time.Time) span { return v.seen(t, now).shown }

// noteForgettable notes a use under terms that let the product drop a full bucket.
func (v *level) noteForgettable(t terms) {
	if !t.isRemembered() {
		v.forgettable = true
	}
}

// mayBeginAnew reports whether the bucket may have been dropped, and these terms would make that show.
func (v *level) mayBeginAnew(t terms) bool { return v.forgettable && t.isRemembered() }

func (v *level) touch(t terms, now time.Time) {
	v.usedAt = now
	if !v.begun {
		// A bucket that need not be remembered is the same begun or not.
		if t.isRemembered() {
			*v = v.seen(t, now)
		}
		return
	}
	// Under other terms with the same burst, it may keep what it has regained at their rate.
	sameBurstOtherTerms := t.burst == v.terms.burst && t != v.terms
	if v.mayBeginAnew(t) || sameBurstOtherTerms {
		v.doubt(t, now, 0)
		return
	}
	v.noteForgettable(t)
}

// doubt allows for a use that may have changed the bucket's terms and added some units,
// or may not have happened. So the mosts move on, and the leasts stay behind.
func (v *level) doubt(t terms, now time.Time, units float64) {
	seen := v.seen(t, now)
	if !v.begun {
		// It may have begun now, or may begin at some later use.
		seen.stepsUnknown = t.stepped
		*v = seen
		v.shown.least = 0
		v.whole.least = 0
		v.forgettable = true
	}
	if t != v.terms || v.mayBeginAnew(t) {
		v.terms = terms{}
		v.shown.least = min(v.shown.least, t.burst)
	}
	v.shown.most = seen.shown.most + units
	v.whole.most = max(v.whole.most, seen.whole.most) + units
	v.mostAt = now
	v.usedAt = now
	v.slowestRate = seen.slowestRate
	v.fastestRate = seen.fastestRate
	v.largestBurst = seen.largestBurst
	v.stepsUnknown = seen.stepsUnknown
	v.noteForgettable(t)
}

// charge takes an earlier payment only as the sign of a settlement, whose extra is charged when it comes.
func (v *level) charge(t terms, now time.Time, units span, earlier *payment) {
	if units.least == 0 {
		v.doubt(t, now, units.most)
		return
	}
	*v = v.seen(t, now)
	if v.whole.most == 0 {
		// No usage is left from earlier terms, so they no longer matter.
		v.slowestRate = t.rate()
		v.fastestRate = t.rate()
		v.largestBurst = t.burst
	}
	v.noteForgettable(t)

	// The part of a charge that is past the overdraft is not recorded. So the whole gains
	// least if the most was shown, and most if the least was.
	deepest := deepestAfter(t, earlier != nil)
	recorded := func(before, units float64) float64 { return max(min(units, deepest-before), 0) }
	v.whole.least += recorded(v.shown.most, units.least)
	v.whole.most += recorded(v.shown.least, units.most)
	v.shown.least += recorded(v.shown.least, units.least)
	v.shown.most += recorded(v.shown.most, units.most)
}

func (v *level) refund(t terms, now time.Time, units span, earlier *payment) {
	if !v.begun && !t.isRemembered() {
		return // it is full already
	}
	if units.least == 0 {
		v.doubt(t, now, 0)
	} else {
		*v = v.seen(t, now)
		v.noteForgettable(t)
	}
	if earlier != nil {
		// What the bucket may have regained since does not come back a second time.
		seconds := v.refillSeconds(t, earlier.at, now)
		regained := span{least: t.rate() * seconds.least, most: t.rate() * seconds.most}
		stillUsed := earlier.usedAfter.less(regained)
		units.least = min(units.least, stillUsed.least)
		units.most = min(units.most, stillUsed.most)
	}
	v.shown = v.shown.less(units)
	v.whole = v.whole.less(units)
}
