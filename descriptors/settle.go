package descriptors

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt"
)

// The entries of a descriptor that settles a meter.
const receiptKey, meterKey = "tollgate.receipt", "meter"

// maxCorrections bounds the charges that one call settles.
const maxCorrections = 4096

// A settlement is a descriptor that gives an earlier call's true weight on a meter.
type settlement struct {
	item   int
	meter  string
	actual config.Amount
	// receipt holds only that meter's charges, and any places to free. It is nil if the descriptor gave no
	// more than a weight, and then short stands in for it.
	receipt *receipt.Receipt
	short   *shortReceipt
}

func isReceipt(d *Descriptor) bool {
	_, ok := d.find(receiptKey)
	return ok || isShortReceipt(d)
}

// readSettlement reads the call's descriptor i, which holds a receipt.
func (b *Bill) readSettlement(i int) (err error) {
	d := &b.call.Descriptors[i]
	s := settlement{item: i, actual: config.Amount(min(b.call.HitsOf(d), uint64(config.MaxAmount/config.One))) * config.One}
	if isShortReceipt(d) {
		err = b.readShortReceipt(&s, d.Entries[0].Value)
	} else {
		err = b.readReceipt(&s, d)
	}
	if err != nil {
		return fmt.Errorf("%w: descriptor %d: %w", ErrInvalid, i+1, err)
	}

	b.Settles = true
	if s.receipt != nil {
		// A short receipt may have settled the meter, but has none of the places.
		if slices.ContainsFunc(b.settlements, s.repeats) {
			s.meter = ""
		}
		freed := slices.ContainsFunc(b.settlements, func(earlier settlement) bool {
			return earlier.receipt != nil && earlier.receipt.ID == s.receipt.ID && earlier.short == nil
		})
		s.receipt.Charges = slices.DeleteFunc(s.receipt.Charges, func(c receipt.Charge) bool {
			return c.Place == 0 && c.Meter != s.meter || c.Place != 0 && freed
		})
		if b.corrections += len(s.receipt.Charges); b.corrections > maxCorrections {
			return fmt.Errorf("%w: its receipts are past the limit of %d charges", ErrInvalid, maxCorrections)
		}
	}
	if !slices.ContainsFunc(b.settlements, s.repeats) {
		b.settlements = append(b.settlements, s)
	}
	return nil
}

// repeats reports whether two descriptors of a call settle the same thing.
func (s settlement) repeats(other settlement) bool {
	return s.meter == other.meter && (s.receipt == nil || other.receipt == nil || s.receipt.ID == other.receipt.ID)
}

func (b *Bill) readReceipt(s *settlement, d *Descriptor) (err error) {
	text, _ := d.find(receiptKey)
	if s.receipt, err = b.decodeReceipt(text); err != nil {
		return fmt.Errorf("the value of %s %w", receiptKey, err)
	}
	var named bool
	if s.meter, named = d.find(meterKey); !named {
		return nil
	}
	switch {
	case !d.HasHits && b.call.Hits == 0, d.Refund:
		return errors.New("a receipt needs the call's true total as its hits_addend, and no is_negative_hits")
	case (b.domain == nil || b.domain.Meters[s.meter] == nil) &&
		!slices.ContainsFunc(s.receipt.Charges, func(c receipt.Charge) bool { return c.Meter == s.meter }):
		return fmt.Errorf("neither the receipt nor the rules have a meter %q", printable(s.meter))
	}
	return nil
}

// decodeReceipt also keeps a receipt to the buckets of the call's domain.
func (b *Bill) decodeReceipt(text string) (*receipt.Receipt, error) {
	r, err := receipt.Decode(text)
	if err != nil {
		return nil, err
	}
	if r.Domain != b.call.Domain {
		return nil, fmt.Errorf("is a receipt for the domain %q", printable(r.Domain))
	}
	own := keyStart(b.index.options.KeyPrefix, r.Domain) + "|"
	for _, c := range r.Charges {
		const hashedTag = "{#"
		if !strings.HasPrefix(c.Key, own) && !strings.HasPrefix(c.Key, hashedTag) || c.Kind != "" && !strings.HasPrefix(c.Kind, own) {
			return nil, errors.New("is a receipt from a service with another --key-prefix")
		}
	}
	return r, nil
}

// listCorrections turns the lines of a settling call into its corrections, beside
// the charges of any descriptors that have nothing to do with its receipts.
func (b *Bill) listCorrections() {
	b.takeRepeats()
	for i := range b.settlements {
		if s := &b.settlements[i]; s.receipt != nil {
			b.correctCharges(s)
		}
	}
	slices.SortStableFunc(b.Lines, func(x, y Line) int { return cmp.Compare(x.Item, y.Item) })
}

func (b *Bill) correctCharges(s *settlement) {
	hits, taught := uint64(1), false
	for i := range s.receipt.Charges {
		hits = max(hits, s.receipt.Charges[i].Hits)
	}
	stamps := slices.DeleteFunc(s.receipt.Stamps, func(stamp receipt.Stamp) bool { return stamp.Meter != s.meter })
	for i := range s.receipt.Charges {
		c := &s.receipt.Charges[i]
		correction := &receipt.Correction{Receipt: s.receipt.ID, Issuer: s.receipt.Issuer, Meter: c.Meter, Rule: c.Rule, Weight: s.actual}
		if c.Place == 0 {
			c.Limit.Meter, correction.Stamps, correction.PerHit = &config.Meter{Name: c.Meter}, stamps, s.short != nil
		}
		line := Line{
			Item: s.item, Limit: compileLimit(&c.Limit, false), Hits: 1, Cost: c.Cost, Weight: s.actual, Mirror: c.Mirror && i > 0, charge: c,
			Correction: correction,
		}
		if line.Limit.Label = c.Label; s.short != nil {
			line.Hits = max(c.Hits, 1) // that form gives the weight of each hit
		} else {
			line.Correction.Weight = config.Amount(uint64(s.actual) / hits)
		}
		if !taught && c.Kind != "" {
			line.Correction.Kind, taught = []byte(c.Kind), true
		}
		b.Lines = append(b.Lines, line)
	}
}

// correct makes a line pay, or get back, the difference from what it was charged.
func (b *Bill) correct(line *Line, r *backend.Request) {
	charge := line.charge
	if charge == nil {
		charge = b.shortSettlementOf(line.Limit.Meter).short.guessCharge(line, r.Key)
	}
	if r.Op, r.Advisory = backend.Peek, true; charge.Place != 0 {
		r.Op, r.Cost, r.Place, r.Undoes = backend.Refund, 1, charge.Place, charge.Reading
		return
	}
	if charge.Unpaid || line.Limit.Amount == 0 {
		return
	}
	if owed := line.Limit.tokens(line.Hits, line.Cost, line.Weight) - charge.Tokens; owed > 0 {
		if charge.Tokens > 0 && owed > 1 {
			// The difference of two rounded prices can be a token too high.
			owed -= int64(line.Limit.leeway(1))
		}
		r.Op, r.Cost, r.Always, r.Undoes = backend.Take, owed, true, charge.Reading
	} else if owed < 0 {
		r.Op, r.Cost, r.Undoes = backend.Refund, -owed, charge.Reading
	}
}
