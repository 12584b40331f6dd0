package bucket

import (
	"math"

	"github.com/tollgate-rls/tollgate/backend"
)

// A token bucket whose limit is lowered may have used more than it now holds. It
// shows an empty bucket, so that it recovers at the lower limit's pace, and hides
// the rest in case the higher limit comes back.
//
// What is hidden is the only entry of the Log, which earlier releases carry along
// unread. Its Tokens are millionths of a unit, and they fade evenly to nothing by
// its At: as fast as the higher limit would have regained more than the lower.

const (
	// millionths is the price at which hidden usage is kept. It belongs to no limit, so
	// the entry needs no conversion when the limit changes again.
	millionths = 1e6
	// maxHidden keeps the amount within an int64.
	maxHidden = 4e18
)

// hiddenTokens returns what is hidden, at the shape's price.
func hiddenTokens(b *Bucket, s *backend.Shape) float64 {
	if len(b.Log) == 0 {
		return 0
	}
	return math.Floor(restate(b.Log[0].Tokens, millionths, s.Price))
}

// hide puts away some of a bucket's total tokens, both at the shape's price.
func hide(b *Bucket, s *backend.Shape, tokens, total float64) {
	// The higher limit is not at hand, but the bucket's expiry tells its rate.
	// It would have regained the total in that span, which is surplus more than this one does.
	span := float64(b.Expires - b.At)
	surplus := total - span*float64(s.Gain)/float64(s.Every)

	// With no surplus, what is hidden all but never fades, and goes only by spilling.
	fade := float64(backend.MaxFactor)
	if surplus > 0 {
		fade = min(math.Ceil(span*tokens/surplus), fade)
	}
	nearest := math.Floor(tokens*millionths/s.Price + 0.5)
	setHidden(b, b.At+int64(fade), min(nearest, maxHidden))
}

// setHidden makes a new log, since a snapshot of the bucket may share the old one.
func setHidden(b *Bucket, until int64, amount float64) {
	b.Log = nil
	if amount > 0 {
		b.Log = []Entry{{At: until, Tokens: int64(amount)}}
	}
}

// drainHidden lets time pass from b.At, and takes off the spilled tokens: those that were
// regained or refunded when the shown bucket was full already. Below zero there are none.
func drainHidden(b *Bucket, s *backend.Shape, elapsed int64, spilled float64) {
	if len(b.Log) == 0 {
		return
	}
	hidden := b.Log[0]
	left := hidden.At - b.At

	// Both roundings keep more hidden, so that frequent calls cannot wear it away.
	var amount float64
	if left > elapsed {
		unfaded := float64(left-elapsed) / float64(left)
		amount = math.Ceil(float64(hidden.Tokens) * unfaded)
	}
	amount -= math.Floor(max(spilled, 0) * millionths / s.Price)
	setHidden(b, hidden.At, amount)
}

// hiddenFor returns the time until nothing is hidden, if nothing more is charged.
func hiddenFor(b *Bucket, s *backend.Shape, now int64) int64 {
	if len(b.Log) == 0 {
		return 0
	}
	total := float64(b.Used) + hiddenTokens(b, s)
	refill := math.Ceil(total * float64(s.Every) / float64(s.Gain))
	regainedAt := b.At + int64(min(refill, backend.MaxFactor))
	fadedAt := b.Log[0].At
	return min(fadedAt, regainedAt) - now
}
