package rulediff

import (
	"math"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/bans"
)

// A leniency is a list of measures of a limit, each of which is higher if more calls pass.
// The measures have no common unit, so each is compared only with itself in another list.
type leniency []float64

// unbounded is the measure of a restriction that a limit does not have.
var unbounded = math.Inf(1)

// direction says whether a change to a limit Tightens it, Loosens it, or only Differs.
func direction(before, after *Limit) Kind {
	if before.Unlimited || after.Unlimited {
		return directionOf(leniency{oneIf(before.Unlimited)}, leniency{oneIf(after.Unlimited)})
	}
	countAlike := meterName(before.Limit) == meterName(after.Limit) && before.countsPlaces() == after.countsPlaces()
	if !countAlike || before.reports != after.reports {
		return Differs
	}
	if !slices.Equal(before.undirectedSettings(), after.undirectedSettings()) {
		return Differs
	}
	return directionOf(before.leniency(), after.leniency())
}

// directionOf returns Differs unless some measure moves, and all that do move the same way.
func directionOf(before, after leniency) Kind {
	// One rate that is written in two ways may not divide to the very same float.
	const tolerance = 1 + 1e-14
	var tighter, looser bool
	for i := range before {
		if after[i]*tolerance < before[i] {
			tighter = true
		}
		if before[i]*tolerance < after[i] {
			looser = true
		}
	}
	switch {
	case tighter == looser:
		return Differs
	case tighter:
		return Tightens
	}
	return Loosens
}

func (l *Limit) leniency() leniency {
	rate := l.hitsIn(l.Amount) / l.Period().Seconds()
	burst := l.hitsIn(l.Burst)
	initial := l.hitsIn(l.Initial)
	if l.countsPlaces() {
		// A request takes one place whatever it costs, and places come at no rate.
		rate = 0
		burst = l.Amount.Float()
		initial = l.Amount.Float()
	}

	acceleration := unbounded
	if l.AccelerationRate > 0 {
		acceleration = l.hitsIn(l.AccelerationRate) / math.Pow(l.AccelerationUnit.Duration().Seconds(), 2)
	}
	growth := unbounded
	if l.MaxGrowth != nil {
		growth = l.MaxGrowth.Factor
	}

	action := actionLeniency(l.OnExceeded.Action)
	if l.Shadow || l.OnExceeded.Shadow {
		action = unbounded
	}
	// Any action that allows is more lenient than the longest delay.
	delay := l.OnExceeded.MaxDelay.Seconds()
	if action > actionLeniency(config.Delay) {
		delay = unbounded
	}

	return append(banLeniency(l.OnExceeded.Ban),
		rate,
		burst,
		initial,
		action,
		delay,
		acceleration,
		growth,
		1/l.Lease.Seconds(), // a shorter lease gives a lost place back sooner
		unboundedIfZero(l.MaxWeight.Float()),
		unboundedIfZero(l.MaxAcceleration),
		oneIf(l.Quota),
		oneIf(!l.Always),
	)
}

// hitsIn returns how many hits some units pay for, so that a change of cost is comparable
// with a change of amount.
func (l *Limit) hitsIn(units config.Amount) float64 {
	// With a cost of 0 too, the division would give NaN.
	if units == 0 {
		return 0
	}
	return float64(units) / float64(l.Cost)
}

// actionLeniency depends on the order of the actions, which runs from the strictest.
func actionLeniency(action config.Action) float64 { return float64(action) }

func banLeniency(ban *bans.Policy) leniency {
	if ban == nil {
		return leniency{unbounded, unbounded, unbounded, unbounded, unbounded}
	}
	// A longer span gathers more denials, so it is stricter.
	span := 1 / ban.Within.Seconds()
	if ban.After == 1 {
		// Any span holds one denial.
		span = 0
	}
	return leniency{
		float64(ban.After),
		span,
		1 / ban.For.Seconds(),
		1 / ban.Factor,
		1 / ban.Max.Seconds(),
	}
}

func (t Terms) leniency() leniency {
	return leniency{1 / t.Cost.Float(), oneIf(t.Shadow), oneIf(t.Quota)}
}

// unboundedIfZero is for a maximum that is zero when it is not set.
func unboundedIfZero(most float64) float64 {
	if most == 0 {
		return unbounded
	}
	return most
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
