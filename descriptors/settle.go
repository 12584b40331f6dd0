package descriptors

import (
	"cmp"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// A metered call is charged an estimate, since its true weight is known only once it has been
// served. Its answer carries a receipt, and a later call brings that back with the true weight.
// Match reads each receipt into a settlement. Price turns each charge of it into a line, a
// correction, which pays or gets back the difference. A receipt also frees the call's places.

// A settlement gives an earlier call's true weight on a meter.
type settlement struct {
	item   int
	meter  string      // empty if it only frees places
	actual fine.Weight // the call's total or, with a short receipt, the weight of each hit
	isTrue bool        // the call used that much, as far as is known
	// keepsEstimate is set if there is no amount, and nothing to stand in for it.
	keepsEstimate bool
	// receipt is nil if the descriptor has a short receipt with no whole one inside.
	receipt *receipt.Receipt
	// charges are those of the receipt to correct: that meter's, and any places to free.
	charges []receipt.Charge
	// short is nil unless the descriptor has a short receipt.
	short *shortReceipt
	// outcomeIndex is its index in the bill's Outcomes, if it has a meter.
	outcomeIndex int
}

// isPlace reports whether a charge is a place that the call holds, and not tokens on a meter.
func isPlace(c *receipt.Charge) bool { return c.Place != 0 }

// addSettlement lists a settlement and its outcome, unless the call has the same already.
// Settling a thing twice would pay the difference twice.
func (b *Bill) addSettlement(s settlement) {
	if s.receipt != nil && slices.ContainsFunc(b.settlements, s.repeats) {
		// A short receipt may have settled the meter, but has none of the places. So a repeat goes
		// on as a settlement of those alone.
		s.meter = ""
	}
	if slices.ContainsFunc(b.settlements, s.repeats) {
		return
	}
	if s.receipt != nil {
		s.charges = b.chargesOf(&s)
		b.corrections += len(s.charges)
	}
	if s.meter != "" {
		s.outcomeIndex = len(b.Outcomes)
		b.Outcomes = append(b.Outcomes, s.outcome())
		b.corrections += len(b.Outcomes[s.outcomeIndex].Stamps)
	}
	b.settlements = append(b.settlements, s)
}

// chargesOf returns what a settlement is to correct. A call brings the same receipt once for each
// meter, and only the first of those frees its places.
func (b *Bill) chargesOf(s *settlement) (charges []receipt.Charge) {
	placesAreFreed := slices.ContainsFunc(b.settlements, func(earlier settlement) bool {
		return earlier.receipt != nil && earlier.receipt.ID == s.receipt.ID && earlier.short == nil
	})
	for _, c := range s.receipt.Charges {
		isOwn := c.Meter == s.meter
		if isPlace(&c) {
			isOwn = !placesAreFreed
		}
		if isOwn {
			charges = append(charges, c)
		}
	}
	return charges
}

// repeats reports whether two descriptors of a call settle the same thing.
func (s settlement) repeats(other settlement) bool {
	if s.meter != other.meter {
		return false
	}
	// A short receipt alone has no ID, so it is taken to be for the same call as any other.
	return s.receipt == nil || other.receipt == nil || s.receipt.ID == other.receipt.ID
}

// listCorrections turns the lines of a settling call into its corrections, beside
// the charges of any descriptors that have nothing to do with its receipts.
func (b *Bill) listCorrections() {
	b.takeRepeats()
	b.addPricedSettlements()
	for i := range b.settlements {
		s := &b.settlements[i]
		if s.receipt != nil {
			b.addCorrections(s)
		}
	}
	// Those were added last, and lines must be in the order of their items. The sort is stable
	// so that a mirror still follows its limit.
	slices.SortStableFunc(b.Lines, func(x, y Line) int { return cmp.Compare(x.Item, y.Item) })
}

// addCorrections adds a line for each charge of a whole receipt.
func (b *Bill) addCorrections(s *settlement) {
	hits := s.hitsOfTotal()
	kindIsGiven := false
	for i := range s.charges {
		charge := &s.charges[i]
		correction := &receipt.Correction{
			Receipt: s.receipt.ID,
			Issuer:  s.receipt.Issuer,
			Meter:   charge.Meter,
			Rule:    charge.Rule,
			Weight:  config.Amount(uint64(s.actual.Nearest()) / hits),
			Hits:    hits,
			Note:    charge.Note,
		}
		if !isPlace(charge) && s.meter != "" {
			// The receipt has only the meter's name, and the rules may no longer have the meter.
			charge.Limit.Meter = &config.Meter{Name: charge.Meter}
			outcome := &b.Outcomes[s.outcomeIndex]
			correction.Stamps = outcome.Stamps
			correction.PerHit = outcome.PerHit
			correction.Repeated = outcome.Repeated
		}
		if !s.isTrue {
			// What stands in for a missing amount says nothing of what calls weigh.
			charge.Kind = ""
			charge.Limit.MaxGrowth = nil
		}
		// A call must be learned from once, however many buckets it was charged to.
		if !kindIsGiven && charge.Kind != "" {
			correction.Kind = []byte(charge.Kind)
			kindIsGiven = true
		}

		// The limit is as it stood at the charge, so that both prices are in the same tokens.
		limit := compileLimit(&charge.Limit, neverCount)
		limit.Label = charge.Label
		line := Line{
			Item:          s.item,
			Limit:         limit,
			Hits:          1, // since the weight is the call's total
			Cost:          charge.Cost,
			Mirror:        charge.Mirror && i > 0, // the first has no line before it to mirror
			Correction:    correction,
			charge:        charge,
			keepsEstimate: s.keepsEstimate,
		}
		line.setWeight(s.actual)
		if s.short != nil {
			line.Hits = max(charge.Hits, 1) // that form gives the weight of each hit
		}
		b.Lines = append(b.Lines, line)
	}
}

// hitsOfTotal returns how many hits the true weight is for, of the call that a whole receipt is for.
func (s *settlement) hitsOfTotal() uint64 {
	if s.short != nil {
		return 1
	}
	hits := uint64(1)
	for i := range s.charges {
		hits = max(hits, s.charges[i].Hits)
	}
	return hits
}

// correct makes a line pay, or get back, the difference from what it was charged.
func (b *Bill) correct(line *Line, r *backend.Request) {
	charge := line.charge
	if charge == nil {
		charge = b.shortSettlementOf(line.Limit.Meter).short.guessCharge(line, r.Key)
	}

	// The call has been served, so no correction can deny it.
	r.Advisory = true
	if isPlace(charge) {
		r.Op = backend.Refund
		r.Cost = onePlace
		r.Place = charge.Place
		r.Undoes = charge.Reading
		return
	}
	// A bucket that was never charged has nothing to correct, and a limit of 0 has no price. A
	// settlement that has come before has made its correction.
	if charge.Unpaid || line.Limit.Amount == 0 || line.Correction.Repeated || line.keepsEstimate {
		skipRequest(r)
		return
	}

	price := line.Limit.tokens(line.Hits, line.Cost, line.weight())
	owed := price + line.excessOf(price) - charge.Tokens
	switch {
	case owed > 0:
		// The difference of two rounded prices can be a token too high.
		if charge.Tokens > 0 && owed > 1 && line.Limit.hasLeeway() {
			owed--
		}
		r.Op = backend.Take
		setWholeCost(r, owed)
		r.Always = true
		r.Overdraft = line.Limit.deepestDebt()
		r.Undoes = charge.Reading
	case owed < 0:
		r.Op = backend.Refund
		setWholeCost(r, -owed)
		r.Undoes = charge.Reading
	default:
		onlyLook(r)
	}
}
