package model

import (
	"slices"
	"time"
)

// crowd checks calls that ran side by side. Nothing says in which order they were served,
// so of their rates it checks only how much each bucket let out, and how that was spaced.
func (g *ledger) crowd(crowd []exchange) *Fault {
	// Guards and places count the calls as they were sent.
	var calls []*checker
	for _, x := range crowd {
		c, fault := g.beginCheck(x)
		if fault != nil {
			return fault
		}
		if fault := c.offerToGuards(); fault != nil {
			return fault
		}
		c.book()
		calls = append(calls, c)
	}
	if fault := checkPlacesOfCrowd(calls); fault != nil {
		return fault
	}
	// All else takes them as they were answered.
	slices.SortStableFunc(calls, func(a, b *checker) int { return a.answered.Compare(b.answered) })
	if fault := checkNewBans(calls); fault != nil {
		return fault
	}
	outflows := newOutflows(calls)
	for _, c := range calls {
		if fault := c.checkOutflows(outflows); fault != nil {
			return fault
		}
		// Every charge is counted as late as the crowd's end, since a bucket that was kept
		// from draining for one call regains nothing of another's charge.
		end := calls[len(calls)-1].answered
		if fault := c.countLoosely(end); fault != nil {
			return fault
		}
	}
	return nil
}

// An outflow is what one bucket has let out of a crowd.
type outflow struct {
	terms    terms
	mixed    bool // the calls bring different terms, so there is no one bound to check
	units    float64
	nextTurn time.Time // of a leaky bucket
}

// newOutflows returns an empty outflow for the first bucket of each line.
func newOutflows(calls []*checker) map[*bucket]*outflow {
	outflows := map[*bucket]*outflow{}
	for _, c := range calls {
		for _, l := range c.lines {
			b := l.buckets[0]
			if outflows[b] == nil {
				outflows[b] = &outflow{terms: l.terms}
			} else if outflows[b].terms != l.terms {
				outflows[b].mixed = true
			}
		}
	}
	return outflows
}

// checkOutflows adds an admitted call to the outflow of each exact limit that it had to fit.
func (c *checker) checkOutflows(outflows map[*bucket]*outflow) *Fault {
	if !c.admitted || c.ShadowMode || c.outage || c.cutShort() {
		return nil
	}
	for _, l := range c.lines {
		b := l.buckets[0]
		hadToFit := l.enforced() && !l.quota && l.charges()
		if !hadToFit || b.estimate != nil || outflows[b].mixed {
			continue
		}
		if fault := outflows[b].add(c, l); fault != nil {
			return fault
		}
	}
	return nil
}

// add counts a line that passed. A leaky bucket is held to its spacing, and any other to its total.
func (o *outflow) add(c *checker, l *line) *Fault {
	o.units += l.asks()
	if l.algorithm != leakyBucket {
		stretch := c.answered.Sub(c.sent)
		if o.units > mostAdmitted(l.terms, stretch)+slack {
			return faultf(overAdmitted, "%v admits %v in %v", l, o.units, stretch)
		}
		return nil
	}
	if l.asks() > 0 {
		// Two lines of one call come out together, even from one bucket.
		early := o.nextTurn.Sub(c.answered)
		if early > holdSlack && !c.sharesBucket(l, anyLine) {
			return faultf("A: a leaky bucket lets calls out in a bunch", "%v lets one out %v early", l, early)
		}
		o.nextTurn = c.answered.Add(l.timeToDrain(l.asks()))
	}
	return nil
}
