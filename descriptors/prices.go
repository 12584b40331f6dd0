package descriptors

import (
	"errors"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// A meter with prices is made of other meters, its parts. It is estimated from their estimates
// and settled from their settlements. The receipt keeps the price, so a change of rules does
// not reach the calls that are under way.

var errNoPrice = errors.New("no price matches the call")

// priceOf returns the first of a meter's prices that fits the call, or nil.
func (b *Bill) priceOf(m *meter) *config.Price {
	for i := range m.Prices {
		if b.meetsAll(m.Prices[i].Match, m.patterns[i]) {
			return &m.Prices[i]
		}
	}
	return nil
}

// applyPrices weighs the call by its parts. It is skipped if they all are.
func (b *Bill) applyPrices(w *Weighing, m *meter, weighPart func(*config.Meter) *Weighing) {
	w.price = b.priceOf(m)
	if w.price == nil {
		w.setWeight(fine.Of(m.Default))
		w.skipped = m.Skip
		if m.Default == 0 {
			// The call is free only for want of a price, which the bill must not hide.
			w.Failure = errNoPrice
			w.awaited = true
		}
		return
	}

	var sum fine.Weight
	w.skipped = true
	for _, part := range w.price.Of {
		weighed := weighPart(part.Meter)
		if weighed.skipped {
			continue
		}
		w.skipped = false
		w.learned = w.learned || weighed.learned
		w.awaited = w.awaited || weighed.awaited
		sum = sum.Plus(weighed.exact.PricedAt(part.Amount, uint64(w.price.Per)))
	}
	w.setWeight(sum)
}

// Terms returns what a receipt must say of settling the call's meters, beyond their charges.
// They are valid until it is called again, or until the next Match.
func (b *Bill) Terms() []receipt.Terms {
	b.terms = b.terms[:0]
	b.parts = b.parts[:0]
	for i := range b.Weighings {
		w := &b.Weighings[i]
		hasTerms := w.awaited || w.price != nil || w.isPart
		if w.isCharged && hasTerms {
			b.terms = append(b.terms, b.termsOf(w))
		}
	}
	return b.terms
}

func (b *Bill) termsOf(w *Weighing) receipt.Terms {
	terms := receipt.Terms{Meter: w.Meter.Name, Awaited: w.awaited, Hits: w.hits}
	estimate, fits := w.exact.Total(w.hits)
	terms.Estimate = fine.Of(config.MaxAmount)
	if fits {
		terms.Estimate = estimate
	}
	if w.Meter.Settle != nil {
		terms.Otherwise = w.Meter.Settle.Otherwise
	}
	if !slices.ContainsFunc(b.Lines, func(line Line) bool { return line.Limit.Meter == w.Meter }) {
		terms.Kind = string(w.Kind)
	}
	if w.price == nil {
		return terms
	}
	terms.Per = uint64(w.price.Per)
	start := len(b.parts)
	for _, part := range w.price.Of {
		if !b.weighing(part.Meter, nil).skipped {
			b.parts = append(b.parts, receipt.Part{Meter: part.Meter.Name, Price: part.Amount})
		}
	}
	terms.Parts = b.parts[start:]
	return terms
}

// addPricedSettlements settles each priced meter whose parts the call settles. It must follow the
// search for repeats. A part that is not settled here counts at its estimate, so that the
// corrections of parts that come in separate calls add up.
func (b *Bill) addPricedSettlements() {
	for _, returned := range b.receipts {
		for i := range returned.Terms {
			if terms := &returned.Terms[i]; terms.Parts != nil {
				b.addPricedSettlement(returned, terms)
			}
		}
	}
}

func (b *Bill) addPricedSettlement(returned *returnedReceipt, terms *receipt.Terms) {
	var total fine.Weight
	isNamed := false
	changes := false
	isTrue := true
	for _, part := range terms.Parts {
		partTerms := returned.TermsOf(part.Meter)
		if partTerms == nil {
			// The receipt had no room for it, so the total cannot be known.
			return
		}
		amount := partTerms.Estimate
		outcome := b.outcomeOf(returned.ID, part.Meter)
		settled := outcome != nil && outcome.Corrects()
		if outcome != nil && !outcome.Repeated {
			isNamed = true
		}
		if settled {
			amount = outcome.amount()
			changes = true
		}
		hasTrueAmount := settled && outcome.IsTrue
		if partTerms.Awaited && !hasTrueAmount {
			isTrue = false
		}
		total = total.Plus(amount.PricedAt(part.Price, terms.Per))
	}
	if isNamed {
		b.addSettlement(settlement{
			item:          returned.item,
			meter:         terms.Meter,
			actual:        total,
			isTrue:        isTrue && changes,
			keepsEstimate: !changes,
			receipt:       returned.Receipt,
		})
	}
}
