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

// A metered call is charged an estimate, since its true weight is known only once it has been
// served. Its answer carries a receipt, and a later call brings that back with the true weight.
// Match reads each receipt into a settlement. Price turns each charge of it into a line, a
// correction, which pays or gets back the difference. A receipt also frees the call's places.

// The entries of a descriptor that settles a meter.
const (
	receiptKey = "tollgate.receipt"
	meterKey   = "meter"
)

// maxCorrections bounds the charges that one call settles.
const maxCorrections = 4096

// A settlement is a descriptor that gives an earlier call's true weight on a meter.
type settlement struct {
	item   int
	meter  string        // empty if it only frees places
	actual config.Amount // the call's total or, with a short receipt, the weight of each hit
	// receipt holds only that meter's charges, and any places to free. It is nil if the
	// descriptor has a short receipt with no whole one inside.
	receipt *receipt.Receipt
	// short is nil unless the descriptor has a short receipt.
	short *shortReceipt
}

// isReceipt reports whether a descriptor carries a receipt of either form.
func isReceipt(d *Descriptor) bool {
	_, ok := d.find(receiptKey)
	return ok || isShortReceipt(d)
}

// isPlace reports whether a charge is a place that the call holds, and not tokens on a meter.
func isPlace(c *receipt.Charge) bool { return c.Place != 0 }

// readSettlement reads the call's descriptor i, which holds a receipt.
func (b *Bill) readSettlement(i int) error {
	d := &b.call.Descriptors[i]
	// The true weight comes as the descriptor's hits. It is capped so that its millionths fit.
	units := min(b.call.HitsOf(d), uint64(config.MaxAmount/config.One))
	s := settlement{item: i, actual: config.Amount(units) * config.One}

	var err error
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
		b.keepOwnCharges(&s)
		b.corrections += len(s.receipt.Charges)
		if b.corrections > maxCorrections {
			return fmt.Errorf("%w: its receipts are past the limit of %d charges", ErrInvalid, maxCorrections)
		}
	}
	// Settling the same thing twice would pay the difference twice.
	if !slices.ContainsFunc(b.settlements, s.repeats) {
		b.settlements = append(b.settlements, s)
	}
	return nil
}

// keepOwnCharges cuts a receipt down to what this settlement is to correct. A call brings the
// same receipt once for each meter, and only the first of those frees its places.
func (b *Bill) keepOwnCharges(s *settlement) {
	// A short receipt may have settled the meter, but has none of the places. So a repeat goes
	// on as a settlement of those alone.
	if slices.ContainsFunc(b.settlements, s.repeats) {
		s.meter = ""
	}
	placesAreFreed := slices.ContainsFunc(b.settlements, func(earlier settlement) bool {
		return earlier.receipt != nil && earlier.receipt.ID == s.receipt.ID && earlier.short == nil
	})
	s.receipt.Charges = slices.DeleteFunc(s.receipt.Charges, func(c receipt.Charge) bool {
		if isPlace(&c) {
			return placesAreFreed
		}
		return c.Meter != s.meter
	})
}

// repeats reports whether two descriptors of a call settle the same thing.
func (s settlement) repeats(other settlement) bool {
	if s.meter != other.meter {
		return false
	}
	// A short receipt alone has no ID, so it is taken to be for the same call as any other.
	return s.receipt == nil || other.receipt == nil || s.receipt.ID == other.receipt.ID
}

// readReceipt reads a descriptor with a whole receipt.
func (b *Bill) readReceipt(s *settlement, d *Descriptor) error {
	text, _ := d.find(receiptKey)
	whole, err := b.decodeReceipt(text)
	if err != nil {
		return fmt.Errorf("the value of %s %w", receiptKey, err)
	}
	s.receipt = whole

	meterName, named := d.find(meterKey)
	if !named {
		return nil // it only frees places
	}

	// Hits that are not given count as 1, which would settle the call at a weight that nobody meant.
	givesHits := d.HasHits || b.call.Hits != 0
	if !givesHits && b.settlesMore(whole) {
		// An error would leave places held and other meters unsettled, so the estimate stands.
		return nil
	}
	if !givesHits || d.Refund {
		return errors.New("a receipt needs the call's true total as its hits_addend, and no is_negative_hits")
	}
	s.meter = meterName

	// Either is enough: the meter may have left the rules, or may not have charged this call.
	inRules := b.domain != nil && b.domain.Meters[meterName] != nil
	if !inRules && !slices.ContainsFunc(whole.Charges, func(c receipt.Charge) bool { return c.Meter == meterName }) {
		return fmt.Errorf("neither the receipt nor the rules have a meter %q", printable(meterName))
	}
	return nil
}

// settlesMore reports whether a call has more to do than settle one meter of a receipt: that
// receipt holds places, or the call brings another.
func (b *Bill) settlesMore(whole *receipt.Receipt) bool {
	receipts := 0
	for i := range b.call.Descriptors {
		if isReceipt(&b.call.Descriptors[i]) {
			receipts++
		}
	}
	return receipts > 1 || slices.ContainsFunc(whole.Charges, func(c receipt.Charge) bool { return isPlace(&c) })
}

// decodeReceipt also keeps a receipt to the buckets of the call's domain. Its errors are the ends
// of sentences about the receipt's text.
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
		// A hashed tag hides its prefix and domain, so those cannot be checked.
		isOwnKey := strings.HasPrefix(c.Key, own) || strings.HasPrefix(c.Key, hashedTag)
		isOwnKind := c.Kind == "" || strings.HasPrefix(c.Kind, own)
		if !isOwnKey || !isOwnKind {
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
	stamps := slices.DeleteFunc(s.receipt.Stamps, func(stamp receipt.Stamp) bool { return stamp.Meter != s.meter })
	kindIsGiven := false
	for i := range s.receipt.Charges {
		charge := &s.receipt.Charges[i]
		correction := &receipt.Correction{
			Receipt: s.receipt.ID,
			Issuer:  s.receipt.Issuer,
			Meter:   charge.Meter,
			Rule:    charge.Rule,
			Weight:  config.Amount(uint64(s.actual) / hits),
			Hits:    hits,
		}
		if !isPlace(charge) {
			// The receipt has only the meter's name, and the rules may no longer have the meter.
			charge.Limit.Meter = &config.Meter{Name: charge.Meter}
			correction.Stamps = stamps
			correction.PerHit = s.short != nil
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
			Item:       s.item,
			Limit:      limit,
			Hits:       1, // since the weight is the call's total
			Cost:       charge.Cost,
			Weight:     s.actual,
			Mirror:     charge.Mirror && i > 0, // the first has no line before it to mirror
			Correction: correction,
			charge:     charge,
		}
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
	for i := range s.receipt.Charges {
		hits = max(hits, s.receipt.Charges[i].Hits)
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
	// A bucket that was never charged has nothing to correct, and a limit of 0 has no price.
	if charge.Unpaid || line.Limit.Amount == 0 {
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
