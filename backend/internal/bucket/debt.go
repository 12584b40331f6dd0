package bucket

import (
	"math"

	"github.com/tollgate-rls/tollgate/backend"
)

// A token bucket may be charged far more than it holds, and is then in debt until it has
// regained the difference. While a request is applied, the whole level is in Used.
//
// Earlier releases refuse a level that high, so it is not stored that way. Used keeps up to
// MaxTokens, and the rest joins the amount that hidden.go keeps. They carry that along, and
// take off it only what the bucket regains once it is full, so they lose none of it.
//
// The entry's At is then owedMark, plus the grains of debt that are in its amount. To an
// earlier release that is a time so far off that nothing fades.

const (
	// maxExact is the level up to which a double holds every whole number.
	maxExact = 1 << 53
	// grain is a number of tokens that is more than a double can lose of any level.
	grain = 64
	// owedMark leaves room below maxExact for the grains of the deepest debt.
	owedMark = 3 << 51
)

// CarriesDebt reports whether an algorithm is one of those that heed Excess and Overdraft.
func CarriesDebt(a backend.Algorithm) bool {
	return a == backend.TokenBucket || a == backend.LeakyBucket
}

// WholeCost returns a request's Cost with any Excess that its bucket counts, as a double holds it.
func WholeCost(r *backend.Request) int64 {
	if r.Cost < backend.MaxTokens || !CarriesDebt(r.Shape.Algorithm) {
		return r.Cost
	}
	return int64(float64(r.Cost + r.Excess))
}

// usualOverdraft is the most tokens that charges with no Overdraft can leave in use.
func usualOverdraft(s *backend.Shape) int64 { return 2 * s.Capacity }

// deepestDebt is the most tokens that any charges can leave in use.
func deepestDebt(s *backend.Shape) int64 { return backend.MaxBucketsUsed * s.Capacity }

// plus adds tokens to a level in doubles, as Lua must. Where that rounds, it errs low, or a
// bucket could come up one call short.
func plus(level, tokens int64) int64 {
	sum := float64(level) + float64(tokens)
	if level > maxExact || sum > maxExact {
		sum -= grain
	}
	return int64(sum)
}

// hidesDebt reports whether what a bucket hides was owed, so that a higher limit must find all of it.
func hidesDebt(b *Bucket) bool { return len(b.Log) > 0 && b.Log[0].At >= owedMark }

// amountOwed returns some tokens of debt in the millionths of a hidden amount.
func amountOwed(tokens float64, b *Bucket) float64 { return math.Ceil(tokens * millionths / b.Price) }

// loadDebt moves a stored bucket's debt into Used.
func loadDebt(b *Bucket) {
	if !hidesDebt(b) {
		return
	}
	debt := float64(b.Log[0].At-owedMark) * grain
	amount := float64(b.Log[0].Tokens)
	hidden := amount - amountOwed(debt, b)
	if hidden < 0 && amount < maxHidden {
		// An earlier release has taken off what the bucket regained.
		debt = min(debt, math.Floor(amount*b.Price/millionths))
	}
	b.Used = int64(float64(b.Used) + debt)
	setHidden(b, owedMark, hidden)
}

// storeDebt is the reverse of loadDebt.
func storeDebt(b *Bucket, s *backend.Shape) {
	if b.Used <= usualOverdraft(s) {
		return
	}
	var hidden float64
	if len(b.Log) > 0 {
		hidden = float64(b.Log[0].Tokens)
	}
	grains := math.Ceil(max(float64(b.Used)-backend.MaxTokens, 0) / grain)
	debt := grains * grain
	b.Used -= int64(debt)
	setHidden(b, owedMark+int64(grains), min(hidden+amountOwed(debt, b), maxHidden))
}
