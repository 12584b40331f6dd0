package bucket

import (
	"math"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

const (
	// leastLinger is how long a full bucket is kept when a new one would differ from it at all.
	leastLinger = int64(time.Hour / time.Microsecond)
	// savedPeriods is for how many periods a full bucket keeps the allowance that it has saved.
	savedPeriods = 10
)

// tokenBucket regains tokens at a steady rate. At is the last refill, and Aux
// the fraction of a token left over from it, in units of 1/Every. Since the fraction is
// carried, the rate is exact however often the bucket is read.
//
// A leaky bucket is the same level read as a queue: a call's turn comes when
// what is ahead of it has drained.
type tokenBucket struct{}

func (tokenBucket) start(b *Bucket, s *backend.Shape, now int64) {
	b.Used = s.Spent
	b.At = now
}

// rescale never refuses, since what does not fit is hidden. See hidden.go.
func (tokenBucket) rescale(b *Bucket, s *backend.Shape) bool {
	// A token that is partly regained is let go, or a higher price would magnify it.
	level := plus(b.Used, -min(b.Aux, 1))
	wasOwed := hidesDebt(b)
	total := math.Floor(restate(level, b.Price, s.Price)) + hiddenTokens(b, s)

	// At worst, a lower limit starts from an empty bucket, or one as far overdrawn as before.
	shown := min(total, float64(max(level, s.Capacity)))
	raisesLimit := s.Price < b.Price
	if raisesLimit && (wasOwed || total <= float64(usualOverdraft(s))) {
		// A higher limit gets back all that was hidden, even if that overdraws it.
		shown = total
	}
	shown = min(shown, float64(deepestDebt(s)))
	b.Used = int64(shown)
	b.Aux = 0
	hide(b, s, total-shown, total)
	if wasOwed && len(b.Log) > 0 {
		b.Log[0].At = owedMark // in a log that hide has just made
	}
	return true
}

func (tokenBucket) rewind(b *Bucket, _ *backend.Shape, now int64) bool {
	if b.At <= now+clockSlack {
		return false
	}
	b.At = now
	return true
}

func (tokenBucket) advance(b *Bucket, s *backend.Shape, now int64) int64 {
	if b.Aux >= s.Every {
		// This is no fraction of Every, so a limit with another rate must have left it.
		b.Aux = 0
	}
	elapsed := now - b.At
	if s.Stepped {
		// At moves by whole periods only, so the steps keep to the time of the first use.
		elapsed -= elapsed % s.Period
	}
	if elapsed <= 0 {
		return b.Used
	}

	gained, fraction := gainIn(elapsed, s)
	fraction += b.Aux
	if fraction >= s.Every {
		gained++
		fraction -= s.Every
	}
	drainHidden(b, s, elapsed, gained-float64(b.Used))

	b.At += elapsed
	b.Aux = fraction
	giveBack(b, gained)
	return b.Used
}

// gainIn returns the whole tokens that a bucket regains in some time, and the fraction of
// another in units of 1/Every.
func gainIn(elapsed int64, s *backend.Shape) (tokens float64, fraction int64) {
	exact, fraction := mulDiv(elapsed, s.Gain, s.Every)
	if exact < backend.MaxTokens {
		return float64(exact), fraction
	}
	// The quotient has saturated, but more than that may be owed or hidden. Like plus, this
	// errs in the caller's favour.
	return math.Floor(float64(elapsed)*float64(s.Gain)/float64(s.Every)) + grain, 0
}

// giveBack takes tokens out of use. A full bucket can save up nothing more, not even a fraction.
func giveBack(b *Bucket, tokens float64) {
	b.Used = plus(b.Used, -int64(min(tokens, float64(b.Used))))
	if b.Used <= 0 {
		b.Used = 0
		b.Aux = 0
	}
}

func (tokenBucket) charge(b *Bucket, r *backend.Request, _ int64) {
	s := r.Shape
	deepest := min(plus(s.Capacity, max(r.Overdraft, s.Capacity)), deepestDebt(s))
	bounded := min(plus(b.Used, WholeCost(r)), deepest)
	// The level may be past this request's bound already, and a charge must not lower it.
	b.Used = max(bounded, b.Used)
}

func (tokenBucket) refund(b *Bucket, s *backend.Shape, cost int64, undoes backend.Reading) {
	back := float64(cost)
	if undoes.At != 0 {
		// The charge was the last of undoes.Used to go in, so it is the last to drain. What
		// has drained of it is not given back again.
		elapsed := max(b.At-undoes.At, 0)
		if s.Stepped {
			// At is the latest step, and the charge was made some way into an earlier one.
			elapsed = wholePeriods(elapsed, s)
		}
		drained, _ := gainIn(elapsed, s)
		back = min(back, max(float64(undoes.Used)-drained, 0))
	}
	drainHidden(b, s, 0, back-float64(b.Used))
	giveBack(b, back)
}

func (tokenBucket) until(b *Bucket, s *backend.Shape, now, level int64) int64 {
	if b.Used <= level {
		return 0
	}
	// This is (tokens*Every - Aux) / Gain, rounded up, in two steps because the product
	// can pass 64 bits.
	span, remainder := mulDiv(b.Used-level, s.Every, s.Gain)
	span += ceilDiv(remainder-b.Aux, s.Gain)
	if s.Stepped {
		span = wholePeriods(span, s)
	}
	return b.At - now + span
}

func (t tokenBucket) horizon(b *Bucket, s *backend.Shape, now int64) (reset, keep int64) {
	reset = t.until(b, s, now, 0)
	keep = max(drainsIn(b, s, now), hiddenFor(b, s, now))
	return reset, keep + linger(s)
}

// linger returns how long a bucket is kept once it is full.
func linger(s *backend.Shape) int64 {
	switch {
	case s.Spent > 0:
		// A new bucket starts emptier, so forgetting this one takes allowance away. The upper
		// bound keeps the expiry exact in Lua.
		return min(max(savedPeriods*s.Period, leastLinger), backend.MaxFactor)
	case s.Stepped:
		// A new bucket holds as much, and only refills at other instants.
		return leastLinger
	}
	return 0
}

// drainsIn is the time until the bucket is full, to within a microsecond. The script
// needs only this much of until, and doubles cost it far less than exact division.
func drainsIn(b *Bucket, s *backend.Shape, now int64) int64 {
	if b.Used == 0 {
		return 0
	}
	// The outer conversion forbids fusing the product with the subtraction, which Lua cannot do.
	product := float64(float64(b.Used) * float64(s.Every))
	exact := (product - float64(b.Aux)) / float64(s.Gain)
	span := int64(min(math.Ceil(exact), backend.MaxTokens))
	if s.Stepped {
		span = wholePeriods(span, s)
	}
	return b.At - now + span
}
