package model

import (
	"slices"
	"time"
)

// This file draws the timeline.

// groupSteps put both consumers in one group, so that they share its buckets from the start.
func (g *generator) groupSteps() []step {
	steps := []step{{event: g.groupRecord()}}
	for _, id := range Consumers {
		steps = append(steps, step{event: recordEvent{Record{ID: id, Group: groupID}}})
	}
	return steps
}

// steps returns what comes next, which is nearly always one step.
func (g *generator) steps() []step {
	if g.forOutages && g.oneIn(3) {
		return g.outageSteps()
	}
	if g.has("meters") && g.uses("max_growth", 60) {
		return g.trend()
	}
	if g.has("meters") && g.uses("resets", 40) {
		return g.settlementAcrossReset()
	}
	return []step{g.step(g.wait(), g.event())}
}

// settlementAcrossReset settles a call when its buckets have been reset and then used again.
func (g *generator) settlementAcrossReset() (steps []step) {
	first := g.remember(g.plainCall())
	for _, e := range []event{
		first,
		resetEvent{call: first.call},
		g.remember(first.call),
		settling(first.number, pick[float64](g, 0, 0, 1, 9)),
		lookEvent{call: first.call},
	} {
		steps = append(steps, g.step(g.wait(), e))
	}
	return steps
}

// closingSteps end a scenario that has history by reading its report. A few first wait until the store has
// forgotten the settlements, and send some again. That is rare, since a minute of a fleet's time is slow to play.
func (g *generator) closingSteps() []step {
	steps := []step{{event: outageEvent{on: false}}}
	if g.settlements != nil && g.oneIn(6) {
		steps = append(steps, g.step(repeatMemory+time.Second, pick[event](g, restartEvent{}, liftEvent{})))
		for range 20 {
			steps = append(steps, g.step(0, pick(g, g.settlements...)))
		}
	}
	return append(steps, g.step(0, invoiceEvent{byCycle: g.hasCycles() && g.oneIn(2)}))
}

// remember gives a call the next number, by which later events can refer to it.
func (g *generator) remember(call Call) callEvent {
	e := callEvent{number: len(g.calls) + 1, call: call}
	g.calls = append(g.calls, e)
	return e
}

func (g *generator) step(wait time.Duration, e event) step {
	return step{wait: wait, replica: g.IntN(g.setup.Replicas), event: e}
}

// trend repeats and settles one call, for a window at one weight and then at another. Steps that
// are drawn one by one would hardly ever bring a bucket enough settlements for max_growth.
func (g *generator) trend() (steps []step) {
	call := g.plainCall()
	for _, weights := range [][]int{pick(g, []int{1}, []int{2}, []int{0, 0, 2}), pick(g, []int{2}, []int{7})} {
		wait := growthWindow
		for range pick(g, 1, 3, 12, 12) {
			e := g.remember(call)
			settlement := settling(e.number, float64(pick(g, weights...)))
			steps = append(steps, g.step(wait, e), g.step(0, settlement))
			wait = 0
		}
	}
	return append(steps, g.step(g.wait(), callEvent{call: call}))
}

// wait is mostly short, so that buckets fill, and at times long enough for windows to turn.
func (g *generator) wait() time.Duration {
	if g.oneIn(12) {
		return pick[time.Duration](g, 500, 1000, 1100, 2000) * time.Millisecond
	}
	return pick[time.Duration](g, 0, 0, 0, 0, 1, 10, 50, 100, 250) * time.Millisecond
}

// event tries each kind of event in turn, by its own odds. What is left, which is most, is calls.
func (g *generator) event() event {
	anyCalls := len(g.calls) > 0
	switch {
	case g.uses("reloads", 12):
		return g.reload()
	case g.uses("plans", 12):
		return g.record()
	case g.uses("restarts", 50):
		return restartEvent{}
	case g.setup.Redis && g.uses("outages", 25), g.outage && g.oneIn(25):
		// An outage has two chances to end, so Redis is there most of the time.
		g.outage = !g.outage
		g.lastBeforeOutage = len(g.calls)
		return outageEvent{on: g.outage}
	case g.setup.Redis && g.uses("wipes", 100):
		return wipeEvent{}
	case g.outage && g.uses("max_concurrent", 3):
		return freeing(g.lastBeforeOutage - g.IntN(10))
	case anyCalls && g.uses("max_concurrent", 5):
		return freeing(g.recentCall().number)
	case anyCalls && g.uses("meters", 3):
		return g.settlement()
	case anyCalls && g.oneIn(10):
		return lookEvent{call: g.recentCall().call}
	case anyCalls && g.uses("resets", 25):
		return resetEvent{call: g.recentCall().call}
	case g.has("bans") && g.uses("lifts", 15):
		return liftEvent{}
	case g.hasReports() && g.oneIn(8):
		return g.report()
	case g.uses("refunds", 12):
		return callEvent{call: g.refund()}
	case g.uses("crowds", 30), g.outage && g.oneIn(8):
		return g.crowd()
	}
	return g.numberedCall()
}

// numberedCall returns a call that later events can refer to. It often repeats a recent
// one, so that the same buckets fill.
func (g *generator) numberedCall() callEvent {
	call := g.call()
	if len(g.calls) > 0 && g.oneIn(3) {
		call = g.recentCall().call
	}
	e := g.remember(call)
	if g.uses("hang-ups", 6) {
		e.call.HangsUp = true
		// No wait ends at so odd a time by itself.
		e.call.HangsUpAfter = pick[time.Duration](g, 0, 33333) * time.Microsecond
	}
	return e
}

func (g *generator) recentCall() callEvent {
	callsAgo := pick(g, 1, 1, 1, 1, 2, 2, 3, 5, 8, 15)
	return g.calls[max(len(g.calls)-callsAgo, 0)]
}

func (g *generator) groupRecord() event {
	return recordEvent{Record{IsGroup: true, ID: groupID, Plan: pick(g, planNames...), CycleDay: g.cycleDay()}}
}

// cycleDay is mostly one that begins at some of the calendarMoments.
func (g *generator) cycleDay() int {
	if !g.hasCycles() {
		return 0
	}
	return pick(g, 0, 0, 1, 15, 28, 29, 31)
}

func (g *generator) record() event {
	if g.oneIn(4) {
		return g.groupRecord()
	}
	r := Record{
		ID:       pick(g, valuesOf[consumerKey]...),
		Plan:     pick(g, planNames...),
		Group:    pick(g, "", groupID, groupID),
		CycleDay: g.cycleDay(),
	}
	if g.forOutages && g.uses("suspensions", 3) {
		return recordEvent{g.suspended(r)}
	}
	limits := g.rules.list(r.Plan).limits
	if len(limits) > 0 && g.oneIn(3) {
		l := pick(g, limits...)
		r.Overrides = map[string]float64{l.name: g.amountFor(l)}
	} else if g.rules.fromTier && g.oneIn(2) {
		r.Plan = ""
	}
	return recordEvent{r}
}

// descriptor has one entry, as every descriptor does that is not a receipt.
func (g *generator) descriptor(key string) Descriptor {
	entry := Entry{Key: key, Value: pick(g, valuesOf[key]...)}
	return Descriptor{Entries: []Entry{entry}, Hits: 1, OmitsHits: !g.oneIn(3)}
}

// plainCall has up to three descriptors with different keys, and one hit on each.
func (g *generator) plainCall() Call {
	c := Call{Timeout: pick[time.Duration](g, 400, 1000, 3000) * time.Millisecond}
	order := g.Perm(len(g.keys))
	count := pick(g, 1, 1, 2, 2, 3)
	for _, i := range order[:count] {
		c.Descriptors = append(c.Descriptors, g.descriptor(g.keys[i]))
	}
	return g.withTier(c)
}

func (g *generator) withTier(c Call) Call {
	if g.rules.fromTier && g.oneIn(2) {
		c.Descriptors = append(c.Descriptors, g.descriptor(tierKey))
	}
	return c
}

// report is a probe of the rule with reports, or a charge to it.
func (g *generator) report() event {
	d := g.descriptor(reportsKey)
	d.Hits = pick(g, 0, 0, 1, 3, 29)
	d.OmitsHits = false
	c := g.withTier(Call{Descriptors: []Descriptor{d}, Timeout: time.Second})
	if d.Hits == 0 {
		return callEvent{call: c}
	}
	return reportedEvent{call: c}
}

// call is a plainCall with whatever else the scenario's features let a caller send.
func (g *generator) call() Call {
	c := g.plainCall()
	if g.uses("repeated entries", 6) {
		c.Descriptors = append(c.Descriptors, c.Descriptors[0])
	}
	if g.oneIn(12) {
		c.Descriptors = append(c.Descriptors, g.descriptor(postPaidKey))
	}
	for i := range c.Descriptors {
		d := &c.Descriptors[i]
		if g.uses("hits", 3) {
			d.Hits = pick(g, 2, 3, 5, 11)
		}
		if g.uses("probes", 6) {
			d.Hits = 0
		}
		d.OmitsHits = d.OmitsHits && d.Hits == 1
		if d.Entries[0].Key != tierKey && g.uses("overrides", 5) {
			d.Override = g.override(d.Entries[0].Key)
		}
	}
	return c
}

// override mostly has the period of one of the node's limits, so that it can meet that limit's bucket.
func (g *generator) override(key string) Override {
	o := Override{Amount: int(g.amount()), Seconds: int(shortestEstimated.Seconds())}
	limits := g.rules.list(key).limits
	limits = filter(limits, func(l limit) bool { return !l.hasCalendar() }) // seconds cannot name a day or a month
	if len(limits) > 0 && !g.oneIn(6) {
		o.Seconds = int(pick(g, limits...).period.Seconds())
	}
	return o
}

func (g *generator) refund() Call {
	c := g.call()
	for i := range c.Descriptors {
		c.Descriptors[i].Refund = true
	}
	return c
}

// crowd is a few different calls, each sent up to 15 times at once.
func (g *generator) crowd() event {
	e := crowdEvent{deploys: g.uses("deploys", 2)}
	for range 2 + g.IntN(3) {
		c := g.plainCall()
		c.Timeout *= pick[time.Duration](g, 1, 4)
		copies := pick(g, 1, 2, 3, 5, 15)
		e.calls = append(e.calls, slices.Repeat([]Call{c}, copies)...)
	}
	return e
}

func (g *generator) settlement() event {
	e := settleEvent{number: g.recentCall().number, short: g.oneIn(4), frees: g.oneIn(2)}
	meters := pick(g, []string{tokens}, []string{tokens}, []string{cash}, parts)
	if e.short {
		meters = meters[:1]
	}
	for _, meter := range meters {
		e.amounts = append(e.amounts, g.amountOf(meter, e.short))
	}
	if g.oneIn(5) {
		e.postPaid = pick(g, 1, 4, 15)
	}
	g.settlements = append(g.settlements, e)
	return e
}

// amountOf returns what a settling call says of a meter.
func (g *generator) amountOf(meter string, short bool) amount {
	a := amount{meter: meter, total: pick[float64](g, 0, 0, 1, 1, 2, 3, 5, 9, 25)}
	if g.uses("debts", 10) {
		a.total = pick[float64](g, 150, 2000) // many buckets' worth
	}
	if short || g.oneIn(3) {
		a.form = asHits
		return a
	}
	if g.rules.hasSettle(meter) {
		if g.oneIn(4) {
			a.form = asAtLeast
			return a
		}
		if g.oneIn(4) {
			return amount{meter: meter, form: asNull}
		}
	}
	a.form = pick(g, asText, asTwoTexts)
	a.total += pick(g, 0, 0, 0.25)
	return a
}
