package decision

import (
	"math/rand/v2"
	"slices"
	"time"

	"unsafe"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
	"github.com/tollgate-rls/tollgate/server/internal/transport/wire"
)

// A receiptRoom is the memory in which a call's receipts are made, and which the next call reuses.
type receiptRoom struct {
	// whole lists all that the call was charged, and part what it was on one meter.
	whole, part receipt.Receipt
	encoder     receipt.Encoder
	// issued is the text of whole, and short that of each short receipt in turn.
	issued, short []byte
	// details holds the notes of charges and the subscriptions of stamps.
	details []byte
}

// IssuedReceipt returns a copy of the call's whole receipt, or "". The Response has it too,
// unless there is nothing to settle or free.
func (d *Decision) IssuedReceipt() string { return string(d.receipts.issued) }

// AppendIssuedReceipt appends what IssuedReceipt returns.
func (d *Decision) AppendIssuedReceipt(b []byte) []byte { return append(b, d.receipts.issued...) }

// lent returns a string that shares the memory of some bytes. It is only for a receipt that is about
// to be encoded, since the bytes serve the next call.
func lent(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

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
	room := &d.receipts
	room.short = room.short[:0]
	room.details = room.details[:0]
	whole := &room.whole
	*whole = receipt.Receipt{
		ID:      rand.Uint64() | 1, // 0 stands for no id
		Domain:  d.DomainName(),
		Issuer:  decider.id,
		Charges: whole.Charges[:0],
		Stamps:  whole.Stamps[:0],
		Terms:   d.Terms(),
	}
	if d.Span != nil {
		whole.Trace = d.Span.Trace()
	}
	if !d.Over {
		whole.Charges = d.appendPlaces(whole.Charges)
	}
	for i := range d.Weighings {
		decider.addMeter(d, &d.Weighings[i])
	}
	hasMoreToDo := len(whole.Charges) > 0 || len(whole.Stamps) > 0
	whole.Stamps = d.appendStamps(whole.Stamps, nil)
	if len(whole.Charges) == 0 && len(whole.Stamps) == 0 {
		return
	}

	var leftOut int
	room.issued, leftOut = room.encoder.Append(room.issued, whole)
	if leftOut > 0 {
		decider.Overflowed("receipt_size")
	}
	d.IssuedTerms = whole.Terms
	// A receipt with only the call's own stamps is for Undo, and of no use to Envoy.
	if hasMoreToDo {
		d.Response.Receipts.Domain = whole.Domain
		d.Response.Receipts.Whole = room.issued
	}
}

// addMeter adds a meter's charges and stamps to the whole receipt, and gives the answer its short one.
func (decider *Decider) addMeter(d *Decision, w *descriptors.Weighing) {
	whole := &d.receipts.whole
	firstCharge := len(whole.Charges)
	firstStamp := len(whole.Stamps)
	if !d.Over {
		whole.Charges = decider.appendCharges(whole.Charges, d, w)
	}
	whole.Stamps = d.appendStamps(whole.Stamps, w.Meter)

	part := &d.receipts.part
	*part = *whole
	part.Charges = whole.Charges[firstCharge:]
	part.Stamps = whole.Stamps[firstStamp:]
	if len(part.Charges) == 0 && len(part.Stamps) == 0 {
		return
	}
	part.Terms = nil
	for i := range whole.Terms {
		if whole.Terms[i].Meter == w.Meter.Name {
			part.Terms = whole.Terms[i : i+1]
		}
	}
	d.addShortReceipt(w, part)
	// This changes the stamps that the two share, so it comes after the short receipt is written.
	restateAsTotals(part.Stamps)
}

// addShortReceipt gives the answer a receipt for one meter alone, if one can settle it.
func (d *Decision) addShortReceipt(w *descriptors.Weighing, part *receipt.Receipt) {
	room := &d.receipts
	start := len(room.short)
	room.short = d.AppendReceipt(room.short, w, d.results)
	if len(room.short) == start {
		return
	}
	// A weight alone marks unpaid buckets by key, and a spent group may share a key with one that paid.
	sparesBucket := slices.ContainsFunc(d.buckets, Check.isSpared)
	room.endShortReceipt(part, sparesBucket || d.hasFineWeight(w) || d.takesPlanFromCall())
	short := wire.ShortReceipt{Meter: w.Meter.Name, Text: room.short[start:]}
	d.Response.Receipts.Short = append(d.Response.Receipts.Short, short)
}

// endShortReceipt puts a whole receipt at the end of the last short one, if a weight alone would not do.
func (room *receiptRoom) endShortReceipt(r *receipt.Receipt, needsWhole bool) {
	plain := isPlain(r.Charges)
	if plain && len(r.Stamps) == 0 && len(r.Terms) == 0 && !needsWhole {
		return
	}
	ended, leftOut := room.encoder.Append(append(room.short, ';'), r)
	if plain && leftOut > 0 && len(r.Charges) > 0 {
		// The ending would be cut, whereas the weight alone settles every bucket.
		return
	}
	room.short = ended
}

// appendStamps appends what usage history counts on one meter. For nil, it appends the calls that
// it counts, and that would not have been served if this answer went unused.
func (d *Decision) appendStamps(stamps []receipt.Stamp, meter *config.Meter) []receipt.Stamp {
	room := &d.receipts
	for i := range d.Uses {
		use := &d.Uses[i]
		item := &d.Items[use.Item]
		if use.Meter != meter || use.Refund || d.isUnderReports(use.Item) {
			continue
		}
		if meter == nil && (use.Served || use.Hits == 0) {
			continue
		}
		start := len(room.details)
		room.details = d.SubscriptionOf(use.Item).Append(room.details)
		stamp := receipt.Stamp{
			Consumer:     item.Consumer.ID,
			At:           d.Started.UnixMicro(),
			Hits:         use.Hits,
			Cost:         use.Cost,
			Weight:       use.Weight,
			WeightRest:   use.WeightRest,
			Exact:        true,
			Unsettled:    use.Awaited,
			Subscription: lent(room.details[start:]),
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

// appendCharges appends what the buckets of one meter were paid.
func (decider *Decider) appendCharges(charges []receipt.Charge, d *Decision, w *descriptors.Weighing) []receipt.Charge {
	room := &d.receipts
	for i := range d.buckets {
		c := &d.buckets[i]
		if c.Limit.Meter != w.Meter || c.Refund || c.isGuard() || d.isUnderReports(c.Item) {
			continue
		}
		charge := receipt.Charge{
			Key:    lent(c.Request.Key),
			Meter:  w.Meter.Name,
			Kind:   lent(w.Kind),
			Rule:   d.MetricName(c.Item),
			Label:  c.Limit.Label,
			Limit:  c.limitForReceipt(),
			Hits:   c.Hits,
			Cost:   c.Cost,
			Mirror: c.isFurtherBucket(),
			// A call can pass a limit that it exceeds, such as one that only flags.
			Unpaid: (c.Result.Denied || c.InSpentGroup) && (!c.Limit.Always || c.Refusal != ""),
		}
		if c.wasCounted() {
			charge.Reading = c.Result.Reading
			if c.Request.Op == backend.Take {
				charge.Tokens = c.Request.Cost
			}
		}
		if decider.Note != nil {
			start := len(room.details)
			room.details = decider.Note(room.details, d, *c)
			charge.Note = room.details[start:]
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
	for i := range charges {
		c := &charges[i]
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
