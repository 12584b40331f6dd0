package bucket

import (
	"math/bits"

	"github.com/tollgate-rls/tollgate/backend"
)

// mulDiv returns the exact quotient and remainder of a*b/c, for a and b not
// negative. The quotient saturates at MaxTokens.
func mulDiv(a, b, c int64) (quotient, remainder int64) {
	hi, lo := bits.Mul64(uint64(a), uint64(b))
	if hi < uint64(c) {
		if q, r := bits.Div64(hi, lo, uint64(c)); q < backend.MaxTokens {
			return int64(q), int64(r)
		}
	}
	return backend.MaxTokens, 0
}

// ceilDiv rounds a/b up, for b above zero.
func ceilDiv(a, b int64) int64 {
	if a > 0 {
		return (a + b - 1) / b
	}
	return a / b
}

// repriced returns what tokens bought at the bucket's price cost at the shape's,
// up to a full bucket. It uses doubles, in this order, because Lua must agree.
func repriced(tokens int64, b *Bucket, s *backend.Shape) int64 {
	return int64(min(float64(tokens)*s.Price/b.Price, float64(s.Capacity)))
}
