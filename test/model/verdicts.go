package model

import (
	"cmp"
	"slices"
	"time"
)

// This file checks what one limit said against what its buckets hold. The product has the
// benefit of the doubt: an admission is held to the least usage, and a denial to the most.

// checkVerdict checks that a line was exceeded if the call did not fit, and only then.
// used is the usage before the line's own charge.
func (c *checker) checkVerdict(l *line, used span, now time.Time) *Fault {
	switch {
	case l.refund && l.said.Exceeded:
		return faultf(wronglyDenied, "%v denies a refund", l)
	case l.refund || l.said.refused():
		return nil // the usage has no say in these
	case l.said.Exceeded:
		return c.checkDenial(l, used, now)
	case !c.serves(l):
		return nil // another limit denied the call, so this one has admitted nothing
	}
	if c.chargesAhead(l, used) {
		// The call has only to fit by the end of the longest delay.
		used = c.used(l, c.replica, now.Add(maxDelay))
	}
	if used.least+l.asks() > l.burst+slack {
		return faultf(overAdmitted, "%v holds %v, has %v used, and admits %v", l, l.burst, used, l.asks())
	}
	return cmp.Or(c.checkTurn(l, used, now), c.checkOvershoot(l, now))
}

// checkDenial checks that a line which was exceeded had some reason to be.
func (c *checker) checkDenial(l *line, used span, now time.Time) *Fault {
	mayNotFit := used.most+l.asks() > l.burst+noise
	// A replica may spend only part of an estimated bucket's room before it hears from its peers.
	mayAwaitPeers := slices.ContainsFunc(l.buckets, func(b *bucket) bool {
		return b.estimate != nil && (c.outage || b.estimate.isBusy(now) || c.sharesBucket(l, anyLine))
	})
	if mayNotFit || l.said.Surging || mayAwaitPeers || c.queueIsTooLong(l, used, now) {
		return nil
	}
	return faultf(wronglyDenied, "%v holds %v, has %v used, and denies %v", l, l.burst, used, l.asks())
}

// checkRemaining checks the remainder that a line reports, once its charge is counted. This
// is also how a wrong settlement, refund or reload comes to light, at the next call or look.
func (c *checker) checkRemaining(l *line, now time.Time) *Fault {
	used := c.used(l, c.replica, now)
	if len(l.buckets) > 1 && l.said.Exceeded {
		used.least = 0 // the remainder may be that of either bucket
	}
	left := exactly(l.burst).less(used)
	switch {
	case l.said.Remaining > left.most+slack:
		return faultf("usage is lost", "%v has %v left, and should have %v", l, l.said.Remaining, left)
	case l.said.Remaining < left.least-slack:
		return faultf("D: usage is too high", "%v has %v left, and should have %v", l, l.said.Remaining, left)
	}
	return nil
}
