package model

import (
	"slices"
	"strings"
	"time"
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
	// usedAfterIn is by the line's buckets, and usedAfter that of the one being corrected.
	usedAfterIn []span
	usedAfter   span

	unpaid  bool // the limit was exceeded, and let the call through for nothing
	local   bool // on_store_error answered
	unknown bool // the manual leaves open what was paid
}

func (r *receipt) add(l *line, p payment) {
	if p.line = l; l.meter != "" && !l.refund {
		r.payments = append(r.payments, p)
	}
}

func (r *receipt) checkIssued() *Fault {
	for _, p := range r.payments {
		if r.Receipt == "" || r.ShortReceipts[p.meter] == "" {
			return faultf("B: a call has no receipt", "%v has a meter", p.line)
		}
	}
	return nil
}

func (r *receipt) paymentsOn(meter string) []payment {
	return slices.DeleteFunc(slices.Clone(r.payments), func(p payment) bool { return p.meter != meter })
}

// settlingCall returns the call that Envoy would send, if there is anything to settle.
func (g *ledger) settlingCall(e settleEvent) (c Call, ok bool) {
	r := g.receipts[e.number]
	if r == nil || len(r.paymentsOn(e.meter)) == 0 || time.Since(r.sent) >= repeatMemory {
		return c, false
	}
	c = Call{[]Descriptor{{Entries: []Entry{{"tollgate.receipt", r.Receipt}, {"meter", e.meter}}, Hits: e.total}}, r.Timeout}
	if e.short {
		c.Descriptors[0].Entries = []Entry{{"tollgate.settle", r.ShortReceipts[e.meter]}}
		for _, d := range r.Descriptors {
			d.Hits = 0
			c.Descriptors = append(c.Descriptors, d)
		}
	}
	if whole, ok := g.freeingDescriptor(e.number); ok && e.short && e.frees {
		c.Descriptors = append(c.Descriptors, whole)
	}
	if e.postPaid > 0 {
		c.Descriptors = append(c.Descriptors, postPaid(e))
	}
	return c, !slices.ContainsFunc(r.paymentsOn(e.meter), func(p payment) bool { return p.unknown })
}

func postPaid(e settleEvent) Descriptor {
	return Descriptor{Entries: []Entry{{postPaidKey, valuesOf[postPaidKey][0]}}, Hits: e.postPaid}
}

// isWeightAlone reports whether a short receipt has no whole one at its end.
func isWeightAlone(short string) bool { return !strings.Contains(short, ";r1.") }

// settle books promise B. Later calls and looks show whether the product did the same.
func (g *ledger) settle(e settleEvent, x exchange) *Fault {
	if x.Err != nil || x.held() || x.Denied && e.postPaid == 0 {
		return faultf("B: a settlement is refused", "it should pass at once")
	}
	if !e.short || e.frees {
		g.free(e.number)
	}
	r := g.receipts[e.number]
	payments := r.paymentsOn(e.meter)
	switch exact := slices.ContainsFunc(payments, func(p payment) bool { return p.algorithm != estimated }); {
	case e.short && isWeightAlone(r.ShortReceipts[e.meter]):
		if fault := checkWeightAloneWillDo(payments); fault != nil {
			return fault
		}
		g.settleByWeight(e, x, payments)
	case exact && !g.outage && !r.settledAt[e.meter].IsZero(): // a repeat
	default:
		if exact && !g.outage {
			r.settledAt[e.meter] = x.sent
		}
		g.settleByReceipt(e, x, r)
	}
	if e.postPaid > 0 {
		for _, l := range g.linesOf(Call{Descriptors: []Descriptor{postPaid(e)}}, false) {
			g.correct(l, x, l.units(1), nil)
		}
	}
	return nil
}

func (g *ledger) settleByReceipt(e settleEvent, x exchange, r *receipt) {
	mostHits := 1
	for _, p := range r.paymentsOn(e.meter) {
		total := float64(e.total)
		if mostHits = max(mostHits, p.hits); e.short {
			total *= float64(max(p.hits, 1))
		}
		switch owed := min(total*p.cost, windowOverdraft*p.burst) - p.units; {
		case p.unpaid:
		case !p.local:
			g.correct(p.line, x, owed, &p)
		case owed > 0:
			g.correct(p.line, x, owed, nil)
		default:
			p.buckets[0].shares.refunded -= owed
		}
	}
	if e.short {
		mostHits = 1
	}
	g.teach(e.meter, r.Call, x, float64(e.total)/float64(mostHits))
}

func checkWeightAloneWillDo(payments []payment) *Fault {
	for _, p := range payments {
		if p.hits > 1 || p.algorithm != tokenBucket || p.period < time.Minute || p.local {
			return faultf("B: a short receipt is too short", "a weight cannot settle %v", p.line)
		}
	}
	return nil
}

// settleByWeight corrects the buckets that the repeated descriptors name now.
func (g *ledger) settleByWeight(e settleEvent, x exchange, payments []payment) {
	charged := 0.0
	if payments[0].hits > 0 {
		charged = payments[0].said.Weight
	}
	repeats := Call{Descriptors: slices.DeleteFunc(slices.Clone(x.Descriptors), func(d Descriptor) bool { return d.Hits > 0 && d.Entries[0].Key == postPaidKey })}
	lines := slices.DeleteFunc(g.linesOf(repeats, e.meter == tokens), func(l *line) bool { return l.meter != e.meter })
	for _, l := range lines {
		l.hits = 1
		l.buckets = slices.DeleteFunc(l.buckets, func(b *bucket) bool {
			return slices.ContainsFunc(payments, func(p payment) bool { return p.unpaid && slices.Contains(p.buckets, b) })
		})
		g.correct(l, x, l.units(float64(e.total))-l.units(charged), nil)
	}
	if len(lines) > 0 {
		g.teach(e.meter, repeats, x, float64(e.total))
	}
}

// correct charges a line what it owes, or refunds it if that is below zero.
func (g *ledger) correct(l *line, x exchange, owed float64, earlier *payment) {
	h := &hearing{ledger: g, exchange: x}
	for i, b := range l.buckets {
		if g.inOutage(l.limit) {
			b.shares.used, b.shares.refunded = true, b.shares.refunded+max(-owed, 0)
			continue
		}
		if earlier != nil {
			earlier.usedAfter = earlier.usedAfterIn[i]
		}
		if l.allowForCopy(x.sent); owed > noise || owed < -noise {
			h.touch(l, b, x.sent, true)
			g.change(b, l.terms, x.replica, x.sent, exactly(max(owed, -owed)), owed < 0, earlier)
		}
	}
}
