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
	if r == nil {
		return
	}
	settlement := exchange{replica: c.replica, sent: c.answered, answered: c.answered}
	for _, meter := range []string{tokens, cash, usd} {
		c.correctBuckets(r, outcome{meter: meter, replaces: 1}, settlement)
	}
}
