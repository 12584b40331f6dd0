package model

import (
	"cmp"
	"slices"
	"time"
)

// This file takes one call through its checks, in order.

// denialMemory is how long a replica may repeat a denial.
const denialMemory = 150 * time.Millisecond

// A checker is the ledger's work on one call: it checks the answer, and counts the charges.
type checker struct {
	*ledger
	exchange
	// applied has a line for each limit that applies, even if a ban answered for it.
	applied []*line
	// all has a line for each limit that answered.
	all []*line
	// lines are those of them whose buckets the call may have charged to a rate. That
	// leaves out limits on requests in flight, and every limit if bans alone answered.
	lines []*line
	// admitted is whether the limits let the call through, whatever shadow mode then answered.
	admitted bool
}

// process returns the number of the process that answered.
func (c *checker) process() int { return c.processes[c.replica] }

// call checks an answer and counts what it charged.
func (g *ledger) call(number int, x exchange) *Fault {
	c, fault := g.beginCheck(x)
	if fault != nil {
		return fault
	}
	c.keepReceipt(number, c.book())
	if x.abandoned() {
		defer c.undo(number)
	}
	// All four run, in this order, and the first fault is the one that is returned.
	fault = cmp.Or(c.offerToGuards(), c.checkPlaces(number), checkNewBans([]*checker{c}), c.checkIssued(number))
	if fault != nil {
		return fault
	}
	// In these cases the answer does not show what each bucket held or was charged.
	anyBanned := slices.ContainsFunc(c.all, func(l *line) bool { return l.said.Banned })
	if x.storeFailed() || anyBanned || c.orderIsOpen() || c.mayBeCutShort() {
		return c.countLoosely(c.answered)
	}
	if slices.ContainsFunc(c.lines, func(l *line) bool { return l.said.Remembered }) {
		return c.checkRemembered()
	}
	if fault := c.checkDelay(); fault != nil {
		return fault
	}
	return c.checkAndCount(number)
}

// beginCheck pairs a call's lines with its answer, and checks all that does not depend on what the buckets hold.
func (g *ledger) beginCheck(x exchange) (*checker, *Fault) {
	c := &checker{ledger: g, exchange: x, lines: g.linesOf(x.Call, false)}
	c.applied = slices.Clone(c.lines)
	check := c.checkAnswer
	if x.Err != nil {
		check = c.checkFailure
	}
	if fault := check(); fault != nil {
		return nil, fault
	}
	// A denial that is repeated from memory shows its replica no new level.
	g.doubtLevels(x, filter(c.lines, func(l *line) bool { return !l.said.Remembered || c.held() })...)
	slices.SortStableFunc(c.lines, func(a, b *line) int { return cmp.Compare(a.turn, b.turn) })
	// Up to here, lines has held them all.
	c.all = c.lines
	c.lines = filter(c.all, func(l *line) bool { return !l.countsPlaces() && !c.BansAlone })
	return c, nil
}

// checkFailure allows a call to fail only by on_store_error: error, and only if the store could have admitted it.
func (c *checker) checkFailure() *Fault {
	if !slices.ContainsFunc(c.lines, c.failsInOutage) {
		return faultf("a call fails", "no limit has reason to")
	}
	if c.isCertainlyDenied() {
		return faultf(needsNoStore, "it fails, and would be denied whatever its buckets hold")
	}
	return nil
}

// checkAnswer checks that the right limits answered, and that the answer follows from what they said.
func (c *checker) checkAnswer() *Fault {
	if fault := c.checkBansInForce(); fault != nil {
		return fault
	}
	if fault := pairChecks(c.lines, c.Checks); fault != nil {
		return fault
	}
	c.admitted = admits(c.lines)
	shouldDeny := !c.admitted && !c.ShadowMode
	if c.Denied && !shouldDeny {
		return faultf("D: no enforced limit denies the call", "it should pass")
	}
	if shouldDeny && !c.Denied {
		return faultf("A: a call passes a limit that denies it", "it should be denied")
	}
	mayBeHeld := !c.ShadowMode && slices.ContainsFunc(c.lines, (*line).mayHold)
	if c.answered.Sub(c.sent) > c.Timeout || (c.held() && !mayBeHeld) {
		return faultf("a call is held too long", "its timeout is %v", c.Timeout)
	}
	for _, l := range c.lines {
		// What a banned line says comes from the ban, and not from a weighing or a store.
		if !l.said.Banned {
			if fault := cmp.Or(checkZero(l), c.checkWeight(l), c.checkStore(l), c.checkCalendarWait(l), c.checkGrowth(l)); fault != nil {
				return fault
			}
		}
		if l.said.Surging && l.guard == nil {
			return faultf(wronglyTripped, "%v has no guard", l)
		}
	}
	return nil
}

// admits reports whether some lines let a call through. Any enforced limit that is exceeded
// denies it, except that groups in quota mode are alternatives: one with room is enough.
func admits(lines []*line) bool {
	// These are sets of groups.
	quotas := map[string]bool{}
	spent := map[string]bool{}
	for _, l := range lines {
		over := l.said.Exceeded && l.enforced()
		if !l.quota {
			if over {
				return false
			}
			continue
		}
		quotas[l.group] = true
		if over {
			spent[l.group] = true
		}
	}
	return len(quotas) == 0 || len(spent) < len(quotas)
}

// inSpentGroup reports whether a line's quota group holds a denial, and so is charged as if the call were denied.
func (c *checker) inSpentGroup(l *line) bool {
	return l.quota && slices.ContainsFunc(c.all, func(other *line) bool {
		return other.quota && other.group == l.group && other.said.Exceeded && other.enforced()
	})
}

// serves reports whether the call was admitted, and a line is in no group that it passed by.
func (c *checker) serves(l *line) bool { return c.admitted && !c.inSpentGroup(l) }

// sharesBucket reports whether another line of the call, for which also holds, has one of l's buckets.
func (c *checker) sharesBucket(l *line, also func(other *line) bool) bool {
	return slices.ContainsFunc(c.lines, func(other *line) bool {
		return other != l && also(other) && other.sharesBucketWith(l)
	})
}

func anyLine(*line) bool { return true }

// countsAlone reports whether a line's answer comes from one bucket, which no other line of the call has.
func (c *checker) countsAlone(l *line) bool {
	return len(l.buckets) == 1 && !l.besideLive && !l.displaced && !c.sharesBucket(l, anyLine)
}

// orderIsOpen reports whether the call uses one bucket twice, in an order that matters and
// that the documentation does not give.
func (c *checker) orderIsOpen() bool {
	mayHold := slices.ContainsFunc(c.all, (*line).mayHold)
	return slices.ContainsFunc(c.lines, func(l *line) bool {
		return c.sharesBucket(l, func(other *line) bool {
			return mayHold || len(l.buckets) > 1 || other.terms != l.terms || l.said.Surging
		})
	})
}

// checkRemembered holds a denial that was repeated from memory to its bound.
func (c *checker) checkRemembered() *Fault {
	for _, l := range c.lines {
		if !l.said.Remembered {
			continue
		}
		if l.said.At.Add(denialMemory).Before(c.sent) {
			return faultf("C: a denial is remembered too long", "%v was read %v before", l, c.sent.Sub(l.said.At))
		}
		// Within that time a denial may outlive a refund or a new amount. Otherwise it must still be right.
		eased := slices.ContainsFunc(l.buckets, func(b *bucket) bool { return !b.easedAt.Before(l.said.At) })
		if !l.said.Exceeded || eased || l.said.refused() || c.held() || c.outage || l.displaced {
			continue
		}
		if fault := c.checkDenial(l, c.used(l, c.replica, c.sent), c.sent); fault != nil {
			return fault
		}
	}
	// A remembered line did not reach its bucket, unless a held call did on an earlier try.
	c.lines = slices.DeleteFunc(c.lines, func(l *line) bool { return l.said.Remembered && !c.held() })
	return c.countLoosely(c.answered)
}

// checkAndCount checks each line against its buckets and counts its charge. It goes through
// the lines in order, since two may share a bucket. What an admitted call paid goes in its receipt.
func (c *checker) checkAndCount(number int) *Fault {
	var payments []payment
	tried := map[*bucket]float64{}
	for _, l := range c.lines {
		var paid payment
		var fault *Fault
		if c.inOutage(l.limit) {
			paid = c.paymentInOutage(l)
			fault = c.checkShare(l)
		} else {
			paid, fault = c.checkAndCountLine(l, tried)
			c.see(l)
		}
		if fault != nil {
			return fault
		}
		if l.meter != "" {
			paid.line = l
			payments = append(payments, paid)
		}
	}
	if r := c.receipts[number]; r != nil && c.admitted {
		r.payments = payments
	}
	return nil
}

// checkAndCountLine returns what a line paid.
//
// A call that is denied in the end was first tried as if it would pass, so a line may have
// seen charges of earlier lines that were then not made. tried keeps those, by bucket.
func (c *checker) checkAndCountLine(l *line, tried map[*bucket]float64) (payment, *Fault) {
	now := c.sent
	if c.held() {
		now = l.said.At // that of its last try
	}
	c.arrive(l, now)
	before := c.used(l, c.replica, now)
	before.most += tried[l.buckets[0]]
	if fault := c.checkVerdict(l, before, now); fault != nil {
		return payment{}, fault
	}
	if l.charges() && !l.said.Exceeded && !c.pays(l) {
		tried[l.buckets[0]] += l.asks()
	}
	paid := c.count(l, before, now)
	if !c.isLastOnItsBuckets(l) || c.waitsElsewhere(l) || c.chargesAhead(l, before) {
		return paid, nil // the remainder that it reports is not pinned down
	}
	return paid, c.checkRemaining(l, now)
}

// isLastOnItsBuckets reports whether a line has its buckets to itself, or is the last of an admitted call to use them.
func (c *checker) isLastOnItsBuckets(l *line) bool {
	index := slices.Index(c.lines, l)
	return !c.sharesBucket(l, func(other *line) bool { return !c.serves(l) || slices.Index(c.lines, other) > index })
}

// look checks what the admin API says is left, and whether it says that a bucket is banned.
func (g *ledger) look(x exchange) *Fault {
	if x.Err != nil {
		return faultf("a look fails", "%v", x.Err)
	}
	c := &checker{ledger: g, exchange: x, lines: g.linesOf(x.Call, true)}
	if fault := pairChecks(c.lines, x.Checks); fault != nil {
		return fault
	}
	g.doubtLevels(x, c.lines...)
	for _, l := range c.lines {
		for _, b := range l.buckets {
			if b.estimate != nil {
				b.estimate.fetch(c.process(), x.sent)
			}
		}
		maybe, surely := c.isBanned(l)
		if (surely && !l.said.Banned) || (!maybe && l.said.Banned) {
			return faultf("a look is wrong about a ban", "%v is banned until %v from now", l, l.banState().until.Sub(x.sent))
		}
		// A displaced twin's bucket may be a copy, which only a call allows for.
		if fault := c.checkRemaining(l, x.sent); fault != nil && !l.displaced {
			return fault
		}
	}
	return nil
}

// filter returns, in a new slice, the items to keep.
func filter[T any](items []T, keep func(T) bool) []T {
	var kept []T
	for _, item := range items {
		if keep(item) {
			kept = append(kept, item)
		}
	}
	return kept
}
