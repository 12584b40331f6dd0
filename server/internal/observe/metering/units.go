package metering

import (
	"math"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// units are an amount of a meter. History has six places, and a call's price can have more. So
// what rounding takes is counted too, or a million calls of 0.0000042 would be billed as 4.
type units struct {
	rounded history.Quantity
	rest    history.Quantity // in millionths
}

// unitsOf returns hits x cost x weight.
func unitsOf(hits uint64, cost config.Amount, weight fine.Weight) units {
	product := weight.Times(hits, cost)
	if product.Nearest() == math.MaxInt64 {
		// A quantity holds far more than an amount. Past nine trillion, six places of the weight must do.
		return units{rounded: history.Product(hits, cost, weight.Nearest())}
	}
	u := units{rounded: history.Product(1, config.One, product.Nearest())}

	// The rest is in the eighteenth place, which is a millionth of a millionth of what it is counted in.
	const millionth config.Amount = 1
	rest := product.Rest()
	if rest > 0 {
		u.rest = history.Product(1, millionth, config.Amount(rest))
	} else if rest < 0 {
		u.rest = history.Product(1, millionth, config.Amount(-rest)).Negated()
	}
	return u
}

func (u units) plus(other units) units {
	return units{rounded: u.rounded.Plus(other.rounded), rest: u.rest.Plus(other.rest)}
}

func (u units) negated() units { return units{rounded: u.rounded.Negated(), rest: u.rest.Negated()} }

// countIn adds the units to a meter's figures.
func (u units) countIn(usage *history.Usage, meter string) {
	usage.Count(history.Name{Kind: history.Units, Label: meter}, u.rounded)
	if u.rest != (history.Quantity{}) {
		usage.Count(history.Name{Kind: history.UnitsRest, Label: meter}, u.rest)
	}
}
