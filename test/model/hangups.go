package model

import (
	"slices"
	"time"
)

// This file follows calls that end before their time: the client hangs up, or the replica
// that holds them is replaced.

// abandoned reports whether the client had left by the time of the answer, which it so never used.
func (x exchange) abandoned() bool { return x.HangsUp && x.answered.Sub(x.sent) >= x.HangsUpAfter }

// cutShort reports whether the call would have been held for longer, had it not been for a
// hang-up or a deploy. It then passes if it has its turn in a queue, and is otherwise denied.
func (x exchange) cutShort() bool { return x.held() && (x.abandoned() || x.released) }

// mayBeCutShort also allows for a client that had left before its call could be held at all.
func (c *checker) mayBeCutShort() bool {
	return c.cutShort() || (c.abandoned() && slices.ContainsFunc(c.all, (*line).mayHold))
}

// allowForUnusedTurn allows for a call that left before its turn in one leaky bucket. Its others
// are kept from draining as if it had stayed, but by no more than one full queue.
func (c *checker) allowForUnusedTurn(l *line, b *bucket, now time.Time) {
	if c.admitted && c.mayBeCutShort() && c.waitsElsewhere(l) {
		b.charge(l.terms, now, perhaps(min(l.burst, l.rate()*c.Timeout.Seconds())), nil)
	}
}

// undo counts an answer that was never used. No receipt will come back for it, so the
// replica must free its places and settle its meters at 0.
func (c *checker) undo(number int) {
	c.free(number)
	delete(c.callPlaces, number)
	r := c.receipts[number]
	delete(c.receipts, number)
	if !c.admitted {
		return
	}
	if r != nil && !slices.ContainsFunc(r.payments, func(p payment) bool { return p.unknown }) {
		settlement := exchange{replica: c.replica, sent: c.answered, answered: c.answered}
		settlement.Call = c.Call
		for _, meter := range []string{tokens, cash} {
			c.settleByReceipt(settleEvent{meter: meter}, settlement, r)
		}
		return
	}
	// The answer does not show what the call paid.
	for _, l := range c.lines {
		if l.meter != "" && l.charges() {
			c.mayRefund(l)
		}
	}
}

// mayRefund allows for a line's charge having been taken back, or not.
func (c *checker) mayRefund(l *line) {
	units := l.units(l.said.Weight)
	for _, b := range l.buckets {
		if c.inOutage(l.limit) {
			b.shares.refunded += units
			continue
		}
		c.apply(b, l.terms, change{replica: c.replica, at: c.answered, units: perhaps(units), refund: true})
	}
}
