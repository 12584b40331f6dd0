package estimated

import (
	"cmp"
	"math"
	"slices"
)

// Charges join one log entry until it holds one part in entriesPerCount of the replica's
// count, or spans one part in entriesPerPeriod of the period. An entry leaves the window
// with its last charge, or with its first refund, which errs towards denying.
const (
	entriesPerCount  = 256
	entriesPerPeriod = 16
	// Refunds let any number of calls through in a period, so size alone does not bound a log.
	maxEntries = 4096
	// longAgo is an openedAt that no charge is near, and that can be subtracted without overflow.
	longAgo = math.MinInt64 / 2
)

// An entry is charges, or with negative units, refunds of those that peers hold.
// One that has been refunded to nothing stays, so that a further refund stops at it.
type entry struct {
	leaves int64 // when it stops counting
	units  float64
}

// dropEntries drops those that have left the window by a time.
func (s *Store) dropEntries(c counter, by int64) {
	log := c.log()
	gone := 0
	for gone < len(log) && log[gone].leaves <= by {
		c.own -= log[gone].units
		gone++
	}
	allGone := gone == len(log)
	if allGone {
		// Starting again from exactly zero keeps the floats' errors from adding up for ever.
		c.own = 0
		c.setLog(log[:0])
	} else if gone > 0 {
		c.setLog(log[gone:])
	}
	s.countEntries(c, -gone)
	if gone == 0 {
		return
	}

	// What has gone unreported for a whole period is leaving too, so unreported is brought
	// to between zero and the count that remains.
	noNews := c.heardAt() == 0 || c.heardAt()+c.period <= by
	if noNews || allGone {
		least := min(c.own, 0)
		most := max(c.own, 0)
		c.unreported = max(min(c.unreported, most), least)
	}
}

// entrySpan is the longest time that the charges of one entry may be apart.
func (c counter) entrySpan() int64 { return c.period / entriesPerPeriod }

// entrySize is the most that several charges may add up to in one entry.
func (s *Store) entrySize(c counter) float64 {
	own := math.Abs(c.own)
	evenShare := c.limit / s.replicas
	// Far past the limit, entries grow so that the count fits in half of maxEntries.
	overdrawn := own * 2 * entriesPerCount / maxEntries
	return max(evenShare, min(own, c.limit), overdrawn) / entriesPerCount
}

// hasRoomFor reports whether an entry holds charges, and few enough to take some more.
func (s *Store) hasRoomFor(c counter, e entry, units float64) bool {
	return e.units >= 0 && e.units+units <= s.entrySize(c)
}

// charge logs a new charge.
func (s *Store) charge(c counter, units float64, now int64) {
	if units <= 0 {
		return
	}
	log := c.log()
	// The log must stay in order, though the period may have been shortened.
	leaves := max(s.chargeTime(c, now)+c.period, c.lastLeaves())
	if s.joinsLast(c, units, leaves, now) {
		last := &log[len(log)-1]
		last.leaves = leaves
		last.units += units
		c.own += units
	} else {
		s.insert(c, len(log), entry{leaves: leaves, units: units})
		c.openedAt = now
	}
	c.noteSpent(units)
}

// joinsLast reports whether a new charge goes into the log's last entry.
func (s *Store) joinsLast(c counter, units float64, leaves, now int64) bool {
	log := c.log()
	if len(log) == 0 {
		return false
	}
	last := log[len(log)-1]
	// Charges of one instant always share an entry, since a receipt cannot tell them apart.
	if last.leaves == leaves {
		return true
	}
	return now-c.openedAt < c.entrySpan() && s.hasRoomFor(c, last, units)
}

// insert adds an entry at an index. Later charges do not join it.
func (s *Store) insert(c counter, i int, e entry) {
	if i == len(c.log()) {
		c.openedAt = longAgo
	}
	c.setLog(slices.Insert(c.log(), i, e))
	c.own += e.units
	s.countEntries(c, 1)
	if len(c.log()) > maxEntries {
		s.compact(c)
	}
}

// compact joins neighbours that are small beside the rest, which at least a
// quarter of the pairs must be.
func (s *Store) compact(c counter) {
	// This is twice the size of the mean pair.
	small := 4 * c.turnover() / maxEntries
	// The log is rewritten over itself, since writing never overtakes reading.
	kept := c.log()[:0]
	for pair := range slices.Chunk(c.log(), 2) {
		first := pair[0]
		second := pair[len(pair)-1]
		if len(pair) == 1 || math.Abs(first.units)+math.Abs(second.units) > small {
			kept = append(kept, pair...)
			continue
		}
		// Charges leave with the later of the two, and refunds with the earlier.
		joined := entry{leaves: second.leaves, units: first.units + second.units}
		if first.units < 0 && second.units <= 0 {
			joined.leaves = first.leaves
		}
		kept = append(kept, joined)
	}
	s.countEntries(c, len(kept)-len(c.log()))
	c.setLog(kept)
}

// turnover adds up the entries, whatever their sign.
func (c counter) turnover() (sum float64) {
	for _, e := range c.log() {
		sum += math.Abs(e.units)
	}
	return sum
}

// find returns the index of the first entry that leaves at or after a time.
func (c counter) find(leaves int64) int {
	i, _ := slices.BinarySearchFunc(c.log(), leaves, func(e entry, t int64) int { return cmp.Compare(e.leaves, t) })
	return i
}

// adjust adds to an entry's units.
func (c counter) adjust(i int, units float64) {
	e := &c.log()[i]
	// A whole refund must leave exactly nothing, or the entry would seem to be still in use.
	if math.Abs(e.units+units) <= math.Abs(e.units)*tolerance {
		units = -e.units
	}
	e.units += units
	c.own += units
}

// lastLeaves returns when the last entry leaves, or 0 if there is none.
func (c counter) lastLeaves() int64 {
	log := c.log()
	if len(log) == 0 {
		return 0
	}
	return log[len(log)-1].leaves
}

// ownAt returns this replica's count at a later time, if it admits no more.
func (c counter) ownAt(t int64) float64 {
	own := c.own
	for _, e := range c.log() {
		if e.leaves > t {
			break
		}
		own -= e.units
	}
	return own
}
