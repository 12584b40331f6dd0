package model

import (
	"fmt"
	"maps"
	"slices"
)

// This file compares the bookings with the usage report.

// figures are by the names that the report's columns have, after whose they are.
type figures map[string]span

func (f figures) add(row Row, name string, amount span) {
	key := fmt.Sprintf("%s of %s (plan %q, group %q)", name, row.Consumer, row.Plan, row.Group)
	f[key] = span{least: f[key].least + amount.least, most: f[key].most + amount.most}
}

// addTo adds the booking's figures to a report's.
func (b *booking) addTo(f figures) {
	row := Row{Consumer: b.consumer, Plan: b.plan, Group: b.group}
	f.add(row, "allowed", exactly(b.allowed))
	f.add(row, "denied", exactly(b.denied))
	f.add(row, "refused_probes", exactly(b.refusedProbes))
	f.add(row, "requests", exactly(b.requests))
	for meter, each := range b.items {
		f.add(row, "units."+meter, each.estimate.times(each.estimates))
		f.add(row, "units."+meter, exactly(each.settled))
		f.add(row, "unsettled."+meter, exactly(each.unsettled))
		// Units are rounded only once they are summed, but each call's estimate is rounded by itself.
		rounded := span{least: each.estimate.least - halfMillionth, most: each.estimate.most + halfMillionth}
		f.add(row, "estimated."+meter, rounded.times(each.firstCharges))
	}
}

// halfMillionth is the most that rounding to six places changes.
const halfMillionth = 0.5/millionthsInUnit + 10*noise

// cycleEnds returns the dates on which the cycles of the calls so far end.
func (g *ledger) cycleEnds() []string {
	dates := map[string]bool{}
	for _, b := range g.bookings {
		dates[b.cycleEnds] = true
	}
	return slices.Sorted(maps.Keys(dates))
}

// checkReport checks the report of the cycles that end on a date, or of everything if that is "".
func (g *ledger) checkReport(cyclesEnding string, rows []Row) *Fault {
	want := figures{}
	for _, b := range g.bookings {
		if cyclesEnding == "" || b.cycleEnds == cyclesEnding {
			b.addTo(want)
		}
	}
	got := figures{}
	for _, row := range rows {
		for name, amount := range row.Figures {
			got.add(row, name, exactly(amount))
			want.add(row, name, exactly(0))
		}
	}
	for _, key := range slices.Sorted(maps.Keys(want)) {
		billed := got[key].least
		served := want[key]
		if billed < served.least-halfMillionth || billed > served.most+halfMillionth {
			return faultf("E: a bill is not what was served", "%s is %.6f, and should be %.7f to %.7f",
				key, billed, served.least, served.most)
		}
	}
	return nil
}

// report counts a charge to the rule with reports. It always lands, and is not a call.
func (g *ledger) report(x exchange) *Fault {
	if x.Err != nil || x.Denied || x.held() || x.Receipt != "" {
		return faultf("E: a reported amount is refused", "it should pass at once, with no receipt")
	}
	c := &checker{ledger: g, exchange: x, applied: g.linesOf(x.Call, false)}
	c.book()
	for _, l := range c.applied {
		g.correct(l, x, l.units(g.rules.weigh(l.meter, x.Call)), nil)
	}
	return nil
}
