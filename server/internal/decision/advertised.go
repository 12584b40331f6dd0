package decision

import (
	"math"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// A quota is a limit in the whole numbers that clients are told.
type quota struct {
	amount, remaining int64
	multiplier        uint32 // of the limit's unit of time
}

// isAdvertised reports whether clients may be told of the limit. One that only
// flags, or is on trial, changes nothing for them.
func (c *Check) isAdvertised() bool {
	return !c.Limit.Hidden && c.Limit.OnExceeded.Action != config.Flag && !c.Limit.OnExceeded.Shadow
}

// callPrice returns the units that another call like this one needs. It is one
// unit for a call that is free, or that adjusts an earlier one.
func (c *Check) callPrice() config.Amount {
	price := math.Ceil(float64(max(c.Hits, 1)) * float64(c.Cost) * float64(c.Weight) / float64(config.One))
	if price == 0 || c.Refund || c.Correction != nil || c.IsProbe() && price > float64(config.One) {
		return config.One
	}
	return config.Amount(min(price, float64(2*config.MaxAmount)))
}

// quotaIn counts the limit in steps of some units.
func (c *Check) quotaIn(step config.Amount) quota {
	l := c.Limit
	q := quota{amount: int64(l.Amount / step), multiplier: l.Multiplier}
	if q.amount == 0 && l.Amount > 0 && l.Burst >= step {
		// A step takes several periods to come back.
		periods := min(int64((step+l.Amount-1)/l.Amount), int64(math.MaxUint32/l.Multiplier))
		q.amount, q.multiplier = 1, l.Multiplier*uint32(periods)
	}
	q.remaining = min(int64(c.Remaining()/step), q.amount)
	return q
}

func (q quota) windowSeconds(unit config.Unit) int64 {
	return Seconds(unit.Duration()) * int64(q.multiplier)
}

// secondsToMore returns when there will be room for one more call like this one
// than there is now, or for this one if it was refused. It is never early.
func (c *Check) secondsToMore() int64 {
	if c.Result.Denied {
		return max(Seconds(c.Result.Wait), 1)
	}
	if c.countsPlaces() {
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

// timeToFall returns the time until no more than a level is in use.
func (c *Check) timeToFall(used, level float64) time.Duration {
	l, reset, period := c.Limit, c.Result.Reset, c.Limit.Period()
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
		return max(reset-(refills(used)-max(refills(used-level), 1))*period, 0)
	case backend.SlidingWindow:
		// At worst all of it is this window's, and fades only during the next.
		return reset + time.Duration(float64(period)*max(1-level/min(used, 1), 0)).Truncate(time.Microsecond)
	default:
		return reset
	}
}

// isSpent reports whether another call like this one would not fit.
func (c *Check) isSpent() bool { return c.Result.Denied || c.Remaining() < c.callPrice() }
