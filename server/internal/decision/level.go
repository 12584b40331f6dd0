package decision

import (
	"math"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// roundingNoise is how many of a bucket's tokens its level may be off by, and still be shown as
// a round number. Each charge can lose a token to rounding, and an estimate is read a thousand low.
const roundingNoise = 4000

// Level returns what is used and what is left of the check's bucket, for people to read. An
// overdrawn bucket has used more than it holds.
//
// Remaining rounds down, since a client must be able to spend all that it is told of. That
// would show 900 as 899.999999.
func (c *Check) Level() (used, remaining config.Amount) {
	burst := c.Limit.Burst
	used = c.Limit.Units(c.Result.Used)
	if c.Request.Shape.Capacity != backend.MaxCapacity {
		// A token is then a whole hit or place, or its rounding is what the rule wants to see.
		remaining = c.Remaining()
		return max(burst-remaining, used), remaining
	}
	noise := config.Amount(math.Round(roundingNoise * float64(burst) / backend.MaxCapacity))
	below := c.Limit.Units(c.Result.Used - roundingNoise)
	above := c.Limit.Units(c.Result.Used + roundingNoise)
	if noise == 0 {
		// At most one millionth lies that near, and rounding down finds it only from above.
		used = above
	} else {
		used = roundestBetween(below, above, used)
	}
	// A slow bucket regains a few millionths while someone looks it up. That is no news either.
	const leastNews = config.One / 1000
	whole := (used + config.One - 1) / config.One * config.One
	if c.refillsEvenly() && whole-used <= min(leastNews, burst/config.One) {
		used = whole
	}
	return used, max(burst-used, 0)
}

func (c *Check) refillsEvenly() bool {
	algorithm := c.Limit.Algorithm
	isBucket := algorithm == backend.TokenBucket || algorithm == backend.LeakyBucket
	return (isBucket && !c.Limit.Stepped) || algorithm == backend.Estimated
}

// roundestBetween returns the amount with the fewest decimal places from least to most that is
// nearest to exact.
func roundestBetween(least, most, exact config.Amount) config.Amount {
	for step := config.One; step > 1; step /= 10 {
		rounded := (exact + step/2) / step * step
		if least <= rounded && rounded <= most {
			return rounded
		}
	}
	return exact
}
