package bucket

import (
	"math"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// linger is how long a full bucket is kept when a new one would differ from it,
// by starting emptier or by refilling on another beat.
const linger = int64(time.Hour / time.Microsecond)

// tokenBucket regains tokens at a steady rate. At is the last refill, and Aux
// the fraction of a token left over from it, in units of 1/Every.
//
// A leaky bucket is the same level read as a queue: a call's turn comes when
// what is ahead of it has drained.
type tokenBucket struct{}

func (tokenBucket) start(b *Bucket, s *backend.Shape, now int64) {
	b.Used, b.At = s.Spent, now
}

func (tokenBucket) rescale(b *Bucket, s *backend.Shape) bool {
	// A token that is partly regained is let go, not magnified.
	level := b.Used - min(b.Aux, 1)
	total := math.Floor(restate(level, b.Price, s.Price)) + hiddenTokens(b, s)
	// A lower limit starts from an empty bucket, or one as far overdrawn as before.
	shown := min(total, float64(min(max(level, s.Capacity), 2*s.Capacity)))
	if s.Price < b.Price && total <= float64(2*s.Capacity) {
		shown = total
	}
	b.Used, b.Aux = int64(shown), 0
	hide(b, s, total-shown, total)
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
		b.Aux = 0 // left by a limit with another rate
	}
	elapsed := now - b.At
	if s.Stepped {
		elapsed -= elapsed % s.Period
	}
	if elapsed <= 0 {
		return b.Used
	}
	gained, fraction := mulDiv(elapsed, s.Gain, s.Every)
	if fraction += b.Aux; fraction >= s.Every {
		gained, fraction = gained+1, fraction-s.Every
	}
	regained := float64(gained)
	if gained >= backend.MaxTokens {
		regained = float64(elapsed) * float64(s.Gain) / float64(s.Every) // more than that may be hidden
	}
	drainHidden(b, s, elapsed, regained-float64(b.Used))
	b.At, b.Used, b.Aux = b.At+elapsed, b.Used-gained, fraction
	if b.Used <= 0 {
		b.Used, b.Aux = 0, 0
	}
	return b.Used
}

func (tokenBucket) charge(b *Bucket, s *backend.Shape, _, cost, _ int64) {
	b.Used = max(min(b.Used+cost, 2*s.Capacity), b.Used)
}

func (tokenBucket) refund(b *Bucket, s *backend.Shape, cost int64, undoes backend.Reading) {
	if undoes.At != 0 {
		elapsed := max(b.At-undoes.At, 0)
		if s.Stepped {
			elapsed = ceilDiv(elapsed, s.Period) * s.Period
		}
		drained, _ := mulDiv(elapsed, s.Gain, s.Every)
		cost = min(cost, max(undoes.Used-drained, 0))
	}
	drainHidden(b, s, 0, float64(cost-b.Used))
	if b.Used -= cost; b.Used <= 0 {
		b.Used, b.Aux = 0, 0
	}
}

func (tokenBucket) until(b *Bucket, s *backend.Shape, now, level int64) int64 {
	if b.Used <= level {
		return 0
	}
	span, remainder := mulDiv(b.Used-level, s.Every, s.Gain)
	span += ceilDiv(remainder-b.Aux, s.Gain)
	if s.Stepped {
		span = ceilDiv(span, s.Period) * s.Period
	}
	return b.At - now + span
}

func (t tokenBucket) horizon(b *Bucket, s *backend.Shape, now int64) (reset, keep int64) {
	reset = t.until(b, s, now, 0)
	keep = max(drainsIn(b, s, now), hiddenFor(b, s, now))
	if s.Spent > 0 || s.Stepped {
		keep += linger
	}
	return reset, keep
}

// drainsIn is the time until the bucket is full, to within a microsecond. The script
// needs only this much of until, and doubles cost it far less than exact division.
func drainsIn(b *Bucket, s *backend.Shape, now int64) int64 {
	if b.Used == 0 {
		return 0
	}
	span := int64(min(math.Ceil((float64(float64(b.Used)*float64(s.Every))-float64(b.Aux))/float64(s.Gain)), backend.MaxTokens))
	if s.Stepped {
		span = ceilDiv(span, s.Period) * s.Period
	}
	return b.At - now + span
}
