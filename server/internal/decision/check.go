package decision

import (
	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// A Check is one limit applied to one descriptor: what it asked of its bucket,
// and what the bucket answered. It points into its Decision, so a copy of it changes the
// same line, request and result.
type Check struct {
	*descriptors.Line
	Request *backend.Request
	Result  *backend.Result
	// Refund is set if the descriptor gives its hits back.
	Refund bool
	// Reported is set if the descriptor charges a rule with reports, for what has been served.
	Reported bool
	// InSpentGroup is set if its quota group cannot serve the call, and so is charged as for a denial.
	InSpentGroup bool
	// Cause is why the limit is exceeded, once the decision is judged.
	Cause Cause

	// line is its index in the bill.
	line int
}

// IsProbe reports whether the descriptor has no hits, and only asks.
func (c *Check) IsProbe() bool { return c.Hits == 0 && !c.Refund }

// tellsOfThePast reports whether the descriptor is a refund or a report. Those land whatever
// becomes of their call, and nothing can refuse them.
func (c *Check) tellsOfThePast() bool { return c.Refund || c.Reported }

// Denies reports whether the limit is exceeded, and enforced.
func (c *Check) Denies() bool { return c.Result.Denied && c.Enforced() }

// Remaining returns the units left in the bucket.
func (c *Check) Remaining() config.Amount {
	return c.Limit.Units(c.Request.Shape.Capacity - c.Result.Used)
}

// room returns how many more hits like this call's would fit. Unlike units, that compares
// across limits of different meters.
func (c *Check) room() float64 {
	const leastPrice = 1e-24 // so that a free call does not divide by zero
	return c.Remaining().Float() / max(c.Cost.Float()*c.ExactWeight().Float(), leastPrice)
}

// isFurtherBucket reports whether the check is one more bucket for the limit of the check
// before it: its acceleration guard, or a second key that it is also counted under.
func (c *Check) isFurtherBucket() bool { return c.Mirror }

// isGuard reports whether the bucket is a limit's acceleration guard.
func (c *Check) isGuard() bool { return c.Limit.Algorithm == backend.Acceleration }

// countsPlaces reports whether the limit is on requests in flight.
func (c *Check) countsPlaces() bool { return c.Limit.Algorithm == backend.Concurrent }

// wasCounted reports whether any store kept count of the request. In an outage, only
// on_store_error: local does.
func (c *Check) wasCounted() bool {
	return !c.Result.Fallback || c.Request.OnError == backend.FailLocal
}

// leaveBucketAlone turns the request into one that changes nothing and asks for nothing.
func (c *Check) leaveBucketAlone() {
	c.Request.Op = backend.Peek
	c.Request.Cost = 0
}

// neverFits reports whether the call asks for more than a full bucket holds. That
// is true of every line that is refused.
func (c *Check) neverFits() bool { return c.Request.Cost > c.Request.Shape.Capacity }
