package model

import (
	"slices"
	"time"
)

// This file checks "Billing cycles" in docs/plans.md.

// cycleAround returns the cycle that has some time in it, in that time's zone.
func cycleAround(at time.Time, cycleDay int) (start, end time.Time) {
	startIn := func(months time.Month) time.Time {
		// Day 0 of a month is the last day of the one before.
		last := time.Date(at.Year(), at.Month()+months+1, 0, 0, 0, 0, 0, at.Location())
		return time.Date(last.Year(), last.Month(), min(cycleDay, last.Day()), 0, 0, 0, 0, at.Location())
	}
	if at.Before(startIn(0)) {
		return startIn(-1), startIn(0)
	}
	return startIn(0), startIn(1)
}

// cycles is the tally of a plan's calendar month. A month's end is fixed by its first charge, and
// some charges may not have happened. So it keeps each month that the store may be holding.
type cycles struct {
	possible  []cycle
	emptiedAt time.Time // when a refund or a wipe may last have left nothing
}

// A cycle is a stored month and its usage. It is zero if nothing is stored.
type cycle struct {
	since, end time.Time
	span
}

func newCycles(now time.Time) *cycles { return &cycles{possible: []cycle{{}}, emptiedAt: now} }

// at returns the month that a call finds. One that has begun runs to its end. The next starts with
// that one's usage, but with no more than the share of a quota for the days that the two have in common.
func (c cycle) at(t terms, now time.Time) cycle {
	if now.Before(c.end) {
		return c
	}
	start, end := cycleAround(now.In(zone), t.cycleDay)
	if !c.end.After(start) {
		return cycle{since: start, end: end}
	}
	share := t.amount * float64(c.end.Sub(start)) / float64(end.Sub(start))
	return cycle{since: c.end, end: end, span: span{least: min(c.least, share), most: min(c.most, share)}}
}

func (c *cycles) used(t terms, now time.Time) span {
	used := c.possible[0].at(t, now).span
	for _, each := range c.possible {
		each = each.at(t, now)
		used = used.including(each.least).including(each.most)
	}
	return used
}

// change applies a change to each month that a call may find. stores says whether the month is then
// perhaps stored, and whether it surely is.
func (c *cycles) change(t terms, now time.Time, apply func(*cycle), stores func(found cycle) (maybe, surely bool)) {
	var next []cycle
	keep := func(each cycle) {
		i := slices.IndexFunc(next, func(other cycle) bool { return other.end.Equal(each.end) && other.since.Equal(each.since) })
		if i < 0 {
			next = append(next, each)
			return
		}
		next[i].span = next[i].including(each.least).including(each.most)
	}
	for _, stored := range c.possible {
		found := stored.at(t, now)
		isStored := now.Before(stored.end)
		maybe, surely := stores(found)
		apply(&found)
		if isStored || maybe {
			keep(found)
		}
		if !isStored && !surely {
			keep(stored)
		}
	}
	c.possible = next
}

// storesCarry is for a use that charges nothing. It may store a month that starts with some usage.
func storesCarry(found cycle) (maybe, surely bool) { return found.most > 0, false }

func (c *cycles) touch(t terms, now time.Time) { c.change(t, now, func(*cycle) {}, storesCarry) }

// charge needs no earlier payment, since a settlement's extra joins the present month either way.
func (c *cycles) charge(t terms, now time.Time, units span, _ *payment) {
	add := func(each *cycle) {
		each.least = max(each.least, min(each.least+units.least, windowOverdraft*t.amount))
		each.most += units.most
	}
	c.change(t, now, add, func(cycle) (maybe, surely bool) { return true, units.least > 0 })
}

func (c *cycles) refund(t terms, now time.Time, units span, earlier *payment) {
	if earlier != nil && !c.emptiedAt.Before(earlier.at) {
		units.least = 0 // the month may no longer know the charge for its own
	}
	takeOff := func(each *cycle) {
		if earlier == nil || !earlier.at.Before(each.since) {
			each.span = each.less(units)
		}
	}
	c.change(t, now, takeOff, storesCarry)
	if c.used(t, now).least < slack {
		c.emptiedAt = now
	}
}

// checkCycleWait checks that a spent month says to wait until its end, or until the next
// cycle's if what it carries over leaves no room there.
func (c *checker) checkCycleWait(l *line, tally *cycles) *Fault {
	told := l.said.At.Add(l.said.Wait)
	// A limit with charge: always is read only at a held call's first try.
	margin := holdSlack + c.answered.Sub(c.sent)
	isAt := func(end time.Time) bool { return told.Sub(end).Abs() <= margin }
	for _, stored := range tally.possible {
		found := stored.at(l.terms, l.said.At)
		found.most = unbounded // the call itself may have added to it
		next := found.at(l.terms, found.end)
		if isAt(found.end) || (isAt(next.end) && next.most+l.asks() > l.burst) {
			return nil
		}
	}
	return faultf(wrongWindowEnd, "%v says to wait until %v, and may hold %v", l, told.In(zone), tally.possible)
}
