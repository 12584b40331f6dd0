package descriptors

import (
	"math"
	"math/bits"
	"math/rand/v2"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
)

// tokens returns the price of hits x cost x weight.
func (l *Limit) tokens(hits uint64, cost, weight config.Amount) int64 {
	tokens, remainder := l.exactTokens(hits, cost, weight)
	if l.RandomRounding {
		if remainder > 0 && rand.Uint64N(uint64(l.Burst)) < remainder {
			tokens++
		}
		return tokens
	}
	if tokens == 0 && hits > 0 && cost > 0 && weight > 0 {
		return 1 // or endless tiny calls would be free
	}
	return tokens
}

// refundTokens is tokens for an amount that is given back.
func (l *Limit) refundTokens(hits uint64, cost, weight config.Amount) int64 {
	if tokens, remainder := l.exactTokens(hits, cost, weight); l.leeway(remainder) > 0 {
		return tokens + 1
	}
	return l.tokens(hits, cost, weight)
}

// exactTokens returns floor(capacity x hits x cost x weight / burst), at most
// MaxTokens, and the remainder out of burst.
func (l *Limit) exactTokens(hits uint64, cost, weight config.Amount) (tokens int64, remainder uint64) {
	const one = uint64(config.One)
	// The product has twelve decimal places, so it is kept as an amount and a
	// further six places.
	each, eachRest, tooBig1 := mulAddDiv(uint64(cost), uint64(weight), 0, one)
	carried, rest, _ := mulAddDiv(hits, eachRest, 0, one)
	amount, _, tooBig2 := mulAddDiv(hits, each, carried, 1)
	if hits > 0 && (tooBig1 || tooBig2) {
		return backend.MaxTokens, 0
	}

	capacity, burst := uint64(l.shape.Capacity), uint64(l.Burst)
	if l.shape.Algorithm == backend.Counter {
		capacity, burst = 1, one
	}
	restTokens, _, _ := mulAddDiv(capacity, rest, 0, one)
	price, remainder, _ := mulAddDiv(capacity, amount, restTokens, max(burst, 1))
	if price >= backend.MaxTokens {
		return backend.MaxTokens, 0
	}
	return int64(price), remainder
}

// mulAddDiv divides a x b + add by c. A quotient past 64 bits saturates.
func mulAddDiv(a, b, add, c uint64) (quotient, remainder uint64, saturated bool) {
	hi, lo := bits.Mul64(a, b)
	lo, carry := bits.Add64(lo, add, 0)
	if hi += carry; hi >= c {
		return math.MaxUint64, 0, true
	}
	quotient, remainder = bits.Div64(hi, lo, c)
	return quotient, remainder, false
}
