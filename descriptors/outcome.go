package descriptors

import (
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// An Outcome is what a settling call says of one meter of an earlier call. Match lists those
// that the call brings, and Price adds those of priced meters. The buckets are corrected by the
// bill's lines, and usage history by these.
type Outcome struct {
	// Receipt is the receipt's ID, or 0 if the settlement brought only a weight.
	Receipt uint64
	Meter   string
	// Amount and AmountRest are the call's total, split as a Line's weight is. With PerHit they
	// are the weight of each hit.
	Amount     config.Amount
	AmountRest int64
	PerHit     bool
	// IsTrue is set if the amount is what the call used, and not the meter's otherwise.
	IsTrue bool
	// KeepsEstimate is set if the receipt came back with no amount, and there is no otherwise.
	KeepsEstimate bool
	// Terms are those of the receipt for the meter, or nil.
	Terms *receipt.Terms
	// Stamps say whose history counted the meter.
	Stamps []receipt.Stamp
	// MustNotRepeat is set if it is worth asking whether the same outcome has come before.
	// Whoever finds that it has sets Repeated, before Price.
	MustNotRepeat, Repeated bool
}

// Corrects reports whether the outcome is to change what the call was charged and billed.
func (o *Outcome) Corrects() bool { return !o.Repeated && !o.KeepsEstimate }

func (o *Outcome) amount() fine.Weight { return fine.Join(o.Amount, o.AmountRest) }

// outcomeOf returns the call's outcome for one meter of a receipt, or nil.
func (b *Bill) outcomeOf(id uint64, meter string) *Outcome {
	for i := range b.Outcomes {
		if o := &b.Outcomes[i]; o.Receipt == id && o.Meter == meter {
			return o
		}
	}
	return nil
}

// outcome describes a settlement whose receipt, if it has one, is still whole.
func (s *settlement) outcome() Outcome {
	o := Outcome{Meter: s.meter, PerHit: s.short != nil, IsTrue: s.isTrue, KeepsEstimate: s.keepsEstimate}
	o.Amount, o.AmountRest = s.actual.Split()
	if s.receipt == nil {
		// A weight alone has no id to know it by.
		return o
	}
	o.Receipt = s.receipt.ID
	o.Terms = s.receipt.TermsOf(s.meter)
	for _, stamp := range s.receipt.Stamps {
		if stamp.Meter == s.meter {
			o.Stamps = append(o.Stamps, stamp)
		}
	}
	// Estimated limits are meant to cost the store nothing for each call, so a settlement of
	// nothing else goes unchecked.
	chargedExactly := slices.ContainsFunc(s.receipt.Charges, func(c receipt.Charge) bool {
		return c.Meter == s.meter && c.Limit.Algorithm != backend.Estimated
	})
	matters := chargedExactly || o.Stamps != nil || o.Terms != nil
	// An estimate that stands changes nothing, and the true amount may yet come.
	o.MustNotRepeat = matters && !s.keepsEstimate
	return o
}

// addMissingOutcomes deals with the meters that await an amount, and whose receipt has come back
// without one. Envoy leaves out a descriptor that it has no number for, so that is how a
// response without usage looks.
func (b *Bill) addMissingOutcomes() {
	for _, returned := range b.receipts {
		for i := range returned.Terms {
			terms := &returned.Terms[i]
			if terms.Awaited && terms.Parts == nil && !b.settlesMeter(returned.ID, terms.Meter) {
				b.addSettlement(returned.withoutAmount(terms))
			}
		}
	}
}

// withoutAmount settles a meter at its otherwise, or else at its estimate, but at no less than the
// call is known to have used.
func (r *returnedReceipt) withoutAmount(terms *receipt.Terms) settlement {
	s := settlement{item: r.item, meter: terms.Meter, receipt: r.Receipt}
	if terms.Otherwise != nil {
		s.actual = fine.Of(*terms.Otherwise)
	} else {
		s.actual = terms.Estimate
		s.keepsEstimate = true
	}
	if floor := r.floors[terms.Meter]; fine.Min(floor, s.actual) != floor {
		s.actual = floor
		s.keepsEstimate = false
	}
	return s
}

// settlesMeter counts a short receipt alone as one for any call, since it has no id.
func (b *Bill) settlesMeter(id uint64, meter string) bool {
	return b.outcomeOf(id, meter) != nil || b.outcomeOf(0, meter) != nil
}
