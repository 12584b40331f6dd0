package metering

import (
	"math"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// unitsOf returns hits x cost x weight, rounded once to the six places that history has.
func unitsOf(hits uint64, cost config.Amount, weight fine.Weight) history.Quantity {
	units := weight.Times(hits, cost).Nearest()
	if units == math.MaxInt64 {
		// A quantity holds far more than an amount. Past nine trillion, six places of the weight must do.
		return history.Product(hits, cost, weight.Nearest())
	}
	return history.Product(1, config.One, units)
}
