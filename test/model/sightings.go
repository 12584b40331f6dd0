package model

import (
	"slices"
	"time"
)

// This file follows "What a share starts from" in docs/operations.md: the level that each
// process last saw in Redis, for a limit of an hour or more.

// A sighting is what one process remembers of a bucket. The zero value is a bucket that it
// has never seen, or saw little used.
type sighting struct {
	level span
	// The rest are set only if the level is surely remembered.
	terms terms
	at    time.Time
	// ends is the earliest that a fixed window can end.
	ends time.Time
}

// sightings are those of one bucket.
type sightings struct {
	byProcess map[int]sighting
	// wasWellUsed is set once Redis may have shown anyone a quarter of the bucket used.
	wasWellUsed bool
}

// isLong reports whether replicas remember a limit's level for an outage.
func (t terms) isLong() bool {
	return t.period >= time.Hour && t.algorithm != concurrent && t.algorithm != estimated
}

// wellUsed is the least usage that is remembered.
func (t terms) wellUsed() float64 { return t.burst / 4 }

// noteUsage is called whenever Redis may show a bucket's level under some terms.
func (b *bucket) noteUsage(t terms, now time.Time) {
	if t.isLong() && b.used(t, now).most >= t.wellUsed()-slack {
		b.seen.wasWellUsed = true
	}
}

// doubtLevels allows for a replica having seen any level of some lines' buckets, or none.
func (g *ledger) doubtLevels(x exchange, lines ...*line) {
	if g.outage {
		return
	}
	unknown := sighting{level: perhaps(unbounded)}
	process := g.processes[x.replica]
	for _, l := range lines {
		for _, b := range l.buckets {
			b.noteUsage(l.terms, x.sent)
			b.seen.byProcess[process] = unknown
		}
	}
	// Such a line also reads a bucket that is not its own.
	if slices.ContainsFunc(lines, func(l *line) bool { return l.isLong() && (l.besideLive || l.displaced) }) {
		for _, b := range g.buckets {
			b.seen.byProcess[process] = unknown
		}
	}
}

// see notes the level that Redis gave a line, if the answer shows it. Otherwise the level stays in doubt.
func (c *checker) see(l *line) {
	askedOnce := !c.held() && !c.maySpanStores() && !c.wouldDelay(l)
	if !l.isLong() || l.onStoreError != "" || l.said.refused() || !c.countsAlone(l) || !askedOnce {
		return
	}
	b := l.buckets[0]
	seen := sighting{level: b.used(l.terms, c.sent)}
	switch {
	case seen.level.most < l.wellUsed()-slack:
		seen = sighting{}
	case seen.level.least < l.wellUsed():
		seen.level.least = 0
	default:
		seen.terms = l.terms
		seen.at = c.sent
		seen.ends = b.earliestEnd(l.terms, c.sent)
	}
	b.seen.byProcess[c.process()] = seen
}

// earliestEnd returns when the fixed window of some time may end, in Redis or in a replica's memory.
func (b *bucket) earliestEnd(t terms, now time.Time) time.Time {
	if months, ok := b.tally.(*cycles); ok {
		_, end := cycleAround(now.In(zone), t.cycleDay)
		ends := []time.Time{end}
		for _, stored := range months.possible {
			ends = append(ends, stored.at(t, now).end)
		}
		return slices.MinFunc(ends, time.Time.Compare)
	}
	if t.hasCalendar() {
		_, end, _ := t.calendarWindow(now)
		return end
	}
	return startOfSlot(t, now).Add(t.period)
}

// levelSeen returns the usage that the call's replica holds against its share of one of a line's buckets.
func (c *checker) levelSeen(l *line, b *bucket) span {
	if !l.isLong() || !b.seen.wasWellUsed {
		return span{}
	}
	seen := b.seen.byProcess[c.process()]
	level := seen.level
	level.least = min(level.least, l.burst)
	switch {
	case seen.terms != l.terms:
		level.least = 0
	case l.algorithm != fixedWindow:
		// Both the level and the replica's own share may have fallen since.
		level.least = max(level.least-2*l.rate()*c.answered.Sub(seen.at).Seconds(), 0)
	case !c.answered.Before(seen.ends):
		level.least = 0
	}
	return level
}

// shareLeft returns a replica's share of what a level leaves.
func (c *checker) shareLeft(l *line, level float64) float64 {
	return max(l.burst-level, 0) / float64(c.Replicas)
}

// checkWhatWasLeft checks that a replica which saw a bucket well used has admitted no more than
// its share of the rest. There is no exception for a call that is larger than a share.
func (c *checker) checkWhatWasLeft(l *line) *Fault {
	s := &l.buckets[0].shares
	level := c.levelSeen(l, l.buckets[0]).least
	admitted := s.admittedBy[c.process()] - s.refunded
	if level > 0 && !s.mixed && admitted > c.shareLeft(l, level)+slack {
		return faultf("C: a replica admits more than its share of what was left", "%v was seen with %v used, and admits %v",
			l, level, admitted)
	}
	return nil
}
