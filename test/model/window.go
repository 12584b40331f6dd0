package model

import (
	"slices"
	"time"
)

// windowOverdraft is how many times its limit a window records.
const windowOverdraft = 4

// A window is the tally of every algorithm whose charges lapse: fixed and sliding windows,
// sliding logs, and estimated limits. It keeps every charge with its time, so a change of
// amount does not bear on what it has counted.
type window struct {
	slots []slot // oldest first
	// keepsCredit lets a slot's least go below zero. It is for a shared estimated bucket,
	// where a settlement still counts after its charge has been refunded another way.
	keepsCredit   bool
	highestAmount float64
	emptiedAt     time.Time // when a refund may last have left nothing
}

// A slot is the charges that lapse together: those of one window, or of one instant in a log.
type slot struct {
	at time.Time
	span
}

// startOfSlot aligns windows to the Unix epoch.
func startOfSlot(t terms, at time.Time) time.Time {
	if t.algorithm == fixedWindow || t.algorithm == slidingWindow {
		return time.UnixMicro(at.UnixMicro() - at.UnixMicro()%t.period.Microseconds())
	}
	return at
}

// slotAt returns the slot for a time, which it adds if need be. The pointer is good until the next call.
func (w *window) slotAt(t terms, at time.Time) *slot {
	at = startOfSlot(t, at)
	i, found := slices.BinarySearchFunc(w.slots, at, func(s slot, at time.Time) int { return s.at.Compare(at) })
	if !found {
		w.slots = slices.Insert(w.slots, i, slot{at: at})
	}
	return &w.slots[i]
}

// counts reports whether any of the slot is still part of the usage.
func (s *slot) counts(t terms, now time.Time) bool {
	if t.algorithm == slidingWindow {
		return now.Sub(s.at) < 2*t.period
	}
	return now.Sub(s.at) < t.period
}

func (w *window) used(t terms, now time.Time) (sum span) {
	for _, s := range w.slots {
		age := now.Sub(s.at)
		switch {
		case age < t.period:
			sum.least += s.least
			sum.most += s.most
		case s.counts(t, now):
			// This is a sliding window's previous one. It counts by how much of it is still
			// within one period, and without its overdraft.
			within := 2 - age.Seconds()/t.period.Seconds()
			sum.least += within * min(s.least, t.amount)
			sum.most += within * min(s.most, t.amount)
		}
	}
	return sum
}

// touch does nothing, since an unused window is the same as none.
func (w *window) touch(terms, time.Time) {}

func (w *window) charge(t terms, now time.Time, units span, earlier *payment) {
	at := now
	if earlier != nil {
		at, units = w.join(t, now, units, earlier)
	}
	s := w.slotAt(t, at)
	before := s.least
	s.least += units.least
	s.most += units.most
	w.highestAmount = max(w.highestAmount, t.amount)

	deepest := windowOverdraft * t.amount
	switch t.algorithm {
	case fixedWindow, slidingWindow:
		// The overdraft caps the new charge, but takes away nothing that a higher amount recorded.
		s.least = max(before, min(s.least, deepest))
		s.most = min(s.most, windowOverdraft*w.highestAmount)
	case slidingLog:
		excess := min(w.used(t, now).most-deepest, units.most)
		w.forgetOldest(t, now, excess)
	}
}

// join returns when a settlement's extra units are to be charged, and how many. They join
// the earlier charge if that still counts, and are otherwise charged now.
func (w *window) join(t terms, now time.Time, units span, earlier *payment) (time.Time, span) {
	old := w.slotAt(t, earlier.at)
	if !old.counts(t, now) {
		return now, units
	}
	// A log has nothing to join if that charge was a probe, or has been refunded.
	if t.algorithm != slidingLog || old.least > slack {
		return earlier.at, units
	}
	if old.most > 0 {
		// The log may still have the charge, so the units may land at either time.
		old.most += units.most
		return now, perhaps(units.most)
	}
	return now, units
}

// forgetOldest allows for a log that is past its overdraft dropping its oldest charges.
func (w *window) forgetOldest(t terms, now time.Time, excess float64) {
	for i := range w.slots {
		if excess <= 0 {
			return
		}
		s := &w.slots[i]
		if s.counts(t, now) {
			had := s.least
			s.least = max(had-excess, 0)
			excess -= had
		}
	}
}

func (w *window) refund(t terms, now time.Time, units span, earlier *payment) {
	w.highestAmount = max(w.highestAmount, t.amount)
	if earlier == nil {
		w.refundLatest(units)
	} else {
		w.refundEarlier(t, now, units, earlier)
	}
	if w.used(t, now).least < slack {
		w.emptiedAt = now
	}
}

// refundEarlier takes a settlement off the charge that it corrects. If that has lapsed, nothing comes back.
func (w *window) refundEarlier(t terms, now time.Time, units span, earlier *payment) {
	s := w.slotAt(t, earlier.at)
	if !s.counts(t, now) {
		return
	}
	// A fixed window that has been emptied since may no longer know the charge for its own.
	mayBeIgnored := t.algorithm == fixedWindow && !w.emptiedAt.Before(earlier.at)
	if !mayBeIgnored {
		s.most -= max(min(units.least, s.least), 0)
	}
	s.least -= units.most
	if !w.keepsCredit {
		s.least = max(s.least, 0)
	}
}

// refundLatest takes a refund that names no charge off the newest charges first. The most
// that it may be comes off the leasts, and the least off the mosts.
func (w *window) refundLatest(units span) {
	for i := range slices.Backward(w.slots) {
		s := &w.slots[i]
		offLeast := max(min(s.least, units.most), 0)
		s.least -= offLeast
		units.most -= offLeast

		offMost := min(s.most, units.least)
		s.most -= offMost
		units.least -= offMost
	}
}
