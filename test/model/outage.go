package model

import (
	"slices"
	"time"
)

// This file checks "When Redis fails" in docs/operations.md.

// shares is what all replicas together have admitted from memory for one bucket.
type shares struct {
	used bool // ever

	// The rest are since the outage began.
	since              time.Time
	admitted, refunded float64
	terms              terms   // the highest
	largestCall        float64 // of those that are larger than a share
	smallCalls         bool
}

func (s *shares) reset() { *s = shares{used: s.used} }

func (h *hearing) checkStore(l *line) *Fault {
	if want := h.inOutage(l.limit); l.said.Fallback != want && !l.said.Remembered {
		return faultf("C: the wrong store answers", "%v should be answered by on_store_error: %v", l, want)
	}
	if !l.said.Fallback || l.refund || l.said.TooHeavy || l.said.Remembered {
		return nil
	}
	passesLater := l.action == delay && (l.shadow || h.ShadowMode)
	if policy := l.onStoreError; policy == "error" || policy == "allow" && l.said.Exceeded || policy == "deny" && !l.said.Exceeded && !passesLater {
		return faultf("C: on_store_error is not followed", "%v has %s", l, policy)
	}
	return nil
}

func (h *hearing) checkShare(l *line) *Fault {
	unused := l.onStoreError == "" && l.lacking == 0 && !l.displaced && !h.sharesBucket(l, anyLine) &&
		!slices.ContainsFunc(l.buckets, func(b *bucket) bool { return b.shares.used })
	if unused && l.said.Exceeded && !l.said.TooHeavy && !l.said.Surging && l.asks() <= l.burst {
		return faultf(wronglyDenied, "%v has an unused share, and denies %v", l, l.asks())
	}
	return h.bookShare(l)
}

// bookShare adds a line to what its bucket's shares have admitted, and checks the sum.
func (h *hearing) bookShare(l *line) *Fault {
	if l.onStoreError != "" {
		return nil
	}
	for _, b := range l.buckets {
		if b.shares.used = true; l.refund {
			b.shares.refunded += l.units(h.weightOf(l).most)
		}
	}
	s := &l.buckets[0].shares
	if s.since.IsZero() {
		s.since, s.terms = h.sent, l.terms
	}
	s.terms.amount, s.terms.burst, s.terms.stepped = max(s.terms.amount, l.amount), max(s.terms.burst, l.burst), s.terms.stepped || l.stepped
	if !l.charges() || !h.admitted || l.said.Exceeded || !l.enforced() || h.ShadowMode {
		return nil
	}
	if s.admitted += l.asks(); l.asks() > l.burst/float64(h.Replicas)-slack {
		s.largestCall = max(s.largestCall, l.asks())
	} else {
		s.smallCalls = true
	}
	if admitted, most := s.admitted-s.refunded, s.bound(h.Replicas, h.answered); admitted > most+slack {
		return faultf("C: replicas admit more than their shares", "%v admits %v in %v, and may admit %v", l, admitted, h.answered.Sub(s.since), most)
	}
	return nil
}

func (s *shares) bound(replicas int, now time.Time) float64 {
	most := mostAdmitted(s.terms, now.Sub(s.since))
	if isWindow := s.terms.algorithm != tokenBucket && s.terms.algorithm != leakyBucket; isWindow && s.smallCalls && s.largestCall > 0 {
		most *= 2
	}
	return most + float64(replicas)*s.largestCall
}

// paymentInOutage is what a line paid to its replica's memory.
func (h *hearing) paymentInOutage(l *line) payment {
	p := payment{local: true, unpaid: l.unpaid()}
	if h.pays(l) && l.onStoreError == "" {
		p.units = l.units(l.said.Weight)
	}
	p.unknown = p.unpaid && (len(l.buckets) > 1 || l.said.Surging)
	return p
}
