package model

import (
	"math"
	"slices"
	"strings"
	"time"
)

// This file follows promise B, by "Settling" in docs/weights.md.

// The keys of the entries in which a whole receipt and a short one come back.
const (
	receiptKey      = "tollgate.receipt"
	shortReceiptKey = "tollgate.settle"
)

// repeatMemory is how long a settlement that comes again changes nothing.
const repeatMemory = time.Minute

// A receipt is what an admitted call paid on its meters.
type receipt struct {
	exchange
	payments  []payment
	settledAt map[string]time.Time // by meter, if Redis or memory can remember it
}

// A payment is what one line paid, under the terms that it had then.
type payment struct {
	*line
	at    time.Time
	units float64
	// usedAfterIn is the usage just after it, in each of the line's buckets.
	usedAfterIn []span
	// usedAfter is the one of those whose bucket is being corrected.
	usedAfter span

	unpaid  bool // the limit was exceeded, and let the call through for nothing
	local   bool // on_store_error answered
	unknown bool // the documentation leaves open what was paid
}

// add keeps a line's payment, if it is one that can be settled.
func (r *receipt) add(l *line, p payment) {
	if l.meter == "" || l.refund {
		return
	}
	p.line = l
	r.payments = append(r.payments, p)
}

// checkIssued checks that a call which can be settled was given both forms of receipt.
func (r *receipt) checkIssued() *Fault {
	for _, p := range r.payments {
		if r.Receipt == "" || r.ShortReceipts[p.meter] == "" {
			return faultf(noReceipt, "%v has a meter", p.line)
		}
	}
	return nil
}

func (r *receipt) paymentsOn(meter string) []payment {
	return filter(r.payments, func(p payment) bool { return p.meter == meter })
}

// settlingCall returns the call that Envoy would send. ok is false if there is nothing to
// settle, or if the model could not tell what settling should do.
func (g *ledger) settlingCall(e settleEvent) (call Call, ok bool) {
	r := g.receipts[e.number]
	if r == nil || time.Since(r.sent) >= repeatMemory {
		return Call{}, false
	}
	payments := r.paymentsOn(e.meter)
	if len(payments) == 0 || slices.ContainsFunc(payments, func(p payment) bool { return p.unknown }) {
		return Call{}, false
	}

	call.Timeout = r.Timeout
	if e.short {
		call.Descriptors = g.shortSettlement(e, r)
	} else {
		entries := []Entry{{Key: receiptKey, Value: r.Receipt}, {Key: "meter", Value: e.meter}}
		call.Descriptors = []Descriptor{{Entries: entries, Hits: e.total}}
	}
	if e.postPaid > 0 {
		call.Descriptors = append(call.Descriptors, postPaid(e))
	}
	return call, true
}

// shortSettlement returns a short receipt, the call's descriptors again with no hits, and
// perhaps the whole receipt to free its places.
func (g *ledger) shortSettlement(e settleEvent, r *receipt) []Descriptor {
	short := Entry{Key: shortReceiptKey, Value: r.ShortReceipts[e.meter]}
	descriptors := []Descriptor{{Entries: []Entry{short}, Hits: e.total}}
	for _, d := range r.Descriptors {
		d.Hits = 0
		descriptors = append(descriptors, d)
	}
	if whole, ok := g.freeingDescriptor(e.number); ok && e.frees {
		descriptors = append(descriptors, whole)
	}
	return descriptors
}

func postPaid(e settleEvent) Descriptor {
	return Descriptor{Entries: []Entry{{Key: postPaidKey, Value: valuesOf[postPaidKey][0]}}, Hits: e.postPaid}
}

// isWeightAlone reports whether a short receipt has no whole one at its end.
func isWeightAlone(short string) bool { return !strings.Contains(short, ";r1.") }

// settle corrects the ledger as promise B says. Later calls and looks show whether the product did the same.
func (g *ledger) settle(e settleEvent, x exchange) *Fault {
	// Only a descriptor that comes along with the receipt can be over its limit.
	if x.Err != nil || x.held() || (x.Denied && e.postPaid == 0) {
		return faultf(settlementRefused, "it should pass at once")
	}
	if !e.short || e.frees {
		g.free(e.number)
	}
	r := g.receipts[e.number]
	if e.short && isWeightAlone(r.ShortReceipts[e.meter]) {
		payments := r.paymentsOn(e.meter)
		if fault := checkWeightAloneWillDo(payments); fault != nil {
			return fault
		}
		g.settleByWeight(e, x, payments)
	} else {
		g.settleByReceipt(e, x, r)
	}
	if e.postPaid > 0 {
		// Its hits are charged whether or not they fit.
		for _, l := range g.linesOf(Call{Descriptors: []Descriptor{postPaid(e)}}, false) {
			g.correct(l, x, l.units(1), nil)
		}
	}
	return nil
}

// settleByReceipt corrects each bucket that the call paid, whatever the rules have become since.
func (g *ledger) settleByReceipt(e settleEvent, x exchange, r *receipt) {
	payments := r.paymentsOn(e.meter)
	// Only an exact store that can be reached remembers a settlement, and so ignores a repeat.
	anyExact := slices.ContainsFunc(payments, func(p payment) bool { return p.algorithm != estimated })
	if anyExact && !g.outage {
		isRepeat := !r.settledAt[e.meter].IsZero()
		if isRepeat {
			return
		}
		r.settledAt[e.meter] = x.sent
	}

	mostHits := 1
	for _, p := range payments {
		mostHits = max(mostHits, p.hits)
		if p.unpaid {
			continue
		}
		total := float64(e.total)
		if e.short {
			total *= float64(max(p.hits, 1))
		}
		owed := min(total*p.cost, p.highestPrice()) - p.units
		switch {
		case !p.local:
			g.correct(p.line, x, owed, &p)
		case owed > 0:
			// The call paid a replica's memory, so the store has no charge for the rest to join.
			g.correct(p.line, x, owed, nil)
		default:
			// What it overpaid can come back only to that replica's share.
			p.buckets[0].shares.refunded -= owed
		}
	}

	weightOfHit := float64(e.total)
	if !e.short {
		weightOfHit /= float64(mostHits)
	}
	if slices.ContainsFunc(payments, func(p payment) bool { return p.teaches }) {
		var lines []*line
		for _, p := range payments {
			lines = append(lines, p.line)
		}
		g.learn(e.meter, r.Call, x, weightOfHit, lines)
	}
}

// checkWeightAloneWillDo checks that a short receipt lacks the whole one only if a weight is
// enough: for one hit, on token buckets of a minute or more, outside an outage.
func checkWeightAloneWillDo(payments []payment) *Fault {
	for _, p := range payments {
		if p.hits > 1 || p.algorithm != tokenBucket || p.period < time.Minute || p.local {
			return faultf("B: a short receipt is too short", "a weight cannot settle %v", p.line)
		}
	}
	return nil
}

// settleByWeight corrects the buckets that the repeated descriptors name under the rules and plans of now.
func (g *ledger) settleByWeight(e settleEvent, x exchange, payments []payment) {
	charged := 0.0
	if payments[0].hits > 0 {
		charged = payments[0].said.Weight
	}
	wasUnpaid := func(b *bucket) bool {
		return slices.ContainsFunc(payments, func(p payment) bool { return p.unpaid && slices.Contains(p.buckets, b) })
	}
	repeats := Call{Descriptors: filter(x.Descriptors, func(d Descriptor) bool {
		isPostPaid := d.Hits > 0 && d.Entries[0].Key == postPaidKey
		return !isPostPaid
	})}
	// The meter that is being settled does not skip the call.
	keepSkipped := e.meter == tokens
	lines := filter(g.linesOf(repeats, keepSkipped), func(l *line) bool { return l.meter == e.meter })
	for _, l := range lines {
		l.hits = 1
		l.buckets = slices.DeleteFunc(l.buckets, wasUnpaid)
		owed := l.units(float64(e.total)) - l.units(charged)
		g.correct(l, x, owed, nil)
	}
	if slices.ContainsFunc(lines, func(l *line) bool { return l.teaches }) {
		g.learn(e.meter, repeats, x, float64(e.total), lines)
	}
}

// correct charges a line what it owes, or refunds it if that is below zero. earlier is the
// payment that this corrects, or nil if it counts as a new charge or a plain refund.
func (g *ledger) correct(l *line, x exchange, owed float64, earlier *payment) {
	c := &checker{ledger: g, exchange: x}
	for i, b := range l.buckets {
		if g.inOutage(l.limit) {
			// Only a refund bears on how much the shares may admit.
			b.shares.used = true
			b.shares.refunded += max(-owed, 0)
			continue
		}
		if earlier != nil {
			earlier.usedAfter = earlier.usedAfterIn[i]
		}
		l.allowForCopy(x.sent)
		if math.Abs(owed) <= noise {
			continue
		}
		c.touch(l, b, x.sent)
		ch := change{
			replica: x.replica,
			at:      x.sent,
			units:   exactly(math.Abs(owed)),
			refund:  owed < 0,
			earlier: earlier,
		}
		if earlier == nil && owed > 0 {
			ch.earlier = newSettlement(l.terms, x.sent)
		}
		g.apply(b, l.terms, ch)
	}
}
