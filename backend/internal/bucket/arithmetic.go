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

// restate returns what tokens bought at one price cost at another. It and its
// callers use doubles, in this order and unfused, because Lua must agree.
func restate(tokens int64, from, to float64) float64 { return float64(tokens) * to / from }

// repriced is restate from the bucket's price to the shape's, in whole tokens.
func repriced(tokens int64, b *Bucket, s *backend.Shape) int64 {
	return int64(min(restate(tokens, b.Price, s.Price), backend.MaxTokens))
}

// outgrows reports whether a shape is a lower limit that tokens would overdraw.
func outgrows(tokens int64, b *Bucket, s *backend.Shape) bool {
	return s.Price > b.Price && repriced(tokens, b, s) > s.Capacity
}
