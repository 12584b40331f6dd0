package decision

import (
	"math"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// An advertised is a limit in the whole numbers that clients are told.
type advertised struct {
	amount    int64
	remaining int64
	// multiplier is how many of the limit's unit of time the amount is for.
	multiplier uint32
}

// isAdvertised reports whether clients may be told of the limit. One that only
// flags, or is on trial, changes nothing for them.
func (c *Check) isAdvertised() bool {
	return !c.Limit.Hidden && c.Limit.OnExceeded.Action != config.Flag && !c.Limit.OnExceeded.Shadow
}

// callPrice returns the units that another call like this one needs. It is one
// unit for a call that is free, or that adjusts an earlier one.
func (c *Check) callPrice() config.Amount {
	price := c.ExactWeight().Times(max(c.Hits, 1), c.Cost).Ceiling()
	adjusts := c.Refund || c.Correction != nil
	// A probe asks for one unit at most.
	isDearProbe := c.IsProbe() && price > config.One
	if price == 0 || adjusts || isDearProbe {
		return config.One
	}
	return min(price, 2*config.MaxAmount)
}

// advertisedIn counts the limit in steps of some units.
func (c *Check) advertisedIn(step config.Amount) advertised {
	l := c.Limit
	told := advertised{amount: int64(l.Amount / step), multiplier: l.Multiplier}
	if told.amount == 0 && l.Amount > 0 && l.Burst >= step {
		// A step takes several periods to come back, and an amount of 0 would say that nothing passes.
		periods := min(int64((step+l.Amount-1)/l.Amount), int64(math.MaxUint32/l.Multiplier))
		told.amount = 1
		told.multiplier = l.Multiplier * uint32(periods)
	}
	told.remaining = min(int64(c.Remaining()/step), told.amount)
	return told
}

func (told advertised) windowSeconds(unit config.Unit) int64 {
	return Seconds(unit.Duration()) * int64(told.multiplier)
}

// secondsToMore returns when there will be room for one more call like this one
// than there is now, or for this one if it was refused. It is never early.
func (c *Check) secondsToMore() int64 {
	if c.Result.Denied {
		return max(Seconds(c.Result.Wait), 1)
	}
	if c.countsPlaces() || c.mayRecoverWithStore() {
		return Seconds(c.Result.Reset)
	}
	price := c.callPrice()
	wanted := (c.Remaining()/price + 1) * price
	if c.Limit.Burst == 0 || c.Result.Used <= 0 {
		return Seconds(c.Result.Reset)
	}
	// These are shares of a full bucket.
	used := float64(c.Result.Used) / float64(c.Request.Shape.Capacity)
	level := max(1-float64(wanted)/float64(c.Limit.Burst), 0)
	return Seconds(c.timeToFall(used, level))
}

// timeToFall returns the time until no more than a level is in use. Both are shares of a
// full bucket.
func (c *Check) timeToFall(used, level float64) time.Duration {
	l := c.Limit
	reset := c.Result.Reset
	period := l.Period()
	switch c.Request.Shape.Algorithm {
	case backend.TokenBucket, backend.LeakyBucket:
		if !l.Stepped {
			// Prices are rounded down to tokens, so the bucket can be a hair ahead.
			return time.Duration(float64(reset) * (1 - level/used)).Truncate(time.Microsecond)
		}
		refills := func(share float64) time.Duration {
			const tolerance = 1e-9
			return time.Duration(math.Ceil(share*float64(l.Burst)/float64(l.Amount) - tolerance))
		}
		// The reset is at the last of the refills that fill the bucket. Fewer will do.
		spare := refills(used) - max(refills(used-level), 1)
		return max(reset-spare*period, 0)
	case backend.SlidingWindow:
		// At worst all of it is this window's, and fades only during the next.
		return reset + time.Duration(float64(period)*max(1-level/min(used, 1), 0)).Truncate(time.Microsecond)
	default:
		// The others free nothing that can be counted on before their reset.
		return reset
	}
}

// isSpent reports whether another call like this one would not fit.
func (c *Check) isSpent() bool { return c.Result.Denied || c.Remaining() < c.callPrice() }
