package model

import (
	"slices"
	"time"
)

// This file checks calls that wait: in a leaky bucket, or for a limit that delays.

// holdSlack allows for rounding in the length of a wait.
const holdSlack = time.Millisecond

func (l *line) mayHold() bool { return l.algorithm == leakyBucket || l.action == delay }

// queues reports whether the line takes a turn in a leaky bucket.
func (l *line) queues() bool { return l.algorithm == leakyBucket && l.charges() }

func (l *line) timeToDrain(units float64) time.Duration {
	const mostSeconds = 1e6 // units can be unbounded, and a Duration cannot
	return time.Duration(min(units/l.rate(), mostSeconds) * float64(time.Second))
}

// patience returns how much longer the call can be held.
func (c *checker) patience(now time.Time) time.Duration {
	// The product keeps this much of the timeout for a last try, and for the answer to travel.
	const (
		lastTry = 10 * time.Millisecond
		travel  = 50 * time.Millisecond
	)
	return c.Timeout - lastTry - travel - now.Sub(c.sent)
}

// waitsElsewhere reports whether a leaky bucket is one of several in the call.
func (c *checker) waitsElsewhere(l *line) bool {
	anotherQueues := slices.ContainsFunc(c.lines, func(other *line) bool { return other != l && other.queues() })
	return l.queues() && (len(l.buckets) > 1 || anotherQueues)
}

// queueIsTooLong reports whether a leaky bucket may deny a call although its queue has room.
func (c *checker) queueIsTooLong(l *line, used span, now time.Time) bool {
	if l.algorithm != leakyBucket {
		return false
	}
	missesDeadline := l.timeToDrain(used.most) > c.patience(now)-holdSlack
	// A call queues in only one of several leaky buckets, and needs the others to be clear.
	mayNotBeClear := c.waitsElsewhere(l) && used.most > 0
	return missesDeadline || mayNotBeClear
}

// checkTurn checks that a leaky bucket held a call until those before it had drained.
func (c *checker) checkTurn(l *line, used span, now time.Time) *Fault {
	// One that only flags or degrades holds no call that also has one that denies.
	givesWay := !l.enforced() && slices.ContainsFunc(c.lines, func(other *line) bool { return other.queues() && other.enforced() })
	mustHold := l.queues() && l.asks() > 0 && !l.shadow && !c.ShadowMode && !givesWay
	turn := now.Add(l.timeToDrain(used.least - slack))
	if mustHold && c.answered.Before(turn) {
		return faultf("A: a leaky bucket lets a call out early", "%v has %v queued, so by %v", l, used, turn.Sub(c.answered))
	}
	return nil
}

// wouldDelay reports whether the limit delays, but is in shadow mode and so holds no call.
func (c *checker) wouldDelay(l *line) bool { return l.action == delay && (l.shadow || c.ShadowMode) }

// chargesAhead reports whether a limit in shadow mode may have passed at once a call that it would have delayed.
func (c *checker) chargesAhead(l *line, used span) bool {
	mayNeedDelay := l.algorithm == leakyBucket || used.most+l.asks() > l.burst
	return c.wouldDelay(l) && !l.said.Exceeded && mayNeedDelay
}

// checkDelay faults the denial of a call that had only to wait. It must wait for every limit
// outside quota mode, and for any one alternative: none at all if one has room.
func (c *checker) checkDelay() *Fault {
	// A queue holds a call for reasons of its own, which leaves less time for a delay.
	if c.admitted || c.outage || slices.ContainsFunc(c.all, func(l *line) bool { return l.algorithm == leakyBucket }) {
		return nil
	}
	var required []*line
	alternatives := map[string][]*line{} // by group
	for _, l := range c.all {
		if l.quota {
			alternatives[l.group] = append(alternatives[l.group], l)
		} else {
			required = append(required, l)
		}
	}
	oneRecovers := len(alternatives) == 0
	for _, lines := range alternatives {
		oneRecovers = oneRecovers || c.allRecover(lines)
	}
	if oneRecovers && c.allRecover(required) {
		return faultf(wronglyDenied, "its limits would have had room after a delay of %v", c.longestDelay())
	}
	return nil
}

func (c *checker) longestDelay() time.Duration { return min(maxDelay, c.patience(c.sent)) - holdSlack }

// allRecover reports whether every line that stands in the call's way surely would not after a delay.
func (c *checker) allRecover(lines []*line) bool {
	return !slices.ContainsFunc(lines, func(l *line) bool { return l.enforced() && l.said.Exceeded && !c.recovers(l) })
}

// recovers reports whether a line that was exceeded delays, and surely has room by the end of its delay.
func (c *checker) recovers(l *line) bool {
	if l.action != delay || l.said.refused() || l.said.Banned {
		return false
	}
	// For these, the model does not know exactly when there will be room.
	if l.algorithm == estimated || l.isRemembered() || l.guard != nil || l.displaced {
		return false
	}
	// Another line of the call may take what the bucket regains.
	if slices.ContainsFunc(c.all, func(other *line) bool { return other != l && other.sharesBucketWith(l) }) {
		return false
	}
	wait := c.longestDelay()
	if l.countsPlaces() {
		if c.ShadowMode {
			return false // without waiting, nothing tells when a place will be free
		}
		wait -= placeRetry
	}
	used := c.used(l, c.replica, c.sent.Add(wait))
	return used.most+l.asks() <= l.burst
}
