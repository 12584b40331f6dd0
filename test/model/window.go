package model

import (
	"slices"
	"time"
)

// windowOverdraft is how many times its limit a window records.
const windowOverdraft = 4

// A window is the tally of every algorithm whose charges lapse. Amounts do not bear
// on what it has counted.
type window struct {
	slots []slot // oldest first
	// keepsCredit is set if a refund can outlast its charge being refunded another way.
	keepsCredit bool
	highest     float64
	emptiedAt   time.Time // when a refund may last have left nothing
}

// A slot is the charges that lapse together.
type slot struct {
	at time.Time
	span
}

func startOfSlot(t terms, at time.Time) time.Time {
	if t.algorithm == fixedWindow || t.algorithm == slidingWindow {
		return time.UnixMicro(at.UnixMicro() - at.UnixMicro()%t.period.Microseconds())
	}
	return at
}

func (w *window) slotAt(t terms, at time.Time) *slot {
	at = startOfSlot(t, at)
	i, found := slices.BinarySearchFunc(w.slots, at, func(s slot, at time.Time) int { return s.at.Compare(at) })
	if !found {
		w.slots = slices.Insert(w.slots, i, slot{at: at})
	}
	return &w.slots[i]
}

func (s *slot) counts(t terms, now time.Time) bool {
	if t.algorithm == slidingWindow {
		return now.Sub(s.at) < 2*t.period
	}
	return now.Sub(s.at) < t.period
}

func (w *window) used(t terms, now time.Time) (sum span) {
	for _, s := range w.slots {
		switch age := now.Sub(s.at); {
		case age < t.period:
			sum = span{sum.least + s.least, sum.most + s.most}
		case s.counts(t, now):
			within := 2 - age.Seconds()/t.period.Seconds()
			sum = span{sum.least + within*min(s.least, t.amount), sum.most + within*min(s.most, t.amount)}
		}
	}
	return sum
}

func (w *window) touch(terms, time.Time) {}

func (w *window) charge(t terms, now time.Time, units span, earlier *payment) {
	at := now
	if earlier != nil && w.slotAt(t, earlier.at).counts(t, now) {
		// A log has nothing to join if that charge was a probe, or has been refunded.
		if old := w.slotAt(t, earlier.at); t.algorithm != slidingLog || old.least > slack {
			at = earlier.at
		} else if old.most > 0 {
			old.most, units.least = old.most+units.most, 0
		}
	}
	s := w.slotAt(t, at)
	before := s.least
	s.least, s.most, w.highest = s.least+units.least, s.most+units.most, max(w.highest, t.amount)
	switch t.algorithm {
	case fixedWindow, slidingWindow:
		s.least, s.most = max(before, min(s.least, windowOverdraft*t.amount)), min(s.most, windowOverdraft*w.highest)
	case slidingLog:
		w.forgetOldest(t, now, min(w.used(t, now).most-windowOverdraft*t.amount, units.most))
	}
}

func (w *window) forgetOldest(t terms, now time.Time, excess float64) {
	for i := 0; i < len(w.slots) && excess > 0; i++ {
		if s := &w.slots[i]; s.counts(t, now) {
			excess, s.least = excess-s.least, max(s.least-excess, 0)
		}
	}
}

func (w *window) refund(t terms, now time.Time, units span, earlier *payment) {
	if w.highest = max(w.highest, t.amount); earlier == nil {
		w.refundLatest(units)
	} else if s := w.slotAt(t, earlier.at); s.counts(t, now) {
		if t.algorithm != fixedWindow || w.emptiedAt.Before(earlier.at) {
			s.most -= max(min(units.least, s.least), 0)
		}
		if s.least -= units.most; !w.keepsCredit {
			s.least = max(s.least, 0)
		}
	}
	if w.used(t, now).least < slack {
		w.emptiedAt = now
	}
}

func (w *window) refundLatest(units span) {
	for i := range slices.Backward(w.slots) {
		s := &w.slots[i]
		back := span{max(min(s.least, units.most), 0), min(s.most, units.least)}
		s.least, units.most = s.least-back.least, units.most-back.least
		s.most, units.least = s.most-back.most, units.least-back.most
	}
}
