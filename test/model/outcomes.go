package model

import (
	"slices"
	"strconv"
	"time"
)

// This file reads "The settling call", "Repeats" and "Prices" in docs/meters.md: what a
// receipt that comes back makes of each meter, and whether that has been counted before.

// A form is a way for a settling descriptor to give a total, or to fail to.
type form int

const (
	asHits     form = iota // in hits_addend, which has no fraction
	asText                 // in an entry amount
	asTwoTexts             // in two of them, one with an exponent
	asNull                 // an amount that is no number
	asAtLeast              // no amount, and at_least
)

// An amount is what a settling call says of one meter.
type amount struct {
	meter string
	// total is the units that the call used, or the weight of each hit if the receipt is short.
	total float64
	form  form
}

func (a amount) isGiven() bool { return a.form != asNull && a.form != asAtLeast }

// descriptor returns the amount as Envoy sends it. Beside an entry, the hits must count for nothing.
func (a amount) descriptor(receipt string) Descriptor {
	d := Descriptor{Entries: []Entry{{Key: receiptKey, Value: receipt}, {Key: "meter", Value: a.meter}}, Hits: 1, OmitsHits: true}
	add := func(key string, number float64, format byte) {
		d.Entries = append(d.Entries, Entry{Key: key, Value: strconv.FormatFloat(number, format, -1, 64)})
	}
	switch a.form {
	case asHits:
		d.Hits = int(a.total)
		d.OmitsHits = false
	case asText:
		add("amount", a.total, 'f')
	case asTwoTexts:
		add("amount", a.total/2, 'f')
		add("amount", a.total/2, 'e')
	case asNull:
		d.Entries = append(d.Entries, Entry{Key: "amount", Value: "null"})
	case asAtLeast:
		add("at_least", a.total, 'f')
	}
	return d
}

// An outcome is what one meter of a call comes to.
type outcome struct {
	meter string
	// The call's total is whole, and perHit for each of its hits.
	whole, perHit float64
	// replaces is 1 if that takes the place of the estimate, and 0 if the estimate is kept.
	replaces float64
	// isTrue is false if some of it is only an estimate, otherwise or at_least.
	isTrue bool
}

func (o outcome) totalFor(hits int) float64 { return o.whole + o.perHit*float64(max(hits, 1)) }

// outcomes returns what a receipt that comes back with some amounts makes of tokens and cash.
func (r *receipt) outcomes(e settleEvent) (outcomes []outcome) {
	for _, part := range r.parts() {
		o, ok := r.outcomeOf(part, e)
		if ok && (r.counts(part) || r.counts(usd)) {
			outcomes = append(outcomes, o)
		}
	}
	return outcomes
}

// priced returns the outcome of usd, from those of its parts that are no repeats. Any other
// part stands at its estimate. The prices are those in force when the call was admitted.
func (r *receipt) priced(settled []outcome) outcome {
	priced := outcome{meter: usd}
	for _, part := range r.parts() {
		o := outcome{whole: r.estimateOf(part)}
		if i := slices.IndexFunc(settled, func(o outcome) bool { return o.meter == part && o.replaces > 0 }); i >= 0 {
			o = settled[i]
			priced.replaces = 1
		}
		price := r.meters.priceOf(part, r.Call)
		priced.whole += price * o.whole
		priced.perHit += price * o.perHit
	}
	if priced.replaces == 0 {
		return outcome{meter: usd}
	}
	isUnsettled := func(part string) bool {
		isTrue := func(o outcome) bool { return o.meter == part && o.isTrue }
		return r.meters.hasSettle(part) && !slices.ContainsFunc(settled, isTrue)
	}
	priced.isTrue = !slices.ContainsFunc(r.parts(), isUnsettled)
	return priced
}

// outcomeOf returns that of tokens or cash. ok is false if the settling call leaves the meter alone.
func (r *receipt) outcomeOf(meter string, e settleEvent) (_ outcome, ok bool) {
	said := amount{form: asNull}
	if i := slices.IndexFunc(e.amounts, func(a amount) bool { return a.meter == meter }); i >= 0 {
		said = e.amounts[i]
	}
	o := outcome{meter: meter, replaces: 1, isTrue: said.isGiven()}
	switch {
	case said.isGiven() && e.short:
		o.perHit = said.total
		return o, true
	case said.isGiven():
		o.whole = said.total
		return o, true
	case !r.meters.hasSettle(meter), e.short && !e.frees:
		// A short receipt speaks only of its own meter.
		return outcome{}, false
	case r.meters.otherwise > 0:
		o.whole = max(r.meters.otherwise, said.total)
	case said.total > r.estimateOf(meter):
		o.whole = said.total
	default:
		o.replaces = 0
	}
	return o, true
}

// estimateOf returns the call's estimated total on a meter, before any cost.
func (r *receipt) estimateOf(meter string) float64 {
	hits := 0
	for _, p := range r.payments {
		if p.meter == meter || p.meter == usd {
			hits = max(hits, p.hits)
		}
	}
	for _, b := range r.bookings {
		if b.items[meter] != nil {
			hits = max(hits, b.items[meter].hits)
		}
	}
	return float64(hits) * r.weights[meter].most
}

func (r *receipt) isBilled(meter string) bool {
	return slices.ContainsFunc(r.bookings, func(b *booking) bool { return b.items[meter] != nil })
}

// counts reports whether a bucket or a bill has anything to correct on a meter.
func (r *receipt) counts(meter string) bool { return r.isBilled(meter) || r.paymentsOn(meter) != nil }

const (
	// repeatMemory is how long the store knows any settlement for a repeat.
	repeatMemory = time.Minute
	// archiveLag is how long a replica may take to add a settlement to those that Redis keeps for longer.
	archiveLag = 6 * time.Second
)

// A memory is who knows that one meter of a receipt has been settled.
type memory struct {
	processes []int // those that it has come to
	last      time.Time
	// storedAt is when it was counted with the store in reach, unless that has been wiped since.
	storedAt time.Time
	wiped    bool
}

// isRepeat reports whether a settlement of a meter must change nothing, if the documentation says.
func (g *ledger) isRepeat(r *receipt, meter string, replica int) (repeat, sure bool) {
	m := r.memories[meter]
	if m == nil {
		return false, true
	}
	now := time.Now()
	isStored := !m.storedAt.IsZero() && now.Sub(m.storedAt) < repeatMemory && !g.outage
	if !r.isBilled(meter) {
		// Only a store that can be reached remembers it, and only for an exact limit or a meter with settle.
		anyExact := slices.ContainsFunc(r.payments, func(p payment) bool {
			return (p.meter == meter || p.meter == usd) && p.algorithm != estimated
		})
		isRemembered := anyExact || r.meters.awaits(meter, r.Call)
		return isStored && isRemembered, now.Sub(r.sent) < repeatMemory
	}
	switch {
	case isStored || slices.Contains(m.processes, g.processes[replica]):
		return true, true
	case g.outage:
		return false, true
	}
	hasReachedRedis := g.Redis && !m.wiped && now.Sub(latest(m.last, g.outageEnded)) >= archiveLag
	return true, hasReachedRedis && now.Sub(r.sent) >= repeatMemory
}

// remember notes that a settlement of a meter has come.
func (g *ledger) remember(r *receipt, meter string, x exchange) {
	m := r.memories[meter]
	if m == nil {
		m = new(memory)
		r.memories[meter] = m
	}
	m.processes = append(m.processes, g.processes[x.replica])
	m.last = x.sent
	if m.storedAt.IsZero() && !g.outage {
		m.storedAt = x.sent
	}
}
