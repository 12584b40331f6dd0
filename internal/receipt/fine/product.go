package fine

import (
	"math"
	"math/bits"

	"github.com/tollgate-rls/tollgate/config"
)

// PartsInAMillionth is the unit of a product's Parts. A cost has six places and a weight has
// eighteen, so their product has eighteen more than an amount.
const PartsInAMillionth = 1_000_000_000_000_000_000

// A Product is hits x cost x weight, with nothing rounded.
type Product struct {
	Millionths uint64 // rounded down
	Parts      uint64 // less than PartsInAMillionth
	// TooBig is set if Millionths does not fit. It is then the most that does.
	TooBig bool
}

// Times returns hits x cost x w.
func (w Weight) Times(hits uint64, cost config.Amount) Product {
	const one = uint64(config.One)
	if hits == 0 {
		return Product{}
	}

	// First for one hit: the weight's six places, and then its further twelve.
	each, over, eachTooBig := MulAddDiv(uint64(cost), w.millionths, 0, one)
	fromRest, eachParts, _ := MulAddDiv(uint64(cost), w.rest, over*RestsInAMillionth, PartsInAMillionth)
	each, carry := bits.Add64(each, fromRest, 0)

	// Then for them all.
	carried, parts, _ := MulAddDiv(hits, eachParts, 0, PartsInAMillionth)
	millionths, _, tooBig := MulAddDiv(hits, each, carried, 1)
	if eachTooBig || carry > 0 || tooBig {
		return Product{Millionths: math.MaxUint64, TooBig: true}
	}
	return Product{Millionths: millionths, Parts: parts}
}

// Nearest returns the product rounded to six places, or the most that an amount's type holds.
func (p Product) Nearest() config.Amount { return p.plusOneIf(p.Parts >= PartsInAMillionth/2) }

// Ceiling is Nearest, rounded up.
func (p Product) Ceiling() config.Amount { return p.plusOneIf(p.Parts > 0) }

func (p Product) plusOneIf(roundsUp bool) config.Amount {
	switch {
	case p.Millionths >= math.MaxInt64:
		return math.MaxInt64
	case roundsUp:
		return config.Amount(p.Millionths + 1)
	}
	return config.Amount(p.Millionths)
}

// Total returns the weight of some hits together, or false if that is past config.MaxAmount.
func (w Weight) Total(hits uint64) (Weight, bool) {
	p := w.Times(hits, config.One)
	// At a cost of 1 the last six places are zeros, so this loses nothing.
	total := Weight{millionths: p.Millionths, rest: p.Parts / uint64(config.One)}
	return total, p.Ceiling() <= config.MaxAmount
}

// MulAddDiv divides a x b + add by c, in 128 bits. A quotient past 64 bits saturates.
func MulAddDiv(a, b, add, c uint64) (quotient, remainder uint64, saturated bool) {
	hi, lo := bits.Mul64(a, b)
	lo, carry := bits.Add64(lo, add, 0)
	hi += carry
	// Div64 would panic on such a quotient, as on a divisor of 0.
	if hi >= c {
		return math.MaxUint64, 0, true
	}
	quotient, remainder = bits.Div64(hi, lo, c)
	return quotient, remainder, false
}
