package model

import (
	"math"
	"time"
)

// levelOverdraft is how many times its burst a token bucket records.
const levelOverdraft = 2

// A level is the tally of a token or leaky bucket. It is exact while its terms stay
// the same. When they change, the bucket regains tokens at some rate between the
// slowest and the fastest that it has had.
type level struct {
	begun bool
	terms terms // of the last change; zero if that is in doubt
	// shown is the usage under those terms. whole also has what a lowered limit hides.
	shown, whole    span
	leastAt, mostAt time.Time
	usedAt          time.Time

	slowest, fastest, largest float64
	// beat is a moment at which a stepped bucket refills, unless it is offBeat.
	beat    time.Time
	offBeat bool
	// forgettable is set once the bucket may be dropped when full, and begin anew.
	forgettable bool
}

// refilling returns for how many seconds the bucket has regained tokens between two times.
func (v *level) refilling(t terms, from, to time.Time) span {
	elapsed, period := to.Sub(from).Seconds(), t.period.Seconds()
	switch {
	case v.offBeat || t.stepped == v.beat.IsZero():
		return span{max(elapsed-period, 0), elapsed + period}
	case t.stepped:
		return exactly(float64(to.Sub(v.beat)/t.period-from.Sub(v.beat)/t.period) * period)
	}
	return exactly(elapsed)
}

// seen returns the level as some terms find it.
func (v level) seen(t terms, now time.Time) level {
	if !v.begun {
		v = level{terms: t, shown: exactly(t.lacking), whole: exactly(t.lacking), leastAt: now, mostAt: now, slowest: t.rate()}
		if t.stepped {
			v.beat = now
		}
	}
	v.slowest, v.fastest, v.largest = min(v.slowest, t.rate()), max(v.fastest, t.rate()), max(v.largest, t.burst)
	rate := exactly(t.rate())
	ceiling := unbounded
	if t.amount != v.terms.amount || t.burst != v.terms.burst {
		rate, ceiling = span{v.slowest, v.fastest}, v.ceilingUnder(t, now)
		v.shown = span{min(v.shown.least, t.burst), v.whole.most}
	}
	drain := func(s, rate span) span {
		return span{
			max(s.least-rate.most*v.refilling(t, v.leastAt, now).most, 0),
			max(s.most-rate.least*v.refilling(t, v.mostAt, now).least, 0),
		}
	}
	v.shown, v.whole = drain(v.shown, rate), drain(v.whole, span{v.slowest, v.fastest})
	if v.shown.most = min(v.shown.most, ceiling); t.burst == v.largest && t.rate() == v.fastest {
		v.shown.least = max(v.shown.least, v.whole.least) // the usage returns with the highest amount
	}
	if v.forgettable && v.shown.least < slack {
		v.shown.most, v.whole.most = max(v.shown.most, t.lacking), max(v.whole.most, t.lacking)
	}
	v.offBeat = v.offBeat || t.stepped == v.beat.IsZero()
	v.begun, v.terms, v.leastAt, v.mostAt, v.usedAt = true, t, now, now, now
	return v
}

// ceilingUnder starts a lowered limit at worst with nothing left, or as far overdrawn
// as it was. It has recovered at its own pace since the bucket's last use.
func (v *level) ceilingUnder(t terms, now time.Time) float64 {
	if t.burst >= v.terms.burst {
		return unbounded
	}
	return max(t.burst*max(v.shown.most/v.terms.burst, 1)-t.rate()*v.refilling(t, v.usedAt, now).least, 0)
}

func (v *level) used(t terms, now time.Time) span { return v.seen(t, now).shown }

func isRemembered(t terms) bool { return t.lacking > 0 || t.stepped }

func (v *level) touch(t terms, now time.Time) {
	switch v.usedAt = now; {
	case !v.begun && isRemembered(t):
		*v = v.seen(t, now)
	case v.begun && (v.forgettable && isRemembered(t) || t.burst == v.terms.burst && t != v.terms):
		// It may begin anew, or keep what it has regained at this rate.
		v.doubt(t, now, 0)
	case v.begun:
		v.forgettable = v.forgettable || !isRemembered(t)
	}
}

// doubt allows for a use that may have changed the bucket's terms, and added some units.
func (v *level) doubt(t terms, now time.Time, units float64) {
	seen := v.seen(t, now)
	if !v.begun {
		*v, seen.offBeat = seen, t.stepped
		v.shown.least, v.whole.least, v.forgettable = 0, 0, true
	}
	if t != v.terms || v.forgettable && isRemembered(t) {
		v.terms, v.shown.least = terms{}, min(v.shown.least, t.burst)
	}
	v.shown.most, v.whole.most, v.mostAt = seen.shown.most+units, max(v.whole.most, seen.whole.most)+units, now
	v.slowest, v.fastest, v.largest, v.offBeat, v.usedAt = seen.slowest, seen.fastest, seen.largest, seen.offBeat, now
	v.forgettable = v.forgettable || !isRemembered(t)
}

func (v *level) charge(t terms, now time.Time, units span, _ *payment) {
	if units.least == 0 {
		v.doubt(t, now, units.most)
		return
	}
	*v = v.seen(t, now)
	if v.whole.most == 0 {
		v.slowest, v.fastest, v.largest = t.rate(), t.rate(), t.burst
	}
	v.forgettable = v.forgettable || !isRemembered(t)
	deepest := levelOverdraft * t.burst
	recorded := func(before, units float64) float64 { return max(min(units, deepest-before), 0) }
	v.whole.least += recorded(v.shown.most, units.least)
	v.whole.most += recorded(v.shown.least, units.most)
	v.shown.least += recorded(v.shown.least, units.least)
	v.shown.most += recorded(v.shown.most, units.most)
}

func (v *level) refund(t terms, now time.Time, units span, earlier *payment) {
	if !v.begun && !isRemembered(t) {
		return
	}
	if units.least == 0 {
		v.doubt(t, now, 0)
	} else {
		*v = v.seen(t, now)
		v.forgettable = v.forgettable || !isRemembered(t)
	}
	if earlier != nil {
		// What the bucket may have regained since does not come back a second time.
		refilling := v.refilling(t, earlier.at, now)
		units.least = min(units.least, math.Max(earlier.usedAfter.least-t.rate()*refilling.most, 0))
		units.most = min(units.most, math.Max(earlier.usedAfter.most-t.rate()*refilling.least, 0))
	}
	less := func(s span) span { return span{max(s.least-units.most, 0), max(s.most-units.least, 0)} }
	v.shown, v.whole = less(v.shown), less(v.whole)
}
