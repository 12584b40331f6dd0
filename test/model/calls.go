package model

import (
	"cmp"
	"slices"
	"time"
)

// The kinds of fault that several checks find.
const (
	overAdmitted  = "A: a limit admits too much"
	wronglyDenied = "a limit denies a call that fits"
)

// denialMemory is how long a replica may repeat a denial.
const denialMemory = 150 * time.Millisecond

// A hearing is the ledger's work on one call.
type hearing struct {
	*ledger
	exchange
	// all are the limits that answered, and lines those of them that count a rate.
	all, lines []*line
	admitted   bool
}

// call checks an answer and books what it charged.
func (g *ledger) call(number int, x exchange) *Fault {
	h, fault := g.hear(x)
	if fault == nil {
		fault = cmp.Or(h.offer(), h.checkLastTry(), h.checkPlaces(number), checkNewBans([]*hearing{h}))
	}
	switch {
	case fault != nil:
		return fault
	case x.Err != nil || h.tangled() || slices.ContainsFunc(h.all, func(l *line) bool { return l.said.Banned }):
		return h.bookLoosely(h.answered)
	case slices.ContainsFunc(h.lines, func(l *line) bool { return l.said.Remembered }):
		return h.checkRemembered()
	}
	if fault := h.checkDelay(); fault != nil {
		return fault
	}
	return h.checkAndBook(number)
}

// hear checks all that does not depend on what the buckets hold.
func (g *ledger) hear(x exchange) (*hearing, *Fault) {
	h := &hearing{ledger: g, exchange: x, lines: g.linesOf(x.Call, false)}
	defer h.setRatesApart()
	if x.Err != nil {
		if !slices.ContainsFunc(h.lines, func(l *line) bool { return g.inOutage(l.limit) && l.onStoreError == "error" }) {
			return nil, faultf("a call fails", "no limit has reason to")
		}
		return h, nil
	}
	if fault := h.checkStandingBans(); fault != nil {
		return nil, fault
	}
	if fault := pair(h.lines, x.Checks); fault != nil {
		return nil, fault
	}
	h.admitted = admits(h.lines)
	if x.Denied != (!h.admitted && !g.ShadowMode) {
		return nil, faultf("the answer is not what its limits said", "they admit the call: %v", h.admitted)
	}
	if x.answered.Sub(x.sent) > x.Timeout || x.held() && (g.ShadowMode || !slices.ContainsFunc(h.lines, (*line).mayHold)) {
		return nil, faultf("a call is held too long", "its timeout is %v", x.Timeout)
	}
	for _, l := range h.lines {
		if fault := cmp.Or(h.checkWeight(l), h.checkStore(l)); fault != nil && !l.said.Banned {
			return nil, fault
		}
		if l.said.Surging && l.guard == nil {
			return nil, faultf(wronglyTripped, "%v has no guard", l)
		}
	}
	return h, nil
}

// setRatesApart leaves in lines only what the call may have charged to a rate.
func (h *hearing) setRatesApart() {
	h.all = h.lines
	h.lines = slices.DeleteFunc(slices.Clone(h.all), func(l *line) bool { return l.countsPlaces() || h.BansAlone })
}

// admits is all or nothing, except that quota descriptors are alternatives.
func admits(lines []*line) bool {
	quotas, spent := map[int]bool{}, map[int]bool{}
	for _, l := range lines {
		over := l.said.Exceeded && l.enforced()
		switch {
		case l.quota && over:
			quotas[l.descriptor], spent[l.descriptor] = true, true
		case l.quota:
			quotas[l.descriptor] = true
		case over:
			return false
		}
	}
	return len(quotas) == 0 || len(spent) < len(quotas)
}

func (l *line) mayHold() bool { return l.algorithm == leakyBucket || l.action == delay }

func (l *line) charges() bool { return l.hits > 0 && !l.refund && !l.said.TooHeavy }

// isEmpty reports whether a line is a charge or refund of nothing.
func (l *line) isEmpty() bool { return (l.refund || l.hits > 0) && l.units(l.said.Weight) == 0 }

func (l *line) unpaid() bool { return l.said.Exceeded && (!l.always || l.said.TooHeavy) }

// units returns the price of a line's hits at some weight. Prices saturate.
func (l *line) units(weight float64) float64 {
	return min(float64(l.hits)*l.cost*weight, windowOverdraft*l.burst)
}

// asks returns what must fit for the line to pass.
func (l *line) asks() float64 {
	if l.hits > 0 {
		return l.units(l.said.Weight)
	}
	return min(1, l.burst, cmp.Or(l.cost*l.said.Weight, 1))
}

func (h *hearing) pays(l *line) bool {
	return l.charges() && (l.always || h.admitted && !l.said.Exceeded)
}

// sharesBucket reports whether another line of the call, for which also holds, has one of l's buckets.
func (h *hearing) sharesBucket(l *line, also func(other *line) bool) bool {
	return slices.ContainsFunc(h.lines, func(other *line) bool {
		return other != l && also(other) && other.sharesBucketWith(l)
	})
}

func (l *line) sharesBucketWith(other *line) bool {
	return slices.ContainsFunc(l.buckets, func(b *bucket) bool { return slices.Contains(other.buckets, b) })
}

func anyLine(*line) bool { return true }

// tangled reports whether the call uses one bucket twice, in an order that the
// manual leaves open.
func (h *hearing) tangled() bool {
	mayHold := slices.ContainsFunc(h.all, (*line).mayHold)
	return slices.ContainsFunc(h.lines, func(l *line) bool {
		return h.sharesBucket(l, func(other *line) bool {
			return mayHold || len(l.buckets) > 1 || other.terms != l.terms || l.said.Surging
		})
	})
}

// bookLoosely allows for anything that the call may have charged by some time.
func (h *hearing) bookLoosely(by time.Time) *Fault {
	for _, l := range h.lines {
		if h.inOutage(l.limit) {
			if fault := h.bookShare(l); fault != nil {
				return fault
			}
			continue
		}
		units := perhaps(l.units(l.said.Weight))
		if h.Err != nil {
			units = perhaps(l.units(h.weightOf(l).most))
		}
		l.allowForCopy(by)
		for _, b := range l.buckets {
			h.touch(l, b, h.sent, false)
			h.mayUndo(b, units.most)
			h.change(b, l.terms, h.replica, by, units, l.refund, nil)
		}
	}
	return nil
}

// touch notes a use of a bucket, which is sure or else only possible.
func (h *hearing) touch(l *line, b *bucket, now time.Time, sure bool) {
	if b.knowledge != nil {
		b.knowledge.touch(h.processes[h.replica], now, sure && !h.outage && !l.isEmpty())
	}
	if !sure {
		b.charge(l.terms, now, span{}, nil)
	}
	b.touch(l.terms, now)
}

// checkRemembered holds a denial that was repeated from memory to its bound.
func (h *hearing) checkRemembered() *Fault {
	for _, l := range h.lines {
		if !l.said.Remembered {
			continue
		}
		if l.said.At.Add(denialMemory).Before(h.sent) {
			return faultf("C: a denial is remembered too long", "%v was read %v before", l, h.sent.Sub(l.said.At))
		}
		eased := slices.ContainsFunc(l.buckets, func(b *bucket) bool { return !b.easedAt.Before(l.said.At) })
		if l.said.Exceeded && !eased && !l.said.TooHeavy && !h.held() && !h.outage && !l.displaced {
			if fault := h.checkDenial(l, h.used(l, h.replica, h.sent), h.sent); fault != nil {
				return fault
			}
		}
	}
	h.lines = slices.DeleteFunc(h.lines, func(l *line) bool { return l.said.Remembered && !h.held() })
	return h.bookLoosely(h.answered)
}

// checkAndBook goes through the lines in order, since two may share a bucket.
func (h *hearing) checkAndBook(number int) *Fault {
	r := &receipt{exchange: h.exchange, settledAt: map[string]time.Time{}}
	// A call that is denied in the end was first tried as if it would pass.
	tried := map[*bucket]float64{}
	for i, l := range h.lines {
		if h.inOutage(l.limit) {
			if fault := h.checkShare(l); fault != nil {
				return fault
			}
			r.add(l, h.paymentInOutage(l))
			continue
		}
		now := h.sent
		if h.held() {
			now = l.said.At
		}
		h.begin(l, now)
		before := h.used(l, h.replica, now)
		before.most += tried[l.buckets[0]]
		if fault := h.checkVerdict(l, before, now); fault != nil {
			return fault
		}
		if l.charges() && !l.said.Exceeded && !h.pays(l) {
			tried[l.buckets[0]] += l.asks()
		}
		r.add(l, h.book(l, before, now))
		isLast := !h.sharesBucket(l, func(other *line) bool { return !h.admitted || slices.Index(h.lines, other) > i })
		if isLast && !h.waitsElsewhere(l) && !h.chargesAhead(l, before) {
			if fault := h.checkRemaining(l, now); fault != nil {
				return fault
			}
		}
	}
	if h.admitted && number > 0 {
		h.receipts[number] = r
		return r.checkIssued()
	}
	return nil
}

// begin notes that the call has come to a line's buckets.
func (h *hearing) begin(l *line, now time.Time) {
	l.allowForCopy(now)
	for _, b := range l.buckets {
		if b.knowledge != nil && !l.said.TooHeavy && !l.refund && !h.outage {
			b.knowledge.ask(h.processes[h.replica], h.sent, l.asks()/l.amount)
		}
		if !l.said.TooHeavy || l.refund {
			h.touch(l, b, h.sent, true)
			b.touch(l.terms, now)
		}
	}
}

// allowForCopy lets a displaced twin's new buckets begin as a copy of the strictest's.
func (l *line) allowForCopy(now time.Time) {
	if l.displaced && len(l.buckets) > 0 && (l.lacking > 0 || l.buckets[0].used(l.terms, now).least < slack) {
		l.buckets[0].charge(l.terms, now, perhaps(unbounded), nil)
	}
}

func (h *hearing) checkVerdict(l *line, used span, now time.Time) *Fault {
	switch {
	case l.refund && l.said.Exceeded:
		return faultf(wronglyDenied, "%v denies a refund", l)
	case l.refund || l.said.TooHeavy:
		return nil
	case l.said.Exceeded:
		return h.checkDenial(l, used, now)
	case !h.admitted:
		return nil
	case h.chargesAhead(l, used):
		used = h.used(l, h.replica, now.Add(maxDelay))
	}
	if used.least+l.asks() > l.burst+slack {
		return faultf(overAdmitted, "%v holds %v, has %v used, and admits %v", l, l.burst, used, l.asks())
	}
	return cmp.Or(h.checkTurn(l, used, now), h.checkOvershoot(l, now))
}

func (h *hearing) checkDenial(l *line, used span, now time.Time) *Fault {
	mayWaitForNews := slices.ContainsFunc(l.buckets, func(b *bucket) bool {
		return b.knowledge != nil && (h.outage || b.knowledge.busy(now) || h.sharesBucket(l, anyLine))
	})
	if l.said.Surging || used.most+l.asks() > l.burst+noise || mayWaitForNews || h.queueIsTooLong(l, used, now) {
		return nil
	}
	return faultf(wronglyDenied, "%v holds %v, has %v used, and denies %v", l, l.burst, used, l.asks())
}

func (h *hearing) checkRemaining(l *line, now time.Time) *Fault {
	used := h.used(l, h.replica, now)
	if len(l.buckets) > 1 && l.said.Exceeded {
		used.least = 0 // either bucket may speak for it
	}
	switch left := (span{max(l.burst-used.most, 0), max(l.burst-used.least, 0)}); {
	case l.said.Remaining > left.most+slack:
		return faultf("usage is lost", "%v has %v left, and should have %v", l, l.said.Remaining, left)
	case l.said.Remaining < left.least-slack:
		return faultf("usage is too high", "%v has %v left, and should have %v", l, l.said.Remaining, left)
	}
	return nil
}

// book returns what the line paid.
func (h *hearing) book(l *line, before span, now time.Time) payment {
	// A guard hides whether the bucket itself had room, and so whether it is owed anything.
	p := payment{at: now, unpaid: l.unpaid(), unknown: l.said.Surging && l.unpaid()}
	units := l.units(l.said.Weight)
	switch {
	case l.refund:
		for _, b := range l.buckets {
			h.change(b, l.terms, h.replica, now, exactly(units), true, nil)
		}
	case h.pays(l) && h.chargesAhead(l, before), h.admitted && l.charges() && p.unpaid && (len(l.buckets) > 1 || l.said.Surging):
		// In the second case, it fitted perhaps one of its two buckets, or all but its guard.
		for _, b := range l.buckets {
			h.change(b, l.terms, h.replica, now, perhaps(units), false, nil)
		}
		p.unknown = true
	case h.pays(l):
		p.units = units
		for _, b := range l.buckets {
			h.change(b, l.terms, h.replica, now, exactly(units), false, nil)
		}
	case l.charges() && h.spansStores():
		for _, b := range l.buckets {
			h.mayUndo(b, units)
			h.change(b, l.terms, h.replica, now, span{}, false, nil)
		}
	}
	for _, b := range l.buckets {
		p.usedAfterIn = append(p.usedAfterIn, b.used(l.terms, now))
		if h.pays(l) && h.waitsElsewhere(l) && h.answered.After(now) {
			// It may be kept shut until the call passes.
			b.charge(l.terms, now, perhaps(h.answered.Sub(now).Seconds()*l.rate()), nil)
			b.charge(l.terms, h.answered, span{}, nil)
		}
	}
	return p
}

// mayUndo allows for peers hearing of a charge that a denial in another store took back.
func (h *hearing) mayUndo(b *bucket, units float64) {
	if b.knowledge != nil && !h.admitted {
		b.knowledge.change(h.processes[h.replica], h.answered, perhaps(units), true, &payment{}, h.outage)
	}
}

func (h *hearing) spansStores() bool {
	return slices.ContainsFunc(h.lines, func(l *line) bool { return l.algorithm == estimated })
}

// look checks what the admin API says is left.
func (g *ledger) look(x exchange) *Fault {
	if x.Err != nil {
		return faultf("a look fails", "%v", x.Err)
	}
	h := &hearing{ledger: g, exchange: x, lines: g.linesOf(x.Call, true)}
	if fault := pair(h.lines, x.Checks); fault != nil {
		return fault
	}
	for _, l := range h.lines {
		for _, b := range l.buckets {
			if b.knowledge != nil {
				b.knowledge.fetch(g.processes[x.replica], x.sent)
			}
		}
		if perhaps, surely := h.isBanned(l); surely && !l.said.Banned || !perhaps && l.said.Banned {
			return faultf("a look is wrong about a ban", "%v is banned until %v from now", l, l.sheet().until.Sub(x.sent))
		}
		if fault := h.checkRemaining(l, x.sent); fault != nil && !l.displaced {
			return fault
		}
	}
	return nil
}
