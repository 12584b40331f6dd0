package descriptors

import (
	"math/rand/v2"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// This file converts between a limit's own unit and its bucket's tokens. A config.Amount is a
// whole number of millionths of a unit, and a full bucket is worth the limit's burst.

// leastAmount is a millionth of a unit.
const leastAmount config.Amount = 1

// tokens returns the price of hits x cost x weight.
func (l *Limit) tokens(hits uint64, cost config.Amount, weight fine.Weight) int64 {
	tokens, remainder := l.exactTokens(hits, cost, weight)
	if l.RandomRounding {
		// Rounding up with a chance of remainder in burst makes the price exact on average.
		if remainder > 0 && rand.Uint64N(uint64(l.Burst)) < remainder {
			tokens++
		}
		return tokens
	}
	if tokens == 0 && hits > 0 && cost > 0 && weight != (fine.Weight{}) {
		return 1 // or endless tiny calls would be free
	}
	return tokens
}

// refundTokens is tokens for an amount that is given back. It rounds up where there is leeway,
// so that what is given back pays for the same amount again.
func (l *Limit) refundTokens(hits uint64, cost config.Amount, weight fine.Weight) int64 {
	tokens, remainder := l.exactTokens(hits, cost, weight)
	if remainder > 0 && l.hasLeeway() {
		return tokens + 1
	}
	return l.tokens(hits, cost, weight)
}

// probeTokens returns what a bucket must hold to count as not yet spent. That is one unit, or
// one hit if that is less: a dollar is a poor test of a budget spent by the cent.
func (l *Limit) probeTokens(cost config.Amount, weight fine.Weight) int64 {
	// A bucket that is smaller than a unit is asked for all that it can hold.
	unit := min(config.One, max(l.Burst, leastAmount))
	tokens, _ := l.exactTokens(1, unit, fine.Of(config.One))

	hitTokens, _ := l.exactTokens(1, cost, weight)
	if hitTokens > 0 {
		tokens = min(tokens, hitTokens)
	}
	// Even an empty bucket has room for no tokens.
	return max(tokens, 1)
}

// exactTokens returns floor(capacity x hits x cost x weight / burst), at most
// MaxTokens, and the remainder out of burst.
func (l *Limit) exactTokens(hits uint64, cost config.Amount, weight fine.Weight) (tokens int64, remainder uint64) {
	product := weight.Times(hits, cost)
	if product.TooBig {
		return backend.MaxTokens, 0
	}

	capacity := uint64(l.shape.Capacity)
	burst := uint64(l.Burst)
	if l.isCounter() {
		// One unit is one token, even under a limit of 0.
		capacity = 1
		burst = uint64(config.One)
	}
	// What is less than a millionth joins the sum before the division by burst, so the price
	// is as if rounded once.
	fromParts, _, _ := fine.MulAddDiv(capacity, product.Parts, 0, fine.PartsInAMillionth)
	price, remainder, _ := fine.MulAddDiv(capacity, product.Millionths, fromParts, max(burst, 1))
	if price >= backend.MaxTokens {
		return backend.MaxTokens, 0
	}
	return int64(price), remainder
}

// Units returns how much of the limit's unit some tokens are worth, rounded down.
func (l *Limit) Units(tokens int64) config.Amount {
	if tokens <= 0 || l.Burst == 0 {
		return 0
	}
	burst := uint64(l.Burst)
	capacity := uint64(max(l.shape.Capacity, 1))

	// The tokens may be a price that was rounded down, so they count as just under one more.
	var almostAToken uint64
	if l.hasLeeway() {
		almostAToken = burst - 1
	}
	units, _, _ := fine.MulAddDiv(uint64(tokens), burst, almostAToken, capacity)

	// An overdrawn bucket stops at MaxTokens, which is this many of the largest limit.
	const mostBuckets = backend.MaxTokens / backend.MaxCapacity
	return config.Amount(min(units, uint64(mostBuckets*config.MaxAmount)))
}

// hasLeeway reports whether to allow for the fraction of a token that a price loses to rounding.
// Refunds and remainders do, or a bucket could come up one call short. A rule that asks for a
// smaller capacity does so to study that very error, and gets no allowance.
func (l *Limit) hasLeeway() bool { return l.shape.Capacity == backend.MaxCapacity }
