package model

import (
	"slices"
	"time"
)

// This file checks that what needs no store is denied in an outage, under every on_store_error.

const needsNoStore = "C: what needs no store is not denied"

// checkZero checks that a line refuses the call if its amount is 0, and says so only then.
func checkZero(l *line) *Fault {
	isZero := l.amount == 0 && !l.refund
	if isZero && !l.said.Exceeded {
		return faultf(needsNoStore, "%v has an amount of 0", l)
	}
	if l.said.Zero && l.amount != 0 {
		return faultf(wronglyDenied, "%v is taken for an amount of 0", l)
	}
	return nil
}

// neverFits reports whether even a full bucket may have denied a line, and whether it surely would.
func (l *line) neverFits() (maybe, surely bool) {
	switch {
	case l.refund:
		return false, false
	case l.said.refused():
		return true, true
	}
	return l.asks() > l.burst+noise, l.asks() > l.burst+slack
}

// checkRefusal checks that a line is exceeded if it could never fit.
func checkRefusal(l *line) *Fault {
	if _, surely := l.neverFits(); surely && !l.said.Exceeded {
		return faultf(needsNoStore, "%v holds %v, and passes %v", l, l.burst, l.asks())
	}
	return nil
}

// failsInOutage reports whether the line fails its call, unless that is certain to be denied.
func (c *checker) failsInOutage(l *line) bool {
	return c.inOutage(l.limit) && l.onStoreError == "error"
}

// deniedUnread reports whether the call was denied where it would have failed, with no bucket read.
func (x exchange) deniedUnread() bool {
	wasRead := func(said Check) bool { return !said.Fallback || !said.At.Equal(time.UnixMicro(0)) }
	return len(x.Checks) > 0 && !slices.ContainsFunc(x.Checks, wasRead)
}

// storeFailed reports whether the answer says nothing of any bucket, because of on_store_error: error.
func (x exchange) storeFailed() bool { return x.Err != nil || x.deniedUnread() }

// checkDeniedUnread checks one line of such a call. Only what could never fit is exceeded.
func (c *checker) checkDeniedUnread(l *line) *Fault {
	if c.admitted || !slices.ContainsFunc(c.lines, c.failsInOutage) {
		return faultf("C: the wrong store answers", "no bucket was read")
	}
	if maybe, _ := l.neverFits(); l.said.Exceeded && !maybe {
		return faultf(wronglyDenied, "%v denies %v without reading its bucket", l, l.asks())
	}
	return checkRefusal(l)
}

// isCertainlyDenied reports whether a call that has failed would have been denied whatever its buckets hold.
func (c *checker) isCertainlyDenied() bool {
	var lines []*line
	for _, l := range c.lines {
		// A failed call has not said what it weighed, so it is taken to be as light as it can be.
		lightest := *l
		lightest.said.Weight = c.cappedWeight(l.meter).least
		_, isTooLarge := lightest.neverFits()
		isTooHeavy := l.maxWeight > 0 && float64(max(l.hits, 1))*c.judgedWeight(l).least > l.maxWeight+slack
		_, isBanned := c.isBanned(l)
		lightest.said.Exceeded = !l.refund && (l.amount == 0 || isTooLarge || isTooHeavy || isBanned)
		lines = append(lines, &lightest)
	}
	return !admits(lines)
}
