package descriptors

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/internal/receipt/fine"
)

// This file reads the descriptors that bring receipts back. settle.go says what follows from them.

// The entries of a descriptor that settles a meter.
const (
	receiptKey = "tollgate.receipt"
	meterKey   = "meter"
	amountKey  = "amount"
	// atLeastKey is what the call is known to have used, for when its amount is not known.
	atLeastKey = "at_least"
)

// maxCorrections bounds the charges, stamps and terms that one call settles.
const maxCorrections = 4096

// A returnedReceipt is a whole receipt, as the first descriptor that has it brought it.
type returnedReceipt struct {
	*receipt.Receipt
	item int
	text string
	// floors holds the at_least of each meter that has one.
	floors map[string]fine.Weight
}

// isReceipt reports whether a descriptor carries a receipt of either form.
func isReceipt(d *Descriptor) bool {
	_, ok := d.find(receiptKey)
	return ok || isShortReceipt(d)
}

// readSettlement reads the call's descriptor i, which holds a receipt.
func (b *Bill) readSettlement(i int) error {
	d := &b.call.Descriptors[i]
	// The true weight comes as the descriptor's hits. It is capped so that its millionths fit.
	units := min(b.call.HitsOf(d), uint64(config.MaxAmount/config.One))
	s := settlement{item: i, actual: fine.Of(config.Amount(units) * config.One), isTrue: true}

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
	b.addSettlement(s)
	return b.checkCorrections()
}

// checkCorrections keeps the work of one call within bounds.
func (b *Bill) checkCorrections() error {
	if b.corrections > maxCorrections {
		return fmt.Errorf("%w: its receipts are past the limit of %d charges", ErrInvalid, maxCorrections)
	}
	return nil
}

// readReceipt reads a descriptor with a whole receipt. It leaves s.meter empty if the descriptor
// gives no amount, and then it only frees places.
func (b *Bill) readReceipt(s *settlement, d *Descriptor) error {
	text, _ := d.find(receiptKey)
	returned, err := b.returnReceipt(s.item, text)
	if err != nil {
		return fmt.Errorf("the value of %s %w", receiptKey, err)
	}
	whole := returned.Receipt
	s.receipt = whole

	meterName, named := d.find(meterKey)
	if !named {
		return nil
	}
	if floor, ok := sumOf(d, atLeastKey); ok && floor != (fine.Weight{}) {
		put(&returned.floors, meterName, floor)
	}
	terms := whole.TermsOf(meterName)
	_, givesText := d.find(amountKey)
	_, givesFloor := d.find(atLeastKey)
	// Hits that are not given count as 1, which would settle the call at a weight that nobody meant.
	givesAmount := givesText || d.HasHits || b.call.Hits != 0
	isPriced := terms != nil && terms.Parts != nil
	switch {
	case !givesAmount && (givesFloor || (terms != nil && terms.Awaited)):
		return nil
	case (!givesAmount || isPriced) && b.settlesMore(whole):
		// An error would leave places held and other meters unsettled.
		return nil
	case isPriced:
		return fmt.Errorf("the meter %q has prices, so it is settled by settling the meters that it is made of", printable(meterName))
	case !givesAmount || d.Refund:
		return errors.New("a receipt needs the call's true total as its hits_addend, and no is_negative_hits")
	case terms == nil && !b.knowsMeter(whole, meterName):
		return fmt.Errorf("neither the receipt nor the rules have a meter %q", printable(meterName))
	}

	if givesText {
		var isNumber bool
		s.actual, isNumber = sumOf(d, amountKey)
		if !isNumber {
			return nil
		}
	}
	s.meter = meterName
	return nil
}

// knowsMeter asks both, since the meter may have left the rules, or may not have charged this call.
func (b *Bill) knowsMeter(whole *receipt.Receipt, name string) bool {
	inRules := b.domain != nil && b.domain.Meters[name] != nil
	isCharged := slices.ContainsFunc(whole.Charges, func(c receipt.Charge) bool { return c.Meter == name })
	isStamped := slices.ContainsFunc(whole.Stamps, func(s receipt.Stamp) bool { return s.Meter == name && name != "" })
	return inRules || isCharged || isStamped
}

// sumOf adds up a descriptor's entries of one key. They come as text because Envoy cuts the fraction
// off hits, and drops a descriptor with over 10^9 of them. It reports false unless each is a
// number that is not negative.
func sumOf(d *Descriptor, key string) (sum fine.Weight, ok bool) {
	for _, entry := range d.Entries {
		if entry.Key != key {
			continue
		}
		amount, isNumber := parseAmount(strings.TrimSpace(entry.Value))
		if !isNumber {
			return fine.Weight{}, false
		}
		sum = sum.Plus(amount)
	}
	return sum, true
}

func parseAmount(text string) (fine.Weight, bool) {
	const longestNumber = 64
	if exact, err := config.ParseAmount(text); err == nil {
		return fine.Of(exact), true
	}
	if len(text) > longestNumber {
		return fine.Weight{}, false
	}
	// It has more than six places, or is too large, or is no number.
	number, err := strconv.ParseFloat(text, 64)
	if err != nil || number < 0 || math.IsNaN(number) || math.IsInf(number, 0) {
		return fine.Weight{}, false
	}
	return fine.FromFloat(number), true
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

// returnReceipt decodes a whole receipt once, however many descriptors bring it.
func (b *Bill) returnReceipt(item int, text string) (*returnedReceipt, error) {
	for _, returned := range b.receipts {
		if returned.text == text {
			return returned, nil
		}
	}
	whole, err := b.decodeReceipt(text)
	if err != nil {
		return nil, err
	}
	b.corrections += len(whole.Terms)
	returned := &returnedReceipt{Receipt: whole, item: item, text: text}
	b.receipts = append(b.receipts, returned)
	return returned, nil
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
	isOwnKind := func(kind string) bool { return kind == "" || strings.HasPrefix(kind, own) }
	isForeignCharge := func(c receipt.Charge) bool {
		// A hashed tag hides its prefix and domain, so those cannot be checked.
		isOwnKey := strings.HasPrefix(c.Key, own) || strings.HasPrefix(c.Key, hashedTag)
		return !isOwnKey || !isOwnKind(c.Kind)
	}
	areForeignTerms := func(t receipt.Terms) bool { return !isOwnKind(t.Kind) }
	if slices.ContainsFunc(r.Charges, isForeignCharge) || slices.ContainsFunc(r.Terms, areForeignTerms) {
		return nil, errors.New("is a receipt from a service with another --key-prefix")
	}
	return r, nil
}
