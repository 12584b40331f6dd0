package model

import (
	"math"
	"slices"
	"time"
)

// This file checks docs/acceleration.md, but for max_acceleration as a plain number.

// riseUnit is the unit of every max_acceleration. It is short because a scenario spans
// only about half a minute.
const riseUnit = time.Second

// A guard follows what a bucket is offered in each riseUnit, admitted or not. It trips when
// one unit's offer is more than the limit's rise above that of the unit before. Offers are in
// millionths, so that their sums are exact.
type guard struct {
	unitBegan   time.Time
	forgottenAt time.Time // when it starts afresh, if nothing more is offered
	offered     float64   // in this unit
	// before is the last unit's offer or, while it holds, that of the unit before the rise.
	before float64
	// compares is set once its first unit is over. Until then there is nothing to compare with.
	compares bool
	// holds is set while it stays tripped by the rise of an earlier unit.
	holds bool

	// These two are never forgotten. They bound a guard that replicas send their counts to later.
	firstCall time.Time
	total     float64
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
		return guard{unitBegan: now, firstCall: d.firstCall, total: d.total}
	}
	limitInUnit := millionths(l.rate() * riseUnit.Seconds())
	for now.Sub(d.unitBegan) >= riseUnit {
		// It stays tripped while the offer is above its old level, and at least the limit's own rate.
		d.holds = d.isTripped(l) && d.offered > d.before && d.offered >= limitInUnit
		if !d.holds {
			d.before = d.offered
		}
		d.offered = 0
		d.compares = true
		d.unitBegan = d.unitBegan.Add(riseUnit)
	}
	return d
}

// isDeferred reports whether a replica answers by what it last heard of the guard.
func (g *ledger) isDeferred(l *line) bool { return g.Redis && l.algorithm == estimated }

// offerToGuards counts a call's first try, and checks the lines that had no other.
func (c *checker) offerToGuards() *Fault {
	for _, l := range c.all {
		if l.guard == nil || c.BansAlone || c.inOutage(l.limit) {
			continue
		}
		if l.guard.firstCall.IsZero() {
			l.guard.firstCall = c.sent
		}
		d := l.guard.at(l, c.sent)
		// A probe reads the guard, and leaves it as it was.
		if l.hits > 0 {
			units := millionths(float64(l.hits) * l.cost * l.said.Weight)
			if c.Err != nil {
				// A failed call has not said what it weighed. Calls fail only in an outage,
				// so this is the guard of an estimated limit.
				units = unbounded
			}
			d.offered += units
			d.total += units
			d.forgottenAt = d.unitBegan.Add(3*riseUnit + l.period)
			*l.guard = d
		}
		if c.Err != nil || c.triedAgain(l) {
			continue
		}
		if fault := c.checkGuard(l, d); fault != nil {
			return fault
		}
	}
	return nil
}

// triedAgain reports whether what a line said may be from a later try than the call's first.
func (c *checker) triedAgain(l *line) bool {
	readLater := c.held() && l.said.At.After(c.sent)
	mayLookAhead := c.ShadowMode && slices.ContainsFunc(c.all, (*line).mayHold)
	return readLater || mayLookAhead
}

// checkLastTry checks the guards of a call that was held. It must come after every call that
// was sent with it has been offered, since its last try saw them all.
func (c *checker) checkLastTry() *Fault {
	if c.Err != nil || c.ShadowMode {
		return nil
	}
	for _, l := range c.all {
		if l.guard == nil || c.inOutage(l.limit) || !c.triedAgain(l) {
			continue
		}
		if fault := c.checkGuard(l, l.guard.at(l, l.said.At)); fault != nil {
			return fault
		}
	}
	return nil
}

// checkGuard checks that a line says it is surging if its guard has tripped, and only then.
func (c *checker) checkGuard(l *line, d guard) *Fault {
	if l.said.Banned || l.said.Remembered {
		return nil // the answer is not from the guard as it is now
	}
	if c.isDeferred(l) {
		return c.checkDeferredGuard(l, d)
	}
	tripped := d.isTripped(l)
	if l.said.Surging && !tripped {
		return faultf(wronglyTripped, "%v is offered %v after %v", l, inUnits(d.offered), inUnits(d.before))
	}
	// A line with two buckets may give the other bucket's reason for being exceeded.
	saysTripped := l.said.Exceeded && (l.said.Surging || len(l.buckets) != 1)
	if tripped && !saysTripped {
		return faultf("a guard lets a rise through", "%v is offered %v after %v, and holds: %v",
			l, inUnits(d.offered), inUnits(d.before), d.holds)
	}
	return nil
}

// checkDeferredGuard faults only a trip that no timing of the replicas' counts could explain.
func (c *checker) checkDeferredGuard(l *line, d guard) *Fault {
	age := c.answered.Sub(d.firstCall)
	tooEarly := age < riseUnit
	tooLittle := !c.hadOutage && d.total <= millionths(l.rise)
	if l.said.Surging && (tooEarly || tooLittle) {
		return faultf(wronglyTripped, "%v has been offered %v in %v", l, inUnits(d.total), age)
	}
	return nil
}
