package estimated

import (
	"cmp"
	"math"
	"slices"
)

// A futureCount is the cluster's reported count from now on, if nothing more is admitted.
// It shows which charges an untimed refund takes back, and so for how long the refund counts.
type futureCount struct {
	levels []level // in order of time; the last is 0 for ever
	// stepError is how much the steps of reports may show as charged later than it was.
	stepError float64
	// lag is how late clocks and rounding may make any charge look.
	lag int64
}

// A level is the count from the end of the level before until a time.
type level struct {
	until int64
	count float64
}

// A step's time is a float32, so it is good to one part in 2^stepTimeBits of a period.
const stepTimeBits = 22

func (s *Store) futureCount(c counter, now int64) (f futureCount) {
	f.lag = s.mergeSpan() + (c.period >> stepTimeBits)

	// Each step of a peer's report is like an entry of the log: so much leaves at such a time.
	falls := slices.Clone(c.log())
	sh := c.sharing()
	for _, peer := range sh.peers {
		if sh.predatesReset(peer) {
			continue
		}
		before := peer.get(count)
		turnover := 0.0
		for at := firstStep; at < len(peer); at += stepSize {
			after, left := peer.step(at)
			falls = append(falls, entry{leaves: peer.time(reportedAt) + after - s.offset, units: before - left})
			turnover += math.Abs(before - left)
			before = left
		}
		f.stepError += stepHeight(turnover, c.limit)
	}
	falls = slices.DeleteFunc(falls, func(e entry) bool { return e.leaves <= now })
	f.levels = levelsOf(falls)
	return f
}

// levelsOf adds up the falls of a count, backwards from the end, when nothing is left.
func levelsOf(falls []entry) []level {
	slices.SortFunc(falls, func(a, b entry) int { return cmp.Compare(b.leaves, a.leaves) })
	levels := make([]level, 0, len(falls)+1)
	levels = append(levels, level{until: math.MaxInt64})
	for _, e := range falls {
		last := &levels[len(levels)-1]
		if last.until == e.leaves {
			last.count += e.units
		} else {
			levels = append(levels, level{until: e.leaves, count: last.count + e.units})
		}
	}
	slices.Reverse(levels)
	return levels
}

// at returns the count at a time.
func (f *futureCount) at(t int64) float64 {
	i, _ := slices.BinarySearchFunc(f.levels, t+1, func(l level, t int64) int { return cmp.Compare(l.until, t) })
	return f.levels[min(i, len(f.levels)-1)].count
}

// leavingBy returns how much of the count may leave by a time.
func (f *futureCount) leavingBy(leaves int64) float64 {
	return max(f.levels[0].count-f.outlasting(leaves), 0)
}

// outlasting returns how much of the count is sure to stay past a time.
func (f *futureCount) outlasting(leaves int64) float64 {
	return max(f.at(leaves+f.lag)-f.stepError, 0)
}

// stillToLeave returns, for each level up to a time, the charges still to leave by then.
func (f *futureCount) stillToLeave(leaves int64) []float64 {
	last := slices.IndexFunc(f.levels, func(l level) bool { return l.until >= leaves })
	later := f.outlasting(leaves)
	charges := make([]float64, last+1)
	// An earlier refund outlasts its own charge by a moment. Taking the most from each level
	// on passes over that dip.
	most := 0.0
	for i := last; i >= 0; i-- {
		most = max(most, f.levels[i].count-later)
		charges[i] = most
	}
	return charges
}

// takeLatest lowers the count by some units for as long as charges that leave by
// a time cover them, and tells how long each part lasts.
func (f *futureCount) takeLatest(units float64, leaves int64, lasts func(units float64, until int64)) {
	charges := f.stillToLeave(leaves)
	var from int64 // when level i begins
	for i := 0; units > 0; i++ {
		l := &f.levels[i]
		covered := min(units, max(l.count, 0), charges[i])
		// What this level no longer covers ends where it begins. What the first does not
		// cover is dropped.
		if covered < units && i > 0 {
			lasts(units-covered, from)
		}
		if l.until >= leaves {
			// The refund ends within this level, which is split in two there.
			lasts(covered, leaves)
			f.levels = slices.Insert(f.levels, i, level{until: leaves, count: l.count - covered})
			return
		}
		l.count -= covered
		units = covered
		from = l.until
	}
}
