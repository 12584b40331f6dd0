package bucket

import (
	"math/bits"
	"time"

	"github.com/tollgate-rls/tollgate/backend"
)

// mulDiv returns the exact quotient and remainder of a*b/c, for a and b not
// negative. The quotient saturates at MaxTokens, with no remainder.
func mulDiv(a, b, c int64) (quotient, remainder int64) {
	hi, lo := bits.Mul64(uint64(a), uint64(b))
	if hi >= uint64(c) {
		// The quotient does not fit 64 bits, or c is zero. Div64 would panic at either.
		return backend.MaxTokens, 0
	}
	q, r := bits.Div64(hi, lo, uint64(c))
	if q >= backend.MaxTokens {
		return backend.MaxTokens, 0
	}
	return int64(q), int64(r)
}

// ceilDiv rounds a/b up, for b above zero.
func ceilDiv(a, b int64) int64 {
	if a > 0 {
		return (a + b - 1) / b
	}
	// Go's division rounds towards zero, which here is up.
	return a / b
}

// wholePeriods rounds a span of time up to a multiple of the shape's period.
func wholePeriods(span int64, s *backend.Shape) int64 {
	return ceilDiv(span, s.Period) * s.Period
}

// restate returns what tokens bought at one price cost at another. It and its
// callers use doubles, in this order and unfused, because Lua must agree.
func restate(tokens int64, from, to float64) float64 { return float64(tokens) * to / from }

// repriced is restate from the bucket's price to the shape's, rounded down to whole tokens.
func repriced(tokens int64, b *Bucket, s *backend.Shape) int64 {
	return int64(min(restate(tokens, b.Price, s.Price), backend.MaxTokens))
}

// lowersLimit reports whether a shape's limit is lower than the one that the bucket was
// last charged under. The lower the limit, the more tokens each of its units costs.
func lowersLimit(b *Bucket, s *backend.Shape) bool { return s.Price > b.Price }

// outgrows reports whether a shape is a lower limit that tokens would overdraw.
func outgrows(tokens int64, b *Bucket, s *backend.Shape) bool {
	return lowersLimit(b, s) && repriced(tokens, b, s) > s.Capacity
}

func microseconds(n int64) time.Duration { return time.Duration(n) * time.Microsecond }
