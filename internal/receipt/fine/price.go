package fine

import "github.com/tollgate-rls/tollgate/config"

// most is the heaviest weight.
var most = Of(config.MaxAmount)

// Plus returns the sum, which stops at config.MaxAmount.
func (w Weight) Plus(other Weight) Weight {
	rest := w.rest + other.rest
	sum := Weight{
		millionths: w.millionths + other.millionths + rest/RestsInAMillionth,
		rest:       rest % RestsInAMillionth,
	}
	return Min(sum, most)
}

// PricedAt returns what w units cost, where per of them cost price. It is rounded down in the
// eighteenth place, and stops at config.MaxAmount.
func (w Weight) PricedAt(price config.Amount, per uint64) Weight {
	product := w.Times(1, price)
	if !product.TooBig {
		return product.over(per)
	}
	// Dividing first loses what lies past the eighteenth place, which is nothing beside so much.
	return w.Times(1, config.One).over(per).Times(1, price).over(1)
}

// over returns the product divided by a number above 0.
func (p Product) over(divisor uint64) Weight {
	parts, _, _ := MulAddDiv(p.Millionths%divisor, PartsInAMillionth, p.Parts, divisor)
	const partsInARest = PartsInAMillionth / RestsInAMillionth
	return Min(Weight{millionths: p.Millionths / divisor, rest: parts / partsInARest}, most)
}

// Rest returns what Nearest takes from the product, in the eighteenth place. It is negative if
// Nearest rounds up.
func (p Product) Rest() int64 {
	_, rest := p.over(1).Split()
	return rest
}
