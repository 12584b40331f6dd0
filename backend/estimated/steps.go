package estimated

import (
	"encoding/binary"
	"math"
)

const (
	// Far ahead, a report has a step for each such part of the count, and before each
	// pause of such a part of the period.
	farSteps = 16
	// A count that refunds have let far past the limit has more, up to this many.
	mostFarSteps = 128
	// usualMostSteps is how many a report has room for before it must grow.
	usualMostSteps = 3 * farSteps
)

// stepHeight is how far a count may move between two far steps.
func stepHeight(turnover, limit float64) float64 {
	return max(min(turnover, limit)/farSteps, turnover/mostFarSteps)
}

// mayShareStep reports whether two times after a report need not be told apart. Steps are
// fine for as long as the report is live, and coarse after that.
func (s *Store) mayShareStep(earlier, later int64) bool {
	return earlier > s.extrapolationLimit() || earlier/s.forecastLifetime() == later/s.forecastLifetime()
}

// appendSteps sums up a log of any length in a few steps. Each step shows the highest count
// until the next, so no charge leaves early and no refund late.
func (s *Store) appendSteps(b []byte, c counter, now int64) []byte {
	log := c.log()
	height := stepHeight(c.turnover(), c.limit)

	left := c.own   // the count once the entries so far have left
	high := c.own   // the count that the latest step shows
	low := c.own    // the least that the count has been since that step
	var since int64 // the time of that step; 0 before the first

	for i, e := range log {
		after := e.leaves - now
		left -= e.units
		if i == len(log)-1 {
			// The last entry always has a step, with exactly zero: splitNote relies on that.
			left = 0
		} else {
			next := log[i+1].leaves - now
			movesLittle := max(high, left)-min(low, left) < height
			pauses := next-after >= c.period/farSteps
			mayMerge := movesLittle && !pauses

			if mayMerge && left <= high && s.mayShareStep(after, next) {
				// The fall is put off until the next step.
				low = min(low, left)
				continue
			}
			if mayMerge && left > high && since > 0 && s.mayShareStep(since, after) {
				// A refund leaves, and that rise is brought forward into the latest step.
				high = left
				binary.LittleEndian.PutUint32(b[len(b)-floatSize:], math.Float32bits(float32(high)))
				continue
			}
		}
		b = appendStep(b, after, left, left > high)
		since = after
		high = left
		low = left
	}
	return b
}

// appendStep rounds the time, which a float cannot hold exactly, to the safe side: a rise
// comes early, and a fall late.
func appendStep(b []byte, after int64, left float64, rises bool) []byte {
	towards := float32(math.MaxFloat32)
	if rises {
		towards = 0
	}
	b = appendFloat(b, math.Nextafter32(float32(after), towards))
	return appendFloat(b, float32(left))
}
