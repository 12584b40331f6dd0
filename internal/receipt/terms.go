package receipt

import (
	"math"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// Terms are what the rules said of settling one meter, when the call was admitted. A receipt
// has them only for a meter that has settle or prices, or is priced by another.
type Terms struct {
	Meter string
	// Awaited is set if the call stands at no true amount until it is settled.
	Awaited bool
	// Estimate is the call's total as it was charged, before any rule's cost.
	Estimate fine.Weight
	// Hits is how many hits that is for.
	Hits uint64
	// Otherwise, if set, is the total for a receipt that comes back with no amount.
	Otherwise *config.Amount
	// Kind is the kind of call that learns from the amount, if no charge has it.
	Kind string
	// Parts, for a meter with prices, are what Per units of each of its meters cost.
	Parts []Part
	Per   uint64
}

// A Part is the price of one of the meters that another is made of.
type Part struct {
	Meter string
	Price config.Amount
}

// TermsOf returns the terms of a meter, or nil.
func (r *Receipt) TermsOf(meter string) *Terms {
	for i := range r.Terms {
		if r.Terms[i].Meter == meter {
			return &r.Terms[i]
		}
	}
	return nil
}

// These are the bits of the terms' flags.
const (
	termsAwaited = 1 << iota
	termsHaveOtherwise
)

func (t *Terms) append(b []byte) []byte {
	var flags uint64
	var otherwise config.Amount
	if t.Awaited {
		flags |= termsAwaited
	}
	if t.Otherwise != nil {
		flags |= termsHaveOtherwise
		otherwise = *t.Otherwise
	}
	estimate, rest := t.Estimate.Split()
	// With room for the parts of any price, the lists stay on the stack.
	const mostFields = 16
	numbers := append(make([]uint64, 0, mostFields),
		termsKind,
		flags,
		uint64(estimate),
		encodeRest(rest),
		t.Hits,
		uint64(otherwise),
		t.Per,
		uint64(len(t.Parts)),
	)
	texts := append(make([]string, 0, mostFields), t.Meter, t.Kind)
	for _, part := range t.Parts {
		numbers = append(numbers, uint64(part.Price))
		texts = append(texts, part.Meter)
	}
	return appendRecord(b, numbers, texts...)
}

// terms reads the rest of a record whose kind has been read.
func (in *recordReader) terms() (t Terms) {
	flags := in.anyNumber()
	t.Awaited = flags&termsAwaited != 0
	estimate := in.amount(config.MaxAmount)
	t.Estimate = fine.Join(estimate, in.restOf(estimate))
	t.Hits = in.anyNumber()
	otherwise := in.amount(config.MaxAmount)
	if flags&termsHaveOtherwise != 0 {
		t.Otherwise = &otherwise
	}
	t.Per = in.number(math.MaxInt64)
	t.Meter = in.text()
	t.Kind = in.text()

	parts := in.number(uint64(len(in.texts)))
	for range parts {
		t.Parts = append(t.Parts, Part{Meter: in.text(), Price: in.amount(config.MaxAmount)})
	}
	if t.Meter == "" || (parts > 0 && t.Per == 0) {
		in.Fail()
	}
	return t
}
