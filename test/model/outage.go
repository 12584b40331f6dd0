package model

import (
	"slices"
	"time"
)

// This file checks "When Redis fails" in docs/operations.md. A limit without on_store_error
// is then counted in each replica's memory, against that replica's share of it. The model
// does not follow each share, and bounds only their sum and what each has admitted.

// longestShareWait is the most that a caller who has spent only a share is told to wait.
const longestShareWait = 5 * time.Second

// shares is what all replicas together have admitted from memory for one bucket.
type shares struct {
	// used is set once any share has been used, in this outage or an earlier one.
	used bool
	// mostSpentBy is the most that each process has been charged, in all outages together.
	mostSpentBy map[int]float64

	// The rest are since this outage began.
	since       time.Time // the first use
	admitted    float64
	admittedBy  map[int]float64 // by process
	refunded    float64
	terms       terms   // the most generous that it has had
	mixed       bool    // it has had more than one set of terms
	largestCall float64 // of those that are larger than a share
	smallCalls  bool    // some call was not
}

func newShares() shares { return shares{mostSpentBy: map[int]float64{}, admittedBy: map[int]float64{}} }

func (s *shares) reset() {
	*s = shares{used: s.used, mostSpentBy: s.mostSpentBy, admittedBy: map[int]float64{}}
}

// use notes that a process has come to its share, and may have been charged some units.
func (s *shares) use(process int, units float64) {
	s.used = true
	s.mostSpentBy[process] += units
}

// checkStore checks that on_store_error answered a line if Redis was away, only then, and as it is set to.
func (c *checker) checkStore(l *line) *Fault {
	if l.said.Remembered {
		return nil // no store was asked
	}
	if c.deniedUnread() {
		return c.checkDeniedUnread(l)
	}
	wantFallback := c.inOutage(l.limit)
	if l.said.Fallback != wantFallback {
		return faultf("C: the wrong store answers", "%v should be answered by on_store_error: %v", l, wantFallback)
	}
	if !l.said.Fallback || l.refund {
		return nil
	}
	if maybe, _ := l.neverFits(); maybe && l.onStoreError != "error" {
		return checkRefusal(l)
	}
	followed := true
	switch l.onStoreError {
	case "error":
		followed = false // the call should have failed
	case "allow":
		followed = !l.said.Exceeded
	case "deny":
		followed = l.said.Exceeded || c.wouldDelay(l)
	}
	if !followed {
		return faultf("C: on_store_error is not followed", "%v has %s", l, l.onStoreError)
	}
	return nil
}

// checkShare checks that a share which nobody has used admits any call that the whole limit
// would, or else that fits its share of what was left. It then counts the line.
func (c *checker) checkShare(l *line) *Fault {
	everUsed := slices.ContainsFunc(l.buckets, func(b *bucket) bool { return b.shares.used })
	surelyFull := l.onStoreError == "" && !everUsed && l.lacking == 0 && !l.displaced && !c.sharesBucket(l, anyLine)
	deniedForRoom := l.said.Exceeded && !l.said.refused() && !l.said.Surging
	if surelyFull && deniedForRoom && l.asks() <= c.leastRoom(l) {
		return faultf(wronglyDenied, "%v has an unused share, and denies %v", l, l.asks())
	}
	if fault := c.checkShareWait(l); fault != nil {
		return fault
	}
	return c.countShare(l)
}

// leastRoom returns the largest call that a line's unused shares surely admit.
func (c *checker) leastRoom(l *line) float64 {
	if l.isLong() && l.besideLive {
		return -unbounded // it also counts what was seen of the live limit's bucket
	}
	room := l.burst
	for _, b := range l.buckets {
		if level := c.levelSeen(l, b).most; level > 0 {
			room = min(room, c.shareLeft(l, level)-slack)
		}
	}
	return room
}

// checkShareWait checks that a caller who has spent only a share is told to wait seconds, and
// that one whose window was seen spent is told to wait until it ends.
func (c *checker) checkShareWait(l *line) *Fault {
	neverFits, _ := l.neverFits()
	if l.onStoreError != "" || !l.said.Exceeded || neverFits || !c.countsAlone(l) {
		return nil
	}
	b := l.buckets[0]
	level := c.levelSeen(l, b)
	mostUsed := level.most + l.lacking + b.shares.mostSpentBy[c.process()]
	if l.always && l.charges() {
		mostUsed += l.asks() // the wait is for the next call, and this one has been charged
	}
	onlyShare := c.Replicas > 1 && mostUsed+l.asks() <= l.burst-slack
	if onlyShare && l.said.Wait > longestShareWait {
		return faultf("C: a spent share sends its caller away for long", "%v has at most %v used, and says to wait %v",
			l, mostUsed, l.said.Wait)
	}
	windowIsSpent := l.algorithm == fixedWindow && l.enforced() && level.least+l.asks() > l.burst+slack
	left := b.seen.byProcess[c.process()].ends.Sub(c.answered)
	if windowIsSpent && l.said.Wait < left-holdSlack {
		return faultf(wrongWindowEnd, "%v was seen spent, says to wait %v, and has %v to go", l, l.said.Wait, left)
	}
	return nil
}

// countShare adds a line to what its bucket's shares have admitted, and checks the sum.
func (c *checker) countShare(l *line) *Fault {
	if l.onStoreError != "" {
		return nil // it has no share
	}
	// A share may have begun with this call, and then lacks its part of what a new bucket does.
	mostSpent := l.lacking
	if l.charges() && (l.always || c.admitted) {
		mostSpent += l.asks()
	}
	if l.displaced {
		mostSpent = unbounded // it may have begun as a copy of its twin's
	}
	for _, b := range l.buckets {
		b.shares.use(c.process(), mostSpent)
		if l.refund {
			b.shares.refunded += l.units(c.weightOf(l.meter).most)
		}
	}
	s := &l.buckets[0].shares
	s.noteTerms(l.terms, c.sent)

	hadToFit := l.charges() && l.enforced() && !c.ShadowMode
	if !hadToFit || !c.serves(l) || l.said.Exceeded {
		return nil
	}
	s.admitted += l.asks()
	s.admittedBy[c.process()] += l.asks()
	share := l.burst / float64(c.Replicas)
	if l.asks() > share-slack {
		s.largestCall = max(s.largestCall, l.asks())
	} else {
		s.smallCalls = true
	}
	admitted := s.admitted - s.refunded
	most := s.bound(c.Replicas, c.answered)
	if admitted > most+slack {
		return faultf("C: replicas admit more than their shares", "%v admits %v in %v, and may admit %v",
			l, admitted, c.answered.Sub(s.since), most)
	}
	return c.checkWhatWasLeft(l)
}

func (s *shares) noteTerms(t terms, now time.Time) {
	if s.since.IsZero() {
		s.since = now
		s.terms = t
	}
	s.mixed = s.mixed || t != s.terms
	s.terms.amount = max(s.terms.amount, t.amount)
	s.terms.burst = max(s.terms.burst, t.burst)
	s.terms.stepped = s.terms.stepped || t.stepped
}

// bound returns the most that the shares may have admitted by now: what the whole limit
// would have, and on each replica one call that is larger than its share.
func (s *shares) bound(replicas int, now time.Time) float64 {
	most := mostAdmitted(s.terms, now.Sub(s.since))
	// A window may admit twice as much if such calls are mixed with small ones.
	if !s.terms.refills() && s.smallCalls && s.largestCall > 0 {
		most *= 2
	}
	return most + float64(replicas)*s.largestCall
}

// paymentInOutage is what a line paid to its replica's memory.
func (c *checker) paymentInOutage(l *line) payment {
	paid := payment{local: true, unpaid: l.unpaid()}
	if c.pays(l) && l.onStoreError == "" {
		paid.units = l.units(l.said.Weight)
	}
	// The call may have fitted one of its two buckets, or all but its guard.
	paid.unknown = paid.unpaid && (len(l.buckets) > 1 || l.said.Surging)
	return paid
}
