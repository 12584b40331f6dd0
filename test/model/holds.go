package model

import (
	"cmp"
	"slices"
	"time"
)

// This file checks calls that wait: in a leaky bucket, or for a limit that delays.

// patience returns how much longer the call can be held. A last try and the answer need time.
func (h *hearing) patience(now time.Time) time.Duration {
	const lastTry, travel = 10 * time.Millisecond, 50 * time.Millisecond
	return h.Timeout - lastTry - travel - now.Sub(h.sent)
}

func (l *line) timeToDrain(units float64) time.Duration {
	return time.Duration(min(units/l.rate(), 1e6) * float64(time.Second))
}

func (l *line) queues() bool { return l.algorithm == leakyBucket && l.charges() }

// waitsElsewhere reports whether a leaky bucket is one of several in the call.
func (h *hearing) waitsElsewhere(l *line) bool {
	return l.queues() && (len(l.buckets) > 1 || slices.ContainsFunc(h.lines, func(other *line) bool { return other != l && other.queues() }))
}

func (h *hearing) queueIsTooLong(l *line, used span, now time.Time) bool {
	return l.algorithm == leakyBucket &&
		(l.timeToDrain(used.most) > h.patience(now)-time.Millisecond || h.waitsElsewhere(l) && used.most > 0)
}

func (h *hearing) checkTurn(l *line, used span, now time.Time) *Fault {
	turn := now.Add(l.timeToDrain(used.least - slack))
	givesWay := !l.enforced() && slices.ContainsFunc(h.lines, func(other *line) bool { return other.queues() && other.enforced() })
	if l.queues() && l.asks() > 0 && !l.shadow && !h.ShadowMode && !givesWay && h.answered.Before(turn) {
		return faultf("A: a leaky bucket lets a call out early", "%v has %v queued, so by %v", l, used, turn.Sub(h.answered))
	}
	return nil
}

// chargesAhead reports whether a limit in shadow mode may have passed a call that it would have delayed.
func (h *hearing) chargesAhead(l *line, used span) bool {
	return l.action == delay && (l.shadow || h.ShadowMode) && !l.said.Exceeded && (l.algorithm == leakyBucket || used.most+l.asks() > l.burst)
}

// checkDelay faults a denial by a lone limit that had only to wait.
func (h *hearing) checkDelay() *Fault {
	others := slices.DeleteFunc(slices.Clone(h.all), func(l *line) bool { return !l.mayHold() && !l.said.Exceeded })
	if h.admitted || h.outage || len(others) != 1 {
		return nil
	}
	l := others[0]
	if l.action != delay || l.algorithm == leakyBucket || l.algorithm == estimated || isRemembered(l.terms) || l.said.TooHeavy || l.guard != nil {
		return nil
	}
	wait := min(maxDelay, h.patience(h.sent)) - time.Millisecond
	if l.countsPlaces() && h.ShadowMode {
		return nil // nothing tells when a place will be free
	} else if l.countsPlaces() {
		wait -= placeRetry
	}
	if used := h.used(l, h.replica, h.sent.Add(wait)); used.most+l.asks() <= l.burst {
		return faultf(wronglyDenied, "%v would have had %v used after a delay of %v", l, used, wait)
	}
	return nil
}

// crowd checks calls that ran side by side. Their order is open, so it checks only
// how much each bucket let out, and how it was spaced.
func (g *ledger) crowd(crowd []exchange) *Fault {
	var hearings []*hearing
	for _, x := range crowd {
		h, fault := g.hear(x)
		if fault != nil {
			return fault
		}
		if fault := h.offer(); fault != nil {
			return fault
		}
		hearings = append(hearings, h)
	}
	slices.SortStableFunc(hearings, func(a, b *hearing) int { return a.answered.Compare(b.answered) })
	for _, h := range hearings {
		if fault := h.checkLastTry(); fault != nil {
			return fault
		}
	}
	if fault := cmp.Or(checkPlacesOfCrowd(hearings), checkNewBans(hearings)); fault != nil {
		return fault
	}
	outflows := map[*bucket]*outflow{}
	for _, h := range hearings {
		for _, l := range h.lines {
			if b := l.buckets[0]; outflows[b] == nil {
				outflows[b] = &outflow{terms: l.terms}
			} else if outflows[b].terms != l.terms {
				outflows[b].mixed = true
			}
		}
	}
	for _, h := range hearings {
		for _, l := range h.lines {
			binds := h.admitted && l.enforced() && !l.quota && l.charges() && !g.ShadowMode && !g.outage && l.buckets[0].knowledge == nil
			if o := outflows[l.buckets[0]]; binds && !o.mixed {
				if fault := o.add(h, l); fault != nil {
					return fault
				}
			}
		}
		// A bucket that was kept shut for one call regains nothing of another's charge.
		if fault := h.bookLoosely(hearings[len(hearings)-1].answered); fault != nil {
			return fault
		}
	}
	return nil
}

// An outflow is what one bucket has let out of a crowd.
type outflow struct {
	terms    terms
	mixed    bool // the calls bring different terms
	units    float64
	nextTurn time.Time
}

func (o *outflow) add(h *hearing, l *line) *Fault {
	o.units += l.asks()
	if stretch := h.answered.Sub(h.sent); l.algorithm != leakyBucket && o.units > mostAdmitted(l.terms, stretch)+slack {
		return faultf(overAdmitted, "%v admits %v in %v", l, o.units, stretch)
	}
	if l.algorithm == leakyBucket && l.asks() > 0 {
		if early := o.nextTurn.Sub(h.answered); early > time.Millisecond && !h.sharesBucket(l, anyLine) {
			return faultf("A: a leaky bucket lets calls out in a bunch", "%v lets one out %v early", l, early)
		}
		o.nextTurn = h.answered.Add(l.timeToDrain(l.asks()))
	}
	return nil
}
