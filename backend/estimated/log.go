package estimated

import (
	"cmp"
	"math"
	"slices"
)

const (
	// Charges join one log entry until it holds this part of the replica's count
	// or spans this part of the period. An entry leaves the window with its last
	// charge, or with its first refund, which errs towards denying.
	entriesPerCount  = 256
	entriesPerPeriod = 16
	// Refunds let any number of calls through in a period, so size alone does not bound a log.
	maxEntries = 4096
)

// An entry is charges, or with negative units, refunds of those that peers hold.
// One that has been refunded to nothing stays, so that a further refund stops at it.
type entry struct {
	leaves int64
	units  float64
}

// dropEntries drops those that have left the window by a time.
func (s *Store) dropEntries(c counter, by int64) {
	log, gone := c.log(), 0
	for ; gone < len(log) && log[gone].leaves <= by; gone++ {
		c.own -= log[gone].units
	}
	if gone == len(log) {
		c.own = 0
		c.setLog(log[:0])
	} else if gone > 0 {
		c.setLog(log[gone:])
	}
	s.entries -= gone
	// What has gone unreported for a whole period is leaving too.
	if gone > 0 && (c.heardAt() == 0 || c.heardAt()+c.period <= by || gone == len(log)) {
		c.unreported = max(min(c.unreported, max(c.own, 0)), min(c.own, 0))
	}
}

// entrySize is the most that several charges may add up to in one entry.
func (s *Store) entrySize(c counter) float64 {
	own := math.Abs(c.own)
	return max(c.limit/s.replicas, min(own, c.limit), own*2*entriesPerCount/maxEntries) / entriesPerCount
}

func (s *Store) charge(c counter, units float64, now int64) {
	if units <= 0 {
		return
	}
	log := c.log()
	last, leaves := len(log)-1, max(s.chargeTime(c, now)+c.period, c.lastLeaves())
	// Charges of one instant always share an entry, since a receipt cannot tell them apart.
	if last >= 0 && (log[last].leaves == leaves ||
		now-c.openedAt < c.period/entriesPerPeriod && log[last].units >= 0 && log[last].units+units <= s.entrySize(c)) {
		log[last], c.own = entry{leaves, log[last].units + units}, c.own+units
	} else {
		s.insert(c, last+1, entry{leaves, units})
		c.openedAt = now
	}
	c.spent(units)
}

// insert adds an entry at an index. Later charges do not join it.
func (s *Store) insert(c counter, i int, e entry) {
	if i == len(c.log()) {
		c.openedAt = math.MinInt64 / 2
	}
	c.setLog(slices.Insert(c.log(), i, e))
	c.own += e.units
	if s.entries++; len(c.log()) > maxEntries {
		s.compact(c)
	}
}

// compact joins neighbours that are small beside the rest, which at least a
// quarter of the pairs must be.
func (s *Store) compact(c counter) {
	small, kept := 4*c.turnover()/maxEntries, c.log()[:0]
	for pair := range slices.Chunk(c.log(), 2) {
		a, b := pair[0], pair[len(pair)-1]
		switch sum := a.units + b.units; {
		case len(pair) == 1 || math.Abs(a.units)+math.Abs(b.units) > small:
			kept = append(kept, pair...)
		case a.units < 0 && b.units <= 0:
			kept = append(kept, entry{a.leaves, sum})
		default:
			kept = append(kept, entry{b.leaves, sum})
		}
	}
	s.entries -= len(c.log()) - len(kept)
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

// adjust changes an entry's units.
func (c counter) adjust(i int, units float64) {
	e := &c.log()[i]
	before := e.units
	if math.Abs(before+units) <= math.Abs(before)*tolerance {
		units = -before
	}
	e.units, c.own = before+units, c.own+units
}

func (c counter) lastLeaves() int64 {
	log := c.log()
	if len(log) == 0 {
		return 0
	}
	return log[len(log)-1].leaves
}

// ownAt returns this replica's count at a later time, if it admits no more.
func (c counter) ownAt(t int64) float64 {
	own, log := c.own, c.log()
	for i := 0; i < len(log) && log[i].leaves <= t; i++ {
		own -= log[i].units
	}
	return own
}
