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

const millionths, maxHidden = 1e6, 4e18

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
	span, fade := float64(b.Expires-b.At), float64(backend.MaxFactor)
	if surplus := total - span*float64(s.Gain)/float64(s.Every); surplus > 0 {
		fade = min(math.Ceil(span*tokens/surplus), fade)
	}
	setHidden(b, b.At+int64(fade), min(math.Floor(tokens*millionths/s.Price+0.5), maxHidden))
}

func setHidden(b *Bucket, until int64, amount float64) {
	if b.Log = nil; amount > 0 {
		b.Log = []Entry{{At: until, Tokens: int64(amount)}}
	}
}

// drainHidden lets time pass from b.At, and takes off the tokens that the shown
// bucket had no room for.
func drainHidden(b *Bucket, s *backend.Shape, elapsed int64, spilled float64) {
	if len(b.Log) == 0 {
		return
	}
	hidden, amount := b.Log[0], 0.0
	if left := hidden.At - b.At; left > elapsed {
		amount = math.Ceil(float64(hidden.Tokens) * (float64(left-elapsed) / float64(left)))
	}
	setHidden(b, hidden.At, amount-math.Floor(max(spilled, 0)*millionths/s.Price))
}

// hiddenFor returns the time until nothing is hidden, if nothing more is charged.
func hiddenFor(b *Bucket, s *backend.Shape, now int64) int64 {
	if len(b.Log) == 0 {
		return 0
	}
	refill := math.Ceil((float64(b.Used) + hiddenTokens(b, s)) * float64(s.Every) / float64(s.Gain))
	return min(b.Log[0].At, b.At+int64(min(refill, backend.MaxFactor))) - now
}
