package model

import (
	"fmt"
	"time"
)

// This file draws the first rules, and the edits that reloads make to them.

// shortestEstimated is the shortest period of an estimated limit here. It keeps the sync
// interval at its usual 100 ms.
const shortestEstimated = 5 * time.Second

// writeRules draws a node for each key and any plans, and then scatters limits over them.
func (g *generator) writeRules() {
	g.rules.meters = g.meters()
	g.rules.history = g.has("plans") && !g.forTrial && !g.oneIn(5)
	g.rules.fromTier = g.has("plans") && g.has("from")
	if g.rules.history && !g.forOutages && !g.oneIn(4) {
		g.features["meters"] = true // most of what can go wrong with a bill needs one
	}
	for _, key := range g.keys {
		g.rules.lists = append(g.rules.lists, g.node(key))
	}
	if g.has("plans") {
		for _, name := range planNames {
			g.rules.lists = append(g.rules.lists, list{name: name, isPlan: true})
		}
	}
	for range 3 + g.IntN(len(g.rules.lists)) {
		to := pick(g, g.rules.lists...)
		g.rules = g.rules.edited(g.addition(to))
	}
	if g.hasCycles() {
		g.addMonths()
	}
	if g.hasReports() {
		g.rules.lists = append(g.rules.lists, list{name: reportsKey, cost: 1})
	}
	// This node comes last, where reload leaves it alone.
	postPaid := limit{
		name:   "sent",
		terms:  g.terms(),
		action: deny,
		always: g.oneIn(2),
	}
	g.rules.lists = append(g.rules.lists, list{name: postPaidKey, cost: 1, limits: []limit{postPaid}})
}

func (g *generator) meters() meters {
	m := meters{tokensSettle: g.has("settle")}
	m.cashSettles = m.tokensSettle && g.oneIn(2)
	if m.tokensSettle {
		m.otherwise = pick[float64](g, 0, 1, 8)
	}
	if g.has("prices") {
		m.prices = g.prices()
	} else {
		m.learns = !g.oneIn(3)
	}
	return m
}

// prices have more than six places for one unit, so that any rounding of a call shows in a bill.
func (g *generator) prices() prices {
	return prices{tokens: pick(g, 4.2, 250000.15, 500000.15, 1500000.35), cash: pick(g, 0.6, 1000000.7)}
}

func (g *generator) hasReports() bool {
	return !g.forTrial && g.has("plans") && g.has("meters") && g.has("reports")
}

func (g *generator) hasCycles() bool { return g.has("plans") && !g.setup.Start.IsZero() }

// addMonths gives each plan a calendar month, in one bucket. Too few would have one by chance.
func (g *generator) addMonths() {
	l := g.limit()
	if l.countsPlaces() {
		return
	}
	for _, plan := range planNames {
		amount := g.amount()
		l.terms = terms{algorithm: fixedWindow, period: month, amount: amount, burst: amount}
		g.rules = g.rules.edited(edit{list: plan, limit: l})
	}
}

// node returns a node that has no limits yet.
func (g *generator) node(key string) list {
	node := list{
		name:   key,
		cost:   1,
		shadow: (key == newRouteKey && (g.forTrial || g.oneIn(2))) || g.uses("shadow_mode", 6),
		quota:  g.uses("quota_mode", 3),
	}
	if g.uses("cost", 3) {
		node.cost = pick(g, 0.5, 2, 3)
	}
	return node
}

// amount is small, so that a scenario's few calls reach their limits.
func (g *generator) amount() float64 { return pick[float64](g, 2, 3, 5, 7, 10, 12, 20, 30, 60) }

// amountFor returns another amount for a limit.
func (g *generator) amountFor(l limit) float64 {
	if l.countsPlaces() {
		return pick[float64](g, 1, 2, 2, 3, 5)
	}
	return g.amount()
}

func (g *generator) lease() time.Duration { return pick[time.Duration](g, 1, 2, 5, 60) * time.Second }

func (g *generator) terms() terms {
	t := terms{
		algorithm: pick(g, g.algorithms...),
		period:    pick(g, g.periods...),
		amount:    g.amount(),
	}
	if !g.setup.Start.IsZero() && g.oneIn(2) {
		t.algorithm = fixedWindow
		t.period = pick(g, day, month)
	}
	if t.algorithm == estimated {
		t.period = max(t.period, shortestEstimated)
	}
	t.burst = t.amount
	if t.refills() && g.uses("burst", 2) {
		t.burst = pick(g, 1, 2, g.amount(), 2*t.amount)
	}
	if t.algorithm == tokenBucket {
		t.stepped = g.uses("refill", 3)
		if g.uses("initial", 3) {
			t.lacking = pick(g, t.burst/2, t.burst)
		}
	}
	return t
}

func (g *generator) banPolicy() banPolicy {
	first := pick[time.Duration](g, 800, 1500) * time.Millisecond
	return banPolicy{
		after:   pick(g, 1, 2, 3, 4),
		within:  pick[time.Duration](g, 500, 2000, 5000) * time.Millisecond,
		first:   first,
		factor:  pick[float64](g, 1, 2),
		longest: first * pick[time.Duration](g, 1, 3),
	}
}

// countingPlaces makes a limit one on requests in flight, and takes off the keys that such a limit cannot have.
func (g *generator) countingPlaces(l limit) limit {
	l.terms = terms{algorithm: concurrent, period: g.lease()}
	l.amount = g.amountFor(l)
	l.burst = l.amount
	l.meter = ""
	l.maxWeight = 0
	l.growth = 0
	l.always = false
	l.rise = 0
	return l
}

func limitName(number int) string { return fmt.Sprint("l", number) }

// limit returns a limit with a new name.
func (g *generator) limit() limit {
	g.limitCount++
	l := limit{name: limitName(g.limitCount), terms: g.terms(), action: deny}
	if g.has("meters") && !g.oneIn(3) {
		l.meter = pick(g, tokens, tokens, tokens, cash)
		if g.rules.arePriced() && g.oneIn(2) {
			l.meter = usd
		}
	}
	if g.uses("max_weight", 5) {
		l.maxWeight = pick[float64](g, 2, 4, 6)
	}
	if l.meter != "" && l.maxWeight == 0 && g.uses("max_growth", 2) {
		l.growth = growthFactor
		// It needs room for the many calls that make a trend.
		l.terms = l.resized(l.amount * pick[float64](g, 1, 20))
	}
	if g.uses("per", 3) {
		l.per = pick(g, "user", consumerKey)
	}
	// The other limit may be the next to be drawn, so two limits can replace each other.
	other := limitName(1 + g.IntN(g.limitCount+1))
	if other != l.name && g.uses("replaces", 3) {
		l.replaces = other
	}
	if g.uses("on_exceeded", 2) {
		l.action = pick(g, flag, degrade, delay)
	}
	if g.uses("shadow limits", 5) {
		l.action = shadow
	}
	canBan := l.denies() || l.action == shadow
	if canBan && g.uses("bans", 2) {
		l.ban = g.ban
	}
	// A guard counts in millionths, and nothing says how it rounds a price.
	if l.meter != usd && g.uses("max_acceleration", 3) {
		l.rise = pick[float64](g, 1, 2, 4, 10)
	}
	l.always = l.action != delay && g.uses("always", 3)
	if g.uses("on_store_error", 3) {
		l.onStoreError = pick(g, "allow", "deny", "error")
	}
	if g.uses("max_concurrent", 3) {
		return g.countingPlaces(l)
	}
	return l
}

// addition returns an edit that adds to a list: a new limit, a twin of one in the list, or
// a copy of a limit in another list, with which it may share a bucket.
func (g *generator) addition(to list) edit {
	l := g.limit()
	other := pick(g, g.rules.lists...)
	canCopy := len(other.limits) > 0 && other.isPlan == to.isPlan && other.name != postPaidKey
	switch {
	case len(to.limits) > 0 && g.uses("twins", 2):
		l = g.asTwinOf(pick(g, to.limits...), l)
	case canCopy && g.oneIn(2):
		l = pick(g, other.limits...)
		amount := pick(g, l.amount, g.amountFor(l))
		l.terms = l.resized(amount)
		if g.uses("shadow limits", 4) {
			l.action = shadow // on trial beside the limit whose name, and perhaps whose bucket, it has
		}
	}
	return edit{list: to.name, limit: l, position: g.IntN(len(to.limits) + 1)}
}

// asTwinOf makes l count as twin does, at an amount of its own.
func (g *generator) asTwinOf(twin, l limit) limit {
	l.terms = twin.resized(g.amountFor(twin))
	l.meter = twin.meter
	l.per = ""
	if l.meter == "" {
		l.growth = 0
	}
	if l.meter == usd {
		l.rise = 0
	}
	if twin.countsPlaces() {
		return g.countingPlaces(l)
	}
	return l
}

// reload mostly changes a limit that is there, and otherwise adds one.
func (g *generator) reload() event {
	if g.rules.arePriced() && g.oneIn(3) {
		e := edit{prices: g.prices()}
		g.rules = g.rules.edited(e)
		return reloadEvent{e}
	}
	editable := filter(g.rules.lists, func(l list) bool { return l.name != postPaidKey && l.name != reportsKey })
	l := pick(g, editable...)
	e := g.addition(l)
	if len(l.limits) > 0 && !g.oneIn(4) {
		e = g.changeOf(l, e.position)
	}
	g.rules = g.rules.edited(e)
	return reloadEvent{e}
}

// changeOf returns an edit that removes one of a list's limits, moves it to newPosition, or resizes it.
func (g *generator) changeOf(l list, newPosition int) edit {
	position := g.IntN(len(l.limits))
	e := edit{list: l.name, limit: l.limits[position], position: position}
	switch g.IntN(4) {
	case 0:
		e.remove = true
	case 1:
		e.position = newPosition
	default:
		e.limit.terms = e.limit.resized(g.amountFor(e.limit))
		if e.limit.countsPlaces() && g.oneIn(3) {
			e.limit.period = g.lease()
		}
	}
	return e
}
