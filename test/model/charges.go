package model

import (
	"cmp"
	"slices"
	"time"
)

// This file counts what a call did to its buckets.

// charges reports whether a line asks to be charged. A probe, a refund and a call that is refused do not.
func (l *line) charges() bool { return l.hits > 0 && !l.refund && !l.said.refused() }

// isEmpty reports whether a line is a charge or refund of nothing.
func (l *line) isEmpty() bool { return (l.refund || l.hits > 0) && l.units(l.said.Weight) == 0 }

// unpaid reports whether a line was exceeded, and for that reason not charged.
func (l *line) unpaid() bool { return l.said.Exceeded && (!l.always || l.said.refused()) }

// units returns the price of a line's hits at some weight. No price is above the deepest overdraft.
func (l *line) units(weight float64) float64 {
	return min(float64(l.hits)*l.cost*weight, l.highestPrice())
}

// asks returns what must fit for the line to pass. For a probe that is one unit, or less if
// the whole bucket or one hit is less.
func (l *line) asks() float64 {
	if l.hits > 0 {
		return l.units(l.said.Weight)
	}
	oneHit := cmp.Or(l.cost*l.said.Weight, 1)
	return min(1, l.burst, oneHit)
}

// pays reports whether a line was charged in the end.
func (c *checker) pays(l *line) bool {
	passed := c.serves(l) && !l.said.Exceeded
	return l.charges() && (l.always || passed)
}

// arrive notes that the call has come to a line's buckets, before it is charged.
func (c *checker) arrive(l *line, now time.Time) {
	l.allowForCopy(now)
	for _, b := range l.buckets {
		if b.estimate != nil && !l.said.refused() && !l.refund && !c.outage {
			b.estimate.readIfFirst(c.process(), c.sent, l.asks()/l.amount)
		}
		if !l.said.refused() || l.refund {
			c.touch(l, b, c.sent)
			b.touch(l.terms, now) // a held call came again then
		}
	}
}

// allowForCopy allows for a displaced twin's new bucket beginning as a copy of the
// strictest's. So if the bucket may be new, it may hold anything.
func (l *line) allowForCopy(now time.Time) {
	if !l.displaced || len(l.buckets) == 0 {
		return
	}
	b := l.buckets[0]
	mayBeNew := l.lacking > 0 || b.used(l.terms, now).least < slack
	if mayBeNew {
		b.charge(l.terms, now, perhaps(unbounded), nil)
	}
}

// touch notes that a line has used a bucket.
func (c *checker) touch(l *line, b *bucket, now time.Time) {
	if b.estimate != nil {
		willRead := !c.outage && !l.isEmpty()
		b.estimate.touch(c.process(), now, willRead)
	}
	b.touch(l.terms, now)
}

// mayTouch notes that a line may have used a bucket, or may not.
func (c *checker) mayTouch(l *line, b *bucket, now time.Time) {
	if b.estimate != nil {
		b.estimate.touch(c.process(), now, false)
	}
	b.charge(l.terms, now, perhaps(0), nil)
	b.touch(l.terms, now)
}

// count charges or refunds a line's buckets as its answer implies, and returns what it paid.
// before is the usage that it found.
func (c *checker) count(l *line, before span, now time.Time) payment {
	paid := payment{
		at:     now,
		unpaid: l.unpaid() || (c.inSpentGroup(l) && !l.always),
		// A guard hides whether the bucket itself had room, and so whether it is owed anything.
		unknown: (l.said.Surging || l.besideLive) && l.unpaid(),
	}
	units := l.units(l.said.Weight)
	changeBuckets := func(units span) {
		for _, b := range l.buckets {
			c.apply(b, l.terms, change{replica: c.replica, at: now, units: units, refund: l.refund})
		}
	}
	// An exceeded limit that let the call through may still have been charged in part: the
	// call fitted perhaps one of its two buckets, or all but its guard.
	mayHavePartlyFitted := c.serves(l) && l.charges() && paid.unpaid && (len(l.buckets) > 1 || l.said.Surging || l.besideLive)
	switch {
	case l.refund:
		changeBuckets(exactly(units))
	case c.pays(l) && c.chargesAhead(l, before), mayHavePartlyFitted:
		changeBuckets(perhaps(units))
		paid.unknown = true
	case c.pays(l):
		changeBuckets(exactly(units))
		paid.units = units
	case l.charges() && c.maySpanStores():
		// One store may have charged the call before the other denied it, and then taken that back.
		for _, b := range l.buckets {
			c.allowForUndo(b, units)
		}
		changeBuckets(perhaps(0))
	}

	for _, b := range l.buckets {
		paid.usedAfterIn = append(paid.usedAfterIn, b.used(l.terms, now))
		if c.pays(l) && c.waitsElsewhere(l) && c.answered.After(now) {
			// A leaky bucket may be kept from draining while the call waits in another.
			undrained := c.answered.Sub(now).Seconds() * l.rate()
			b.charge(l.terms, now, perhaps(undrained), nil)
			b.charge(l.terms, c.answered, perhaps(0), nil)
		}
	}
	return paid
}

// countLoosely allows for anything that the call may have charged by some time. It is for
// answers that do not show what happened to each bucket.
func (c *checker) countLoosely(by time.Time) *Fault {
	for _, l := range c.lines {
		if c.inOutage(l.limit) {
			if fault := c.countShare(l); fault != nil {
				return fault
			}
			continue
		}
		weight := l.said.Weight
		if c.Err != nil {
			weight = c.weightOf(l.meter).most // a failed call has not said what it weighed
		}
		units := l.units(weight)
		l.allowForCopy(by)
		for _, b := range l.buckets {
			c.mayTouch(l, b, c.sent)
			c.allowForUndo(b, units)
			c.apply(b, l.terms, change{replica: c.replica, at: by, units: perhaps(units), refund: l.refund})
			c.allowForUnusedTurn(l, b, by)
		}
	}
	return nil
}

// allowForUndo allows for peers hearing of a charge that a denial in another store took back.
func (c *checker) allowForUndo(b *bucket, units float64) {
	if b.estimate == nil || (c.admitted && !slices.ContainsFunc(c.all, c.inSpentGroup)) {
		return
	}
	// The empty payment keeps this from counting as a refund with no time.
	undo := change{at: c.answered, units: perhaps(units), refund: true, earlier: &payment{}}
	b.estimate.add(c.process(), undo, c.outage)
}

// maySpanStores reports whether the call has an estimated limit, which is not in one store with exact ones.
func (c *checker) maySpanStores() bool {
	return slices.ContainsFunc(c.lines, func(l *line) bool { return l.algorithm == estimated })
}
