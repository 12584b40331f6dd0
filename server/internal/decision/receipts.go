package decision

import (
	"math/rand/v2"
	"time"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// addReceipts gives a call that is let through the means to free its places and settle its meters.
func (decider *Decider) addReceipts(d *Decision) {
	if len(d.Weighings) == 0 && len(d.Uses) == 0 && !d.asksForPlaces {
		return
	}
	// The server's shadow mode serves a call that its limits deny. Their buckets go on as if it
	// had been denied, so only its bill is left to settle.
	if d.Over && len(d.Uses) == 0 {
		return
	}
	whole := receipt.Receipt{
		ID:     rand.Uint64() | 1, // 0 stands for no id
		Domain: d.DomainName(),
		Issuer: decider.id,
		Terms:  d.Terms(),
	}
	if d.Span != nil {
		whole.Trace = d.Span.Trace()
	}
	if !d.Over {
		whole.Charges = d.places()
	}
	short := decider.addMeters(d, &whole)
	hasMoreToDo := len(whole.Charges) > 0 || len(whole.Stamps) > 0
	whole.Stamps = append(whole.Stamps, d.stampsOn(nil)...)
	if len(whole.Charges) == 0 && len(whole.Stamps) == 0 {
		return
	}

	text, leftOut := whole.Encode()
	if leftOut > 0 {
		decider.Overflowed("receipt_size")
	}
	d.IssuedReceipt = text
	d.IssuedTerms = whole.Terms
	// A receipt with only the call's own stamps is for Undo, and of no use to Envoy.
	if hasMoreToDo {
		// The key is the domain's own, since each of Envoy's filters overwrites the last's.
		d.note("receipt_"+d.DomainName(), text)
	}
	if len(short) > 0 {
		d.setMetadata("receipts", structpb.NewStructValue(&structpb.Struct{Fields: short}))
	}
}

// addMeters adds each meter's charges and stamps to a receipt. It returns their short receipts,
// each of which settles one meter alone.
func (decider *Decider) addMeters(d *Decision, whole *receipt.Receipt) (short map[string]*structpb.Value) {
	d.notes = d.notes[:0]
	for i := range d.Weighings {
		w := &d.Weighings[i]
		part := receipt.Receipt{ID: whole.ID, Domain: whole.Domain, Issuer: whole.Issuer, Stamps: d.stampsOn(w.Meter), Trace: whole.Trace}
		if !d.Over {
			part.Charges = decider.chargesOn(d, w)
		}
		if len(part.Charges) == 0 && len(part.Stamps) == 0 {
			continue
		}
		whole.Charges = append(whole.Charges, part.Charges...)
		whole.Stamps = append(whole.Stamps, asTotals(part.Stamps)...)

		text := d.Receipt(w, d.results)
		if text == "" {
			continue
		}
		if terms := whole.TermsOf(w.Meter.Name); terms != nil {
			part.Terms = []receipt.Terms{*terms}
		}
		if short == nil {
			short = map[string]*structpb.Value{}
		}
		short[w.Meter.Name] = structpb.NewStringValue(withEnding(text, &part, d.hasFineWeight(w) || d.takesPlanFromCall()))
	}
	return short
}

// withEnding puts a whole receipt at the end of a short one, if a weight alone would not do.
func withEnding(short string, r *receipt.Receipt, needsWhole bool) string {
	plain := isPlain(r.Charges)
	if plain && len(r.Stamps) == 0 && len(r.Terms) == 0 && !needsWhole {
		return short
	}
	text, leftOut := r.Encode()
	if plain && leftOut > 0 && len(r.Charges) > 0 {
		// The ending would be cut, whereas the weight alone settles every bucket.
		return short
	}
	return short + ";" + text
}

// stampsOn returns what usage history counts on one meter. For nil, it returns the calls that
// it counts, and that would not have been served if this answer went unused.
func (d *Decision) stampsOn(meter *config.Meter) (stamps []receipt.Stamp) {
	for i := range d.Uses {
		use := &d.Uses[i]
		item := &d.Items[use.Item]
		if use.Meter != meter || use.Refund || d.isUnderReports(use.Item) {
			continue
		}
		if meter == nil && (use.Served || use.Hits == 0) {
			continue
		}
		stamp := receipt.Stamp{
			Consumer:     item.Consumer.ID,
			At:           d.Started.UnixMicro(),
			Hits:         use.Hits,
			Cost:         use.Cost,
			Weight:       use.Weight,
			WeightRest:   use.WeightRest,
			Exact:        true,
			Unsettled:    use.Awaited,
			Subscription: d.SubscriptionOf(use.Item).Encode(),
		}
		if meter != nil {
			stamp.Meter = meter.Name
		}
		if !history.IsValidID(stamp.Consumer) {
			stamp.Consumer = history.PooledID
		}
		stamps = append(stamps, stamp)
	}
	return stamps
}

// chargesOn returns what the buckets of one meter were paid.
func (decider *Decider) chargesOn(d *Decision, w *descriptors.Weighing) (charges []receipt.Charge) {
	for _, c := range d.buckets {
		if c.Limit.Meter != w.Meter || c.Refund || c.isGuard() || d.isUnderReports(c.Item) {
			continue
		}
		charge := receipt.Charge{
			Key:    string(c.Request.Key),
			Meter:  w.Meter.Name,
			Kind:   string(w.Kind),
			Rule:   d.MetricName(c.Item),
			Label:  c.Limit.Label,
			Limit:  c.limitForReceipt(),
			Hits:   c.Hits,
			Cost:   c.Cost,
			Mirror: c.isFurtherBucket(),
			// A call can pass a limit that it exceeds, such as one that only flags.
			Unpaid: c.Result.Denied && (!c.Limit.Always || c.Refusal != ""),
		}
		if c.wasCounted() {
			charge.Reading = c.Result.Reading
			if c.Request.Op == backend.Take {
				charge.Tokens = c.Request.Cost
			}
		}
		if decider.Note != nil {
			start := len(d.notes)
			d.notes = decider.Note(d.notes, d, c)
			charge.Note = d.notes[start:]
		}
		charges = append(charges, charge)
	}
	return charges
}

// isUnderReports reports whether a descriptor's rule has reports, whose amounts need no settling.
func (d *Decision) isUnderReports(item int) bool {
	rule := d.Items[item].Rule
	return rule != nil && rule.Reports != nil
}

// limitForReceipt keeps out of a settlement's answer what this one's does not show.
func (c *Check) limitForReceipt() config.Limit {
	limit := *c.Limit.Limit
	limit.Hidden = !c.isAdvertised()
	return limit
}

// isPlain reports whether a weight alone can settle some charges: each was of the
// same one hit or none, in a shared token bucket that regains little during a call.
func isPlain(charges []receipt.Charge) bool {
	for _, c := range charges {
		sameOneHit := c.Hits <= 1 && c.Hits == charges[0].Hits
		inSharedStore := !c.Reading.Fallback && c.Reading.At != 0
		smooth := c.Limit.Algorithm == backend.TokenBucket && !c.Limit.Stepped
		slow := c.Limit.Period() >= time.Minute && c.Limit.Burst >= c.Limit.Amount
		if !sameOneHit || !inSharedStore || !smooth || !slow {
			return false
		}
	}
	return true
}
