package model

import "time"

// This file draws scenarios that are about outages. Steps that are drawn one by one seldom
// bring a long bucket well used, and then an outage in which the same caller goes on.

// GenerateOutages returns a seed's scenario in which Redis keeps going away. It always has
// plans, limits of an hour or more, and calls that no bucket could admit.
func GenerateOutages(seed uint64) Scenario {
	g := newGenerator(seed)
	g.forOutages = true
	for _, feature := range []string{"plans", "calendars", "on_store_error", "max_weight", "hits"} {
		g.features[feature] = true
	}
	// The model does not know what these do to a limit with an amount of 0.
	if g.has("suspensions") {
		for _, feature := range []string{"meters", "refunds", "resets", "max_acceleration"} {
			g.features[feature] = false
		}
	}
	return g.scenario()
}

// outageSteps have a consumer call for a while, and go on through an outage. Some replicas have
// then not met the consumer, by chance or because they have restarted.
func (g *generator) outageSteps() (steps []step) {
	add := func(e event) { steps = append(steps, g.step(g.wait(), e)) }
	setOutage := func(on bool) {
		g.outage = on
		g.lastBeforeOutage = len(g.calls)
		add(outageEvent{on: on})
	}
	call := g.withTier(Call{Descriptors: []Descriptor{g.descriptor(consumerKey)}, Timeout: time.Second})
	if g.oneIn(3) {
		call = g.call()
	}
	add(g.record())
	for range pick(g, 0, 2, 4, 8) {
		add(g.remember(call))
	}
	if g.oneIn(3) {
		add(restartEvent{})
	}
	setOutage(true)
	for range pick(g, 4, 8, 12) {
		add(g.remember(call))
		if g.oneIn(3) {
			add(g.event())
		}
	}
	setOutage(false)
	return steps
}

// suspended gives a consumer's record an amount of 0, for one of the rates of its plan.
func (g *generator) suspended(r Record) Record {
	rates := filter(g.rules.list(r.Plan).limits, limit.isRate)
	if len(rates) > 0 {
		r.Overrides = map[string]float64{pick(g, rates...).name: 0}
	}
	return r
}
