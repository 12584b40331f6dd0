package model

import "time"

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
	s := &l.buckets[0].shares
	if l.onStoreError != "" {
		return nil
	}
	unused := !h.sharesBucket(l, anyLine) && l.lacking == 0 && !l.displaced
	for _, b := range l.buckets {
		unused, b.shares.used = unused && !b.shares.used, true
	}
	if unused && l.said.Exceeded && !l.said.TooHeavy && l.asks() <= l.burst {
		return faultf(wronglyDenied, "%v has an unused share, and denies %v", l, l.asks())
	}
	if h.bookShare(l); s.admitted-s.refunded > s.bound(h.Replicas, h.answered)+slack {
		return faultf("C: replicas admit more than their shares", "%v admits %v in %v, and may admit %v",
			l, s.admitted-s.refunded, h.answered.Sub(s.since), s.bound(h.Replicas, h.answered))
	}
	return nil
}

func (h *hearing) bookShare(l *line) {
	s := &l.buckets[0].shares
	if s.since.IsZero() {
		s.since, s.terms = h.sent, l.terms
	}
	s.terms.amount, s.terms.burst, s.terms.stepped = max(s.terms.amount, l.amount), max(s.terms.burst, l.burst), s.terms.stepped || l.stepped
	switch {
	case l.refund:
		s.refunded += l.units(h.weightOf(l).most)
	case l.charges() && h.admitted && !l.said.Exceeded && l.enforced() && !h.ShadowMode:
		if s.admitted += l.asks(); l.asks() > l.burst/float64(h.Replicas)-slack {
			s.largestCall = max(s.largestCall, l.asks())
		} else {
			s.smallCalls = true
		}
	}
}

func (s *shares) bound(replicas int, now time.Time) float64 {
	if s.since.IsZero() {
		return 0
	}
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
	p.unknown = p.unpaid && len(l.buckets) > 1
	return p
}
