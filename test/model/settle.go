package model

import (
	"math"
	"slices"
	"strings"
	"time"
)

// This file follows promise B, by "Settling" in docs/meters.md.

// The keys of the entries in which a whole receipt and a short one come back.
const (
	receiptKey      = "tollgate.receipt"
	shortReceiptKey = "tollgate.settle"
)

// A receipt is what a served call paid on its meters, and what it was billed.
type receipt struct {
	exchange
	// meters are as the rules had them then, and weights as they weighed the call.
	meters  meters
	weights map[string]span
	// admitted is false if only --shadow-mode let the call through.
	admitted bool
	payments []payment
	bookings []*booking
	memories map[string]*memory // by meter, once it has been settled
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

// keepReceipt keeps a served call under its number. Until its lines are checked one by one,
// which is not always possible, what each paid is unknown.
func (c *checker) keepReceipt(number int, bookings []*booking) {
	if number == 0 || c.Err != nil || c.Denied {
		return
	}
	r := &receipt{
		exchange: c.exchange,
		meters:   c.rules.meters,
		weights:  map[string]span{tokens: c.cappedWeight(tokens), cash: c.cappedWeight(cash)},
		admitted: c.admitted,
		bookings: bookings,
		memories: map[string]*memory{},
	}
	for _, l := range filter(c.lines, func(l *line) bool { return l.meter != "" }) {
		// A call that only --shadow-mode lets through is served, but its limits have not let it in.
		r.payments = append(r.payments, payment{line: l, at: c.sent, unknown: c.admitted, unpaid: !c.admitted})
	}
	c.receipts[number] = r
}

// checkIssued checks that a call which can be settled has a receipt, and that a denied one has none.
func (c *checker) checkIssued(number int) *Fault {
	if c.Receipt != "" && (c.Denied || c.isReport()) {
		return faultf("B: a call that cannot be settled has a receipt", "it should have none")
	}
	r := c.receipts[number]
	if r == nil {
		return nil
	}
	for _, meter := range []string{tokens, cash, usd} {
		isCharged := c.admitted && r.paymentsOn(meter) != nil
		lacksWhole := r.Receipt == "" && (isCharged || r.isBilled(meter))
		lacksShort := r.ShortReceipts[meter] == "" && isCharged && !r.meters.arePriced()
		if lacksWhole || lacksShort {
			return faultf(noReceipt, "it counts on the meter %s", meter)
		}
	}
	return nil
}

func (r *receipt) paymentsOn(meter string) []payment {
	return filter(r.payments, func(p payment) bool { return p.meter == meter })
}

// settlingCall returns the call that Envoy would send. ok is false if there is nothing to
// settle, or if the model could not tell what settling should do.
func (g *ledger) settlingCall(e settleEvent, replica int) (call Call, ok bool) {
	r := g.receipts[e.number]
	if r == nil {
		return Call{}, false
	}
	call = Call{Descriptors: e.descriptors(r.exchange), Timeout: r.Timeout}
	if call.Descriptors == nil {
		return Call{}, false
	}
	if r.settlesByWeight(e) {
		isUnknown := slices.ContainsFunc(r.paymentsOn(e.amounts[0].meter), func(p payment) bool { return p.unknown })
		return call, !isUnknown && !r.meters.tokensSettle
	}
	// With no bare receipt, a call may be refused if it has no amount for a meter that the receipt lacks.
	isEmpty := func(a amount) bool { return !a.isGiven() && !r.counts(a.meter) }
	if !e.frees && slices.ContainsFunc(e.amounts, isEmpty) {
		return Call{}, false
	}
	for _, o := range r.outcomes(e) {
		if _, sure := g.isRepeat(r, o.meter, replica); !sure {
			return Call{}, false
		}
	}
	// Whether at_least is above a learned estimate is not always known.
	isAtLeast := func(a amount) bool { return a.form == asAtLeast }
	return call, !r.meters.learns || !slices.ContainsFunc(e.amounts, isAtLeast)
}

// descriptors returns those that settle a call, or nil if it has no such receipt. A short
// receipt is followed by the call's descriptors again, with no hits.
func (e settleEvent) descriptors(x exchange) (descriptors []Descriptor) {
	if x.Receipt == "" || (e.short && x.ShortReceipts[e.amounts[0].meter] == "") {
		return nil
	}
	if e.short {
		short := Entry{Key: shortReceiptKey, Value: x.ShortReceipts[e.amounts[0].meter]}
		descriptors = []Descriptor{{Entries: []Entry{short}, Hits: int(e.amounts[0].total)}}
		for _, d := range x.Descriptors {
			descriptors = append(descriptors, Descriptor{Entries: d.Entries, Override: d.Override})
		}
	} else {
		for _, a := range e.amounts {
			descriptors = append(descriptors, a.descriptor(x.Receipt))
		}
	}
	if e.frees {
		descriptors = append(descriptors, Descriptor{Entries: []Entry{{Key: receiptKey, Value: x.Receipt}}, Hits: 1, OmitsHits: true})
	}
	if e.postPaid > 0 {
		descriptors = append(descriptors, postPaid(e))
	}
	return descriptors
}

func postPaid(e settleEvent) Descriptor {
	return Descriptor{Entries: []Entry{{Key: postPaidKey, Value: valuesOf[postPaidKey][0]}}, Hits: e.postPaid}
}

// settlesByWeight reports whether an event brings a short receipt that has no whole one at its end.
func (r *receipt) settlesByWeight(e settleEvent) bool {
	return e.short && !strings.Contains(r.ShortReceipts[e.amounts[0].meter], ";r1.")
}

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
	if r.settlesByWeight(e) {
		meter := e.amounts[0].meter
		if r.isBilled(meter) {
			return faultf(tooShort, "a weight cannot correct a bill")
		}
		payments := r.paymentsOn(meter)
		if fault := checkWeightAloneWillDo(payments); fault != nil {
			return fault
		}
		g.settleByWeight(e.amounts[0], x, payments)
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

// settleByReceipt corrects the call's buckets and its bills, on each meter that has not been settled before.
func (g *ledger) settleByReceipt(e settleEvent, x exchange, r *receipt) {
	var settled []outcome
	for _, o := range r.outcomes(e) {
		repeat, _ := g.isRepeat(r, o.meter, x.replica)
		// A receipt that keeps its estimate can still bring the true amount later.
		if o.replaces > 0 {
			g.remember(r, o.meter, x)
		}
		if !repeat {
			settled = append(settled, o)
		}
	}
	if r.counts(usd) {
		settled = append(settled, r.priced(settled))
	}
	for _, o := range settled {
		g.correctBuckets(r, o, x)
		for _, b := range r.bookings {
			b.correct(o)
		}
		g.teach(r, o, x)
	}
}

// teach tells learn and max_growth of a call's total.
func (g *ledger) teach(r *receipt, o outcome, x exchange) {
	var lines []*line
	mostHits := 1
	for _, p := range r.paymentsOn(o.meter) {
		lines = append(lines, p.line)
		mostHits = max(mostHits, p.hits)
	}
	noteTrends(lines, o, x.sent)
	if r.admitted && o.isTrue && slices.ContainsFunc(lines, func(l *line) bool { return l.teaches }) {
		g.learn(o.meter, r.Call, x, o.totalFor(mostHits)/float64(mostHits), lines)
	}
}

// correctBuckets corrects each bucket that the call paid, whatever the rules have become since.
func (g *ledger) correctBuckets(r *receipt, o outcome, x exchange) {
	if o.replaces == 0 {
		return
	}
	for _, p := range r.paymentsOn(o.meter) {
		total := min(o.totalFor(p.hits)*p.cost, p.highestPrice())
		owed := total - p.units
		g.doubtLevels(x, p.line) // even a bucket that is owed nothing may be read
		switch {
		case p.unknown:
			g.correctLoosely(p, x, total)
		case p.unpaid:
			// The limit let the call through for nothing.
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
}

// correctLoosely allows for a payment of anything up to its estimate being settled at some total.
func (g *ledger) correctLoosely(p payment, x exchange, total float64) {
	c := &checker{ledger: g, exchange: x}
	estimate := p.line.units(p.said.Weight)
	p.usedAfter = perhaps(unbounded)
	for _, b := range p.buckets {
		b.shares.refunded += estimate
		if g.inOutage(p.limit) {
			b.shares.use(c.process(), total)
			continue
		}
		p.allowForCopy(x.sent)
		c.mayTouch(p.line, b, x.sent)
		// The call may have been held, and so have paid at any time up to its answer.
		g.apply(b, p.terms, change{replica: x.replica, at: x.sent, units: perhaps(estimate), refund: true, earlier: &p})
		g.apply(b, p.terms, change{replica: x.replica, at: x.sent, units: perhaps(estimate), refund: true})
		if total > 0 {
			g.apply(b, p.terms, change{replica: x.replica, at: x.sent, units: perhaps(total), earlier: newSettlement(p.terms, x.sent)})
		}
	}
}

// checkWeightAloneWillDo checks that a short receipt lacks the whole one only if a weight is
// enough: for one hit, on token buckets of a minute or more, outside an outage.
func checkWeightAloneWillDo(payments []payment) *Fault {
	for _, p := range payments {
		if p.hits > 1 || p.algorithm != tokenBucket || p.period < time.Minute || p.local {
			return faultf(tooShort, "a weight cannot settle %v", p.line)
		}
	}
	return nil
}

// settleByWeight corrects the buckets that the repeated descriptors name under the rules and plans of now.
func (g *ledger) settleByWeight(a amount, x exchange, payments []payment) {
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
	keepSkipped := a.meter == tokens
	lines := filter(g.linesOf(repeats, keepSkipped), func(l *line) bool { return l.meter == a.meter })
	noteTrends(lines, outcome{perHit: a.total}, x.sent)
	for _, l := range lines {
		l.hits = 1
		l.buckets = slices.DeleteFunc(l.buckets, wasUnpaid)
		owed := l.units(a.total) - l.units(charged)
		g.correct(l, x, owed, nil)
	}
	if slices.ContainsFunc(lines, func(l *line) bool { return l.teaches }) {
		g.learn(a.meter, repeats, x, a.total, lines)
	}
}

// correct charges a line what it owes, or refunds it if that is below zero. earlier is the
// payment that this corrects, or nil if it counts as a new charge or a plain refund.
func (g *ledger) correct(l *line, x exchange, owed float64, earlier *payment) {
	c := &checker{ledger: g, exchange: x}
	g.doubtLevels(x, l)
	for i, b := range l.buckets {
		if g.inOutage(l.limit) {
			b.shares.use(c.process(), max(owed, 0))
			// Only a refund bears on how much the shares may admit.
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
