package model

import (
	"cmp"
	"slices"
	"time"
)

// This file follows promise E, by "What is counted" in docs/history.md. It writes down what was
// served. Of an answer it heeds only the code, and never what a bucket was charged.

// An account is whom a call is billed to, as things stood when it was made.
type account struct {
	consumer, plan, group string
	// cycleEnds is the date on which the call's billing cycle ends.
	cycleEnds string
}

// A booking is what one call adds to one account.
type booking struct {
	account
	allowed, denied, refusedProbes float64
	requests                       float64
	items                          map[string]*item // by meter
}

// An item is a booking's usage of one meter. Its units are estimates x estimate + settled, so
// that a settlement makes them exact even if the estimate is a span.
type item struct {
	// hits and cost are those of the descriptor that speaks for the consumer on this meter.
	hits int
	cost float64

	estimate  span
	estimates float64
	settled   float64
	// firstCharges is how many times the estimate counts in the report's figure estimated.
	firstCharges float64
	// awaited is set if the call counts as unsettled until its true amount comes.
	awaited   bool
	unsettled float64
}

// chargesAfterResponse reports whether a descriptor has its own hits under a limit with
// charge: always. A trial has no say in that.
func chargesAfterResponse(call Call, descriptor int, lines []*line) bool {
	d := call.Descriptors[descriptor]
	if d.Hits == 0 || d.OmitsHits {
		return false
	}
	return slices.ContainsFunc(lines, func(l *line) bool { return l.descriptor == descriptor && l.always && !l.shadow })
}

// billsAfterResponse reports whether history takes any of a call for a charge after the response.
func (g *ledger) billsAfterResponse(call Call) bool {
	lines := g.rules.linesOf(call, g.records, false)
	return g.rules.keepsHistory() && slices.ContainsFunc(lines, func(l *line) bool {
		node := g.rules.list(call.Descriptors[l.descriptor].Entries[0].Key)
		return node != nil && g.rules.appliesPlans(node) && chargesAfterResponse(call, l.descriptor, lines)
	})
}

// book writes a call down, once for each consumer that it names, and returns the bookings.
func (c *checker) book() (bookings []*booking) {
	// A request that was never forwarded was not served. A denial stands, whoever heard it.
	leftUnserved := c.abandoned() && !c.Denied
	if !c.rules.keepsHistory() || c.Err != nil || leftUnserved {
		return nil
	}
	for _, consumer := range Consumers {
		var naming []int
		for i, d := range c.Descriptors {
			node := c.rules.list(d.Entries[0].Key)
			if node != nil && c.rules.appliesPlans(node) && d.Entries[0].Value == consumer {
				naming = append(naming, i)
			}
		}
		if naming != nil {
			bookings = append(bookings, c.bookingOf(naming))
		}
	}
	c.bookings = append(c.bookings, bookings...)
	return bookings
}

func (c *checker) nodeOf(descriptor int) *list {
	return c.rules.list(c.Descriptors[descriptor].Entries[0].Key)
}

// speaker returns the heaviest of some descriptors that is not in shadow mode, if any is not.
// A probe speaks only if they are all probes.
func (c *checker) speaker(descriptors []int) int {
	if charges := filter(descriptors, func(i int) bool { return c.Descriptors[i].Hits > 0 }); charges != nil {
		descriptors = charges
	}
	if live := filter(descriptors, func(i int) bool { return !c.nodeOf(i).shadow }); live != nil {
		descriptors = live
	}
	size := func(i int) float64 { return float64(max(c.Descriptors[i].Hits, 1)) * c.nodeOf(i).cost }
	// Of two that are as heavy, a charge after the response is the one that is no estimate.
	charges := filter(descriptors, func(i int) bool { return chargesAfterResponse(c.Call, i, c.applied) })
	descriptors = slices.Concat(charges, descriptors)
	return slices.MaxFunc(descriptors, func(a, b int) int { return cmp.Compare(size(a), size(b)) })
}

// bookingOf returns the booking of the consumer that some of the call's descriptors name.
func (c *checker) bookingOf(descriptors []int) *booking {
	served := descriptors
	if c.Denied {
		served = filter(descriptors, func(i int) bool { return chargesAfterResponse(c.Call, i, c.applied) })
	}
	if served == nil {
		b := &booking{account: c.accountOf(descriptors[0])}
		if c.Descriptors[c.speaker(descriptors)].Hits == 0 {
			b.refusedProbes = 1
		} else {
			b.denied = 1
		}
		return b
	}

	speaker := c.speaker(served)
	d := c.Descriptors[speaker]
	b := &booking{account: c.accountOf(speaker), items: map[string]*item{}}
	size := float64(d.Hits) * c.nodeOf(speaker).cost
	switch {
	case d.Refund:
		b.requests = -size
	case d.Hits > 0 && !c.isReport():
		b.allowed = 1
		b.requests = size
	}
	for _, meter := range []string{tokens, cash, usd} {
		counting := filter(served, func(i int) bool { return slices.Contains(c.billedMeters(i), meter) })
		if counting != nil {
			b.items[meter] = c.itemOf(meter, c.speaker(counting))
		}
	}
	return b
}

// itemOf returns what one descriptor is billed on a meter.
func (c *checker) itemOf(meter string, descriptor int) *item {
	d := c.Descriptors[descriptor]
	each := &item{hits: d.Hits, cost: c.nodeOf(descriptor).cost, estimates: 1, firstCharges: 1}
	each.estimate = c.cappedWeight(meter).times(float64(each.hits) * each.cost)
	// What is charged after the response is the true amount already.
	isTrue := c.isReport() || chargesAfterResponse(c.Call, descriptor, c.applied)
	switch {
	case d.Refund:
		each.estimates = -1
		each.firstCharges = 0
	case d.Hits > 0 && !isTrue && c.rules.awaits(meter, c.Call):
		each.awaited = true
		each.unsettled = 1
	}
	return each
}

// billedMeters returns each meter that a limit of a descriptor's rule or of any plan is on,
// and the parts of usd, unless the meter skips the call.
func (c *checker) billedMeters(descriptor int) []string {
	lists := filter(c.rules.lists, func(l list) bool { return l.isPlan })
	lists = append(lists, *c.nodeOf(descriptor))
	hasLimit := func(meter string) bool {
		isOn := func(l limit) bool { return l.meter == meter }
		return slices.ContainsFunc(lists, func(l list) bool { return slices.ContainsFunc(l.limits, isOn) })
	}
	switch {
	case c.isReport() && hasLimit(usd):
		return []string{tokens, usd}
	case c.isReport():
		return []string{tokens}
	case hasLimit(usd):
		return append([]string{usd}, c.parts()...)
	}
	return filter(c.parts(), hasLimit)
}

// accountOf follows "Plans and groups" and "Billing cycles" in docs/history.md.
func (c *checker) accountOf(descriptor int) account {
	id := c.Descriptors[descriptor].Entries[0].Value
	record := c.records[id]
	group := c.records[record.Group]
	plan := c.rules.planOf(record, c.Call)

	location := time.UTC
	for _, l := range []*list{plan, c.rules.list(group.Plan)} {
		if l != nil && slices.ContainsFunc(l.limits, func(l limit) bool { return l.period == month }) {
			location = zone
		}
	}
	_, end := cycleAround(c.sent.In(location), cmp.Or(record.CycleDay, group.CycleDay, 1))
	return account{consumer: id, plan: plan.name, group: record.Group, cycleEnds: end.Format(time.DateOnly)}
}

// correct puts a call's total in place of the estimate, if the booking counts that meter.
func (b *booking) correct(o outcome) {
	each := b.items[o.meter]
	if each == nil {
		return
	}
	each.estimates -= o.replaces
	each.settled += o.totalFor(each.hits) * each.cost
	if o.isTrue && each.awaited {
		each.unsettled--
	}
}

// wipe takes the booking out of the history. Later corrections still count, and can go below zero.
func (b *booking) wipe() {
	*b = booking{account: b.account, items: b.items}
	for _, each := range b.items {
		*each = item{hits: each.hits, cost: each.cost, estimate: each.estimate, awaited: each.awaited}
	}
}
