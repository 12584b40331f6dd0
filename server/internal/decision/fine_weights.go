package decision

import (
	"slices"

	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// This file is for weights of more than six places, which a formula or a prediction can give.

// ExactWeight returns the weight that the check was priced at.
func (c *Check) ExactWeight() fine.Weight { return fine.Join(c.Weight, c.WeightRest) }

// hasFineWeight reports whether the call's weight on a meter is more than a short receipt
// can hold, since earlier releases refuse one with over six places.
func (d *Decision) hasFineWeight(w *descriptors.Weighing) bool {
	return slices.ContainsFunc(d.buckets, func(c Check) bool { return c.Limit.Meter == w.Meter && c.WeightRest != 0 })
}

// restateAsTotals restates stamps with a fine weight as one hit of the call's total weight. Earlier
// releases read only six places of a stamp, and the hits would multiply their error. This will
// not do for a short receipt, whose settlement needs the hits.
func restateAsTotals(stamps []receipt.Stamp) {
	for i := range stamps {
		stamp := &stamps[i]
		total, fits := fine.Join(stamp.Weight, stamp.WeightRest).Total(stamp.Hits)
		if stamp.WeightRest != 0 && fits {
			stamp.Hits = 1
			stamp.Weight, stamp.WeightRest = total.Split()
		}
	}
}
