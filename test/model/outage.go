package model

import (
	"slices"
	"time"
)

// This file checks "When Redis fails" in docs/operations.md. A limit without on_store_error
// is then counted in each replica's memory, against that replica's share of it. The model
// does not follow each share, and bounds only their sum.

// shares is what all replicas together have admitted from memory for one bucket.
type shares struct {
	// used is set once any share has been used, in this outage or an earlier one.
	used bool

	// The rest are since this outage began.
	since       time.Time // the first use
	admitted    float64
	refunded    float64
	terms       terms   // the most generous that it has had
	largestCall float64 // of those that are larger than a share
	smallCalls  bool    // some call was not
}

func (s *shares) reset() { *s = shares{used: s.used} }

// checkStore checks that on_store_error answered a line if Redis was away, only then, and as it is set to.
func (c *checker) checkStore(l *line) *Fault {
	if l.said.Remembered {
		return nil // no store was asked
	}
	wantFallback := c.inOutage(l.limit)
	if l.said.Fallback != wantFallback {
		return faultf("C: the wrong store answers", "%v should be answered by on_store_error: %v", l, wantFallback)
	}
	if !l.said.Fallback || l.refund || l.said.refused() {
		return nil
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
// would, and then counts the line.
func (c *checker) checkShare(l *line) *Fault {
	everUsed := slices.ContainsFunc(l.buckets, func(b *bucket) bool { return b.shares.used })
	surelyFull := l.onStoreError == "" && !everUsed && l.lacking == 0 && !l.displaced && !c.sharesBucket(l, anyLine)
	deniedForRoom := l.said.Exceeded && !l.said.refused() && !l.said.Surging
	if surelyFull && deniedForRoom && l.asks() <= l.burst {
		return faultf(wronglyDenied, "%v has an unused share, and denies %v", l, l.asks())
	}
	return c.countShare(l)
}

// countShare adds a line to what its bucket's shares have admitted, and checks the sum.
func (c *checker) countShare(l *line) *Fault {
	if l.onStoreError != "" {
		return nil // it has no share
	}
	for _, b := range l.buckets {
		b.shares.used = true
		if l.refund {
			b.shares.refunded += l.units(c.weightOf(l.meter).most)
		}
	}
	s := &l.buckets[0].shares
	s.noteTerms(l.terms, c.sent)

	hadToFit := l.charges() && l.enforced() && !c.ShadowMode
	if !hadToFit || !c.admitted || l.said.Exceeded {
		return nil
	}
	s.admitted += l.asks()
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
	return nil
}

func (s *shares) noteTerms(t terms, now time.Time) {
	if s.since.IsZero() {
		s.since = now
		s.terms = t
	}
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
