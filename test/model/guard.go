package model

import (
	"math"
	"slices"
	"time"
)

// This file checks the guard of docs/algorithms.md, but for max_acceleration as a plain number.

// riseUnit is the unit of every max_acceleration. It is short because a scenario spans
// only about half a minute.
const riseUnit = time.Second

const (
	// guardMemory is how long a guard lasts from the start of the last unit that it counted in.
	guardMemory = 7 * riseUnit
	// longestLull is the number of quiet units that are passed over.
	longestLull = 5
	// firmHold is the number of units after which the level of a hold climbs.
	firmHold = 5
)

// A guard follows what a bucket is offered in each riseUnit by the calls that the other
// limits would admit. It trips when one unit's offer is more than the limit's rise above the
// level before. Offers are in millionths, so that their sums are exact.
type guard struct {
	unitBegan   time.Time
	forgottenAt time.Time // when it starts afresh, if nothing more is offered
	offered     float64   // in this unit
	// before is the level that this unit is compared with.
	before float64
	// usual is the level that a lull falls from, and lulls counts those in a row.
	usual float64
	lulls int
	// compares is set once its first unit is over. Until then there is nothing to compare with.
	compares bool
	// holds is set while it stays tripped by the rise of an earlier unit.
	holds bool
	// heldUnits counts the whole units of that hold.
	heldUnits int

	guardBounds
}

// guardBounds are what is known of a guard whose counts cannot be followed exactly. They are
// never forgotten.
type guardBounds struct {
	firstCall time.Time
	total     float64
	// unsureUntil is set by a call whose answer does not show whether, or when, it was counted.
	unsureUntil time.Time
}

func millionths(units float64) float64 {
	const nudge = 1e-3 // keeps a float that is just under a whole number from losing one
	return math.Floor(units*millionthsInUnit + nudge)
}

func inUnits(millionths float64) float64 { return millionths / millionthsInUnit }

func (d guard) isTripped(l *line) bool {
	hasRisen := d.compares && d.offered > d.before+millionths(l.rise)
	return d.holds || hasRisen
}

// at returns a copy of the guard, brought up to now, as a line finds it.
func (d guard) at(l *line, now time.Time) guard {
	if !now.Before(d.forgottenAt) {
		return guard{unitBegan: now, guardBounds: d.guardBounds}
	}
	limitInUnit := millionths(l.rate() * riseUnit.Seconds())
	for now.Sub(d.unitBegan) >= riseUnit {
		// It stays tripped while the offer is above its old level, and at least the limit's own rate.
		held := d.holds
		d.holds = d.isTripped(l) && d.offered > d.before && d.offered >= limitInUnit
		switch {
		case held != d.holds:
			d.heldUnits = 0
			d.lulls = 0
		case held && d.heldUnits < firmHold:
			d.heldUnits++
		case held:
			d.before += millionths(l.rise)
		}
		if !d.holds && d.offered > 0 {
			d.learnLevel(l)
		}
		d.offered = 0
		d.unitBegan = d.unitBegan.Add(riseUnit)
	}
	return d
}

// learnLevel ends a unit that had calls.
func (d *guard) learnLevel(l *line) {
	d.compares = true
	switch {
	case d.usual-d.offered <= millionths(l.rise):
		d.usual = max(d.usual, d.offered)
	case d.lulls == longestLull:
		d.usual = d.offered
	default:
		d.lulls++
		d.before = d.usual
		return
	}
	d.lulls = 0
	d.before = d.offered
}

// isDeferred reports whether a replica answers by what it last heard of the guard.
func (g *ledger) isDeferred(l *line) bool { return g.Redis && l.algorithm == estimated }

// offerToGuards checks the guards of a call, and counts it in those that it reached.
func (c *checker) offerToGuards() *Fault {
	for _, l := range c.all {
		if l.guard == nil || c.BansAlone || c.inOutage(l.limit) {
			continue
		}
		if fault := c.offerToGuard(l); fault != nil {
			return fault
		}
	}
	return nil
}

func (c *checker) offerToGuard(l *line) *Fault {
	units := millionths(float64(l.hits) * l.cost * l.said.Weight)
	if c.Err != nil {
		// A failed call has not said what it weighed. Calls fail only in an outage,
		// so this is the guard of an estimated limit.
		units = unbounded
	}
	if l.guard.firstCall.IsZero() {
		l.guard.firstCall = c.sent
	}
	l.guard.total += units

	counted, sure := c.isCountedByGuard(l)
	if !sure || c.sent.Before(l.guard.unsureUntil) {
		// What the guard holds is known again only once it has been forgotten.
		l.guard.unsureUntil = latest(l.guard.unsureUntil, c.answered.Add(guardMemory))
		return c.checkGuardLoosely(l)
	}
	d := l.guard.at(l, c.sent)
	if !counted && d.lulls > 0 && units > 0 {
		// A call that is throttled ends a lull, unless a remembered denial kept it from the store.
		l.guard.unsureUntil = c.answered.Add(guardMemory)
	}
	d.offered += units
	// A probe reads the guard, and leaves it as it was.
	if counted && l.hits > 0 {
		d.forgottenAt = d.unitBegan.Add(guardMemory)
		*l.guard = d
	}
	return c.checkGuard(l, d)
}

func latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// isCountedByGuard reports whether a line's guard counted the call, if the answer shows that.
func (c *checker) isCountedByGuard(l *line) (counted, sure bool) {
	mayLookAhead := c.ShadowMode && slices.ContainsFunc(c.all, (*line).mayHold)
	if c.Err != nil || c.held() || mayLookAhead || c.isDeferred(l) {
		return false, false
	}
	if c.admitted {
		// In a spent group a guard counts only a call that it denies itself, which the answer may not show.
		return c.serves(l), c.serves(l)
	}
	sharesGuard := func(other *line) bool { return other != l && other.guard == l.guard }
	if slices.ContainsFunc(c.all, sharesGuard) {
		return false, false
	}
	// A part of a call that is taken back still starts a unit, and so ends a silence.
	if c.maySpanStores() && (!c.sent.Before(l.guard.forgottenAt) || c.sent.Sub(l.guard.unitBegan) >= riseUnit) {
		return false, false
	}
	if c.banHidesSurge(l) || (l.said.Surging && slices.ContainsFunc(c.all, c.banHidesSurge)) {
		return false, false
	}
	deniesByItself := func(other *line) bool { return other.barsCall() && other.said.Exceeded && !other.said.Surging }
	if !l.said.Surging || slices.ContainsFunc(c.all, deniesByItself) {
		return false, true
	}
	// A surge is the reason that is given, even if the limit's own bucket is spent as well.
	mayBeSpent := func(other *line) bool {
		return other.enforced() && other.said.Exceeded && !c.onlyItsGuardDenies(other)
	}
	return true, !slices.ContainsFunc(c.all, mayBeSpent)
}

// banHidesSurge reports whether a line with a guard may have earned its ban by this call. It
// then gives the ban as its reason, and not whether the guard or the bucket denied it.
func (c *checker) banHidesSurge(l *line) bool {
	_, wasBanned := c.isBanned(l)
	return l.guard != nil && l.said.Banned && !wasBanned
}

// onlyItsGuardDenies reports whether an exceeded line's own bucket plainly had room.
func (c *checker) onlyItsGuardDenies(l *line) bool {
	isAlone := len(l.buckets) == 1 && !c.sharesBucket(l, func(*line) bool { return true })
	isRefused := l.said.TooHeavy || l.said.Banned
	const margin = 1.001 // for rounding
	hasRoom := l.algorithm != leakyBucket && l.algorithm != estimated && l.said.Remaining > l.asks()*margin
	return l.said.Surging && isAlone && !isRefused && hasRoom
}

// checkGuard checks that a line says it is surging if its guard has tripped, and only then.
func (c *checker) checkGuard(l *line, d guard) *Fault {
	if l.said.Banned || l.said.Remembered {
		return nil // the answer is not from the guard as it is now
	}
	tripped := d.isTripped(l)
	if l.said.Surging && !tripped {
		return faultf(wronglyTripped, "%v is offered %v after %v", l, inUnits(d.offered), inUnits(d.before))
	}
	// A line with two buckets may give the other bucket's reason for being exceeded.
	saysTripped := l.said.Exceeded && (l.said.Surging || len(l.buckets) != 1)
	// A surge is counted only once the call's fate is known, so a later descriptor on the same
	// guard is judged without it, as it is without a charge that did not fit.
	earlier := c.all[:slices.Index(c.all, l)]
	alreadySaid := slices.ContainsFunc(earlier, func(other *line) bool { return other.guard == l.guard && other.said.Surging })
	if tripped && !saysTripped && !alreadySaid {
		return faultf("a guard lets a rise through", "%v is offered %v after %v, and holds: %v",
			l, inUnits(d.offered), inUnits(d.before), d.holds)
	}
	return nil
}

// checkGuardLoosely faults only a trip that no timing or choice of the counted calls could explain.
func (c *checker) checkGuardLoosely(l *line) *Fault {
	if c.Err != nil || l.said.Banned || !l.said.Surging || c.held() {
		return nil
	}
	age := c.answered.Sub(l.guard.firstCall)
	tooEarly := age < riseUnit
	tooLittle := !c.hadOutage && l.guard.total <= millionths(l.rise)
	if tooEarly || tooLittle {
		return faultf(wronglyTripped, "%v has been offered %v in %v", l, inUnits(l.guard.total), age)
	}
	return nil
}
