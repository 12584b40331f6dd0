package decision

import (
	"math/rand/v2"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/receipt"
	"github.com/tollgate-rls/tollgate/server/internal/state/history"
)

// addReceipts gives an admitted call the means to free its places and settle its meters.
func (decider *Decider) addReceipts(d *Decision) {
	if len(d.Weighings) == 0 && !d.asksForPlaces {
		return
	}
	whole := receipt.Receipt{
		ID:      rand.Uint64() | 1, // 0 stands for no id
		Domain:  d.DomainName(),
		Issuer:  decider.id,
		Charges: d.places(),
	}
	// Each meter also has a short receipt, which settles that meter alone.
	short := map[string]*structpb.Value{}
	for i := range d.Weighings {
		w := &d.Weighings[i]
		part := whole
		part.Charges = d.chargesOn(w)
		if len(part.Charges) == 0 {
			continue
		}
		part.Stamps = d.stampsOn(w)
		whole.Charges = append(whole.Charges, part.Charges...)
		whole.Stamps = append(whole.Stamps, asTotals(part.Stamps)...)
		text := withEnding(d.Receipt(w, d.results), &part, d.hasFineWeight(w))
		short[w.Meter.Name] = structpb.NewStringValue(text)
	}
	if len(whole.Charges) > 0 {
		text, leftOut := whole.Encode()
		if leftOut > 0 {
			decider.Overflowed("receipt_size")
		}
		// The key is the domain's own, since each of Envoy's filters overwrites the last's.
		d.note("receipt_"+d.DomainName(), text)
		d.IssuedReceipt = text
	}
	if len(short) > 0 {
		d.setMetadata("receipts", structpb.NewStructValue(&structpb.Struct{Fields: short}))
	}
}

// withEnding puts a whole receipt at the end of a short one, if a weight alone would not do.
func withEnding(short string, r *receipt.Receipt, hasFineWeight bool) string {
	plain := isPlain(r.Charges)
	if plain && len(r.Stamps) == 0 && !hasFineWeight {
		return short
	}
	text, leftOut := r.Encode()
	if plain && leftOut > 0 {
		// The ending would be cut, whereas the weight alone settles every bucket.
		return short
	}
	return short + ";" + text
}

// stampsOn returns what usage history counts on one meter.
func (d *Decision) stampsOn(w *descriptors.Weighing) (stamps []receipt.Stamp) {
	for i := range d.Verdicts {
		v := &d.Verdicts[i]
		id := v.HistoryID()
		if id == "" {
			continue
		}
		first := slices.IndexFunc(v.Checks, func(c Check) bool { return c.Limit.Meter == w.Meter && !c.Refund })
		if first < 0 {
			continue
		}
		if !history.IsValidID(id) {
			id = history.PooledID
		}
		c := &v.Checks[first]
		stamps = append(stamps, receipt.Stamp{
			Consumer:   id,
			Meter:      w.Meter.Name,
			At:         d.Started.UnixMicro(),
			Hits:       c.Hits,
			Cost:       c.Cost,
			Weight:     c.Weight,
			WeightRest: c.WeightRest,
		})
	}
	return stamps
}

// chargesOn returns what the buckets of one meter were paid.
func (d *Decision) chargesOn(w *descriptors.Weighing) (charges []receipt.Charge) {
	for _, c := range d.buckets {
		if c.Limit.Meter != w.Meter || c.Refund || c.isGuard() {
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
		charges = append(charges, charge)
	}
	return charges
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
