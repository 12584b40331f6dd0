package decision

import (
	"fmt"
	"math/rand/v2"
	"time"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/descriptors"
	"github.com/tollgate-rls/tollgate/internal/receipt"
)

// settle is admit for a call that brings receipts. What it reports has happened,
// so its charges land whatever they overdraw, and it waits for the store however
// soon its caller leaves.
func (decider *Decider) settle(d *Decision) {
	decider.voidRepeats(d)
	for _, c := range d.buckets {
		if c.Correction != nil && c.Request.Undoes.Fallback && !c.countsPlaces() {
			decider.redirectLocalCorrection(&c)
		}
	}
	if decider.take(d, time.Time{}) != nil {
		clear(d.results)
	}
	for _, c := range d.buckets {
		if c.Correction != nil {
			c.Result.Denied = false
			decider.learnFrom(&c)
		}
	}
}

func (decider *Decider) learnFrom(c *Check) {
	if c.Correction.Repeated || c.Mirror {
		return
	}
	if c.Correction.Kind != nil {
		decider.Learned.LearnWeight(c.Correction.Kind, c.Correction.Weight)
	}
	if c.Limit.MaxGrowth != nil {
		decider.Learned.LearnGrowth(c.Request.Key, c.Correction.Weight, *c.Limit.MaxGrowth)
	}
}

// settledShape counts the settlements of one receipt, and forgets one each minute.
// It is far from full so that it is the first to be evicted.
var settledShape = &backend.Shape{Capacity: 1000, Price: 1, Period: 60e6, Gain: 1, Every: 60e6}

// voidRepeats keeps a retried settlement from correcting its charges twice. Estimated
// limits go without, since they are meant to cost the store nothing for each call.
func (decider *Decider) voidRepeats(d *Decision) {
	type settlement struct {
		receipt uint64
		meter   string
	}
	places := map[settlement]int{}
	var claims []backend.Request
	for _, c := range d.buckets {
		if c.Correction == nil || c.Correction.Receipt == 0 || c.Limit.Algorithm == backend.Estimated || c.countsPlaces() {
			continue
		}
		if s := (settlement{c.Correction.Receipt, c.Correction.Meter}); places[s] == 0 {
			key := fmt.Appendf(nil, "{settled:%x}%x", s.receipt, s.meter[:min(len(s.meter), 64)])
			claims = append(claims, backend.Request{Key: key, Shape: settledShape, Cost: 1, Always: true, OnError: backend.FailAllow})
			places[s] = len(claims)
		}
	}
	results := make([]backend.Result, len(claims))
	if len(claims) == 0 || decider.Store.Take(time.Time{}, claims, results) != nil {
		return
	}
	for _, c := range d.buckets {
		if c.Correction == nil {
			continue
		}
		if place := places[settlement{c.Correction.Receipt, c.Correction.Meter}]; place > 0 && results[place-1].Used > 1 {
			c.Request.Op, c.Request.Cost, c.Correction.Repeated = backend.Peek, 0, true
		}
	}
}

// redirectLocalCorrection deals with a charge that a replica made in its own memory
// during an outage. Only that replica has anything to give back.
func (decider *Decider) redirectLocalCorrection(c *Check) {
	switch {
	case c.Request.Op == backend.Take:
		c.Request.Undoes = backend.Reading{}
	case c.Correction.Issuer != decider.id:
		c.Request.Op, c.Request.Cost, c.Request.Undoes = backend.Peek, 0, backend.Reading{}
	}
}

// addReceipts gives an admitted call the means to free its places and settle its meters.
func (decider *Decider) addReceipts(d *Decision) {
	if len(d.Weighings) == 0 && !d.asksForPlaces {
		return
	}
	id, all := rand.Uint64()|1, d.places()
	encode := func(charges []receipt.Charge) string {
		text, leftOut := (&receipt.Receipt{ID: id, Domain: d.DomainName(), Issuer: decider.id, Charges: charges}).Encode()
		if leftOut > 0 {
			decider.Overflowed("receipt_size")
		}
		return text
	}
	short := map[string]*structpb.Value{}
	for i := range d.Weighings {
		w := &d.Weighings[i]
		charges := d.chargesOn(w)
		if len(charges) == 0 {
			continue
		}
		text := d.Receipt(w, d.results)
		if !isPlain(charges) {
			text += ";" + encode(charges)
		}
		all, short[w.Meter.Name] = append(all, charges...), structpb.NewStringValue(text)
	}
	if len(all) > 0 {
		// The key is the domain's own, since each of Envoy's filters overwrites the last's.
		d.note("receipt_"+d.DomainName(), encode(all))
	}
	if len(short) > 0 {
		d.setMetadata("receipts", structpb.NewStructValue(&structpb.Struct{Fields: short}))
	}
}

// chargesOn returns what the buckets of one meter were paid.
func (d *Decision) chargesOn(w *descriptors.Weighing) (charges []receipt.Charge) {
	for _, c := range d.buckets {
		if c.Limit.Meter != w.Meter || c.Refund || c.isGuard() {
			continue
		}
		charge := receipt.Charge{
			Key: string(c.Request.Key), Meter: w.Meter.Name, Kind: string(w.Kind), Rule: d.MetricName(c.Item), Label: c.Limit.Label,
			Limit: *c.Limit.Limit, Hits: c.Hits, Cost: c.Cost, Mirror: c.Mirror,
			Unpaid: c.Result.Denied && (!c.Limit.Always || c.Refusal != ""),
		}
		// In an outage, only on_store_error: local counts anything.
		if !c.Result.Fallback || c.Request.OnError == backend.FailLocal {
			if charge.Reading = c.Result.Reading; c.Request.Op == backend.Take {
				charge.Tokens = c.Request.Cost
			}
		}
		charges = append(charges, charge)
	}
	return charges
}

// isPlain reports whether a weight alone can settle some charges: each was of the
// same one hit or none, in a shared token bucket that regains little during a call.
func isPlain(charges []receipt.Charge) bool {
	for _, c := range charges {
		if c.Hits > 1 || c.Hits != charges[0].Hits || c.Reading.Fallback || c.Reading.At == 0 ||
			c.Limit.Algorithm != backend.TokenBucket || c.Limit.Stepped || c.Limit.Period() < time.Minute || c.Limit.Burst < c.Limit.Amount {
			return false
		}
	}
	return true
}
