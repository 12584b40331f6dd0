package model

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
)

const stepsInScenario = 120

// postPaidKey is a node that no edit or other limit bears on. A short receipt could
// not tell any other from the descriptors that it repeats.
const postPaidKey = "egress"

var (
	nodeKeys  = []string{"ip", "user", "op", consumerKey}
	planNames = []string{defaultPlan, "pro", "team"}
	valuesOf  = map[string][]string{
		"ip": {"a", "a", "a", "b"}, "user": {"u", "u", "v"}, "op": {"read", "read", "write", "ping"},
		consumerKey: {"d", "d", "e"}, postPaidKey: {"a"},
	}
)

// A generator gives each scenario only some of the features, so that those meet often.
type generator struct {
	*rand.Rand
	features map[string]bool
	setup    Setup
	rules    rules // as the steps so far leave them

	algorithms []string
	periods    []time.Duration
	ban        banPolicy // one for all limits, since twins trade buckets
	names      int
	calls      []callEvent
	outage     bool
	// lastBeforeOutage numbers a call, whose places Redis may hold while it is away.
	lastBeforeOutage int
}

// Generate returns the scenario of a seed.
func Generate(seed uint64) Scenario {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0)), features: map[string]bool{}}
	g.setup = Setup{Replicas: 1, Redis: g.oneIn(2), ShadowMode: g.oneIn(12)}
	if g.setup.Redis {
		g.setup.Replicas = pick(g, 1, 2, 2, 3, 3)
	}
	for range 1 + g.IntN(4) {
		g.algorithms = append(g.algorithms, pick(g, tokenBucket, tokenBucket, leakyBucket, fixedWindow, slidingWindow, slidingLog, estimated))
		g.periods = append(g.periods, pick[time.Duration](g, 1, 2, 3, 5, 5, 60)*time.Second)
	}
	if g.has("bans") {
		g.ban = g.banPolicy()
	}
	g.writeRules()
	s := Scenario{Setup: g.setup, rules: g.rules.clone()}
	if g.uses("plans", 2) {
		// Both consumers start in one group.
		s.steps = append(s.steps, step{event: recordEvent{Record{IsGroup: true, ID: "g", Plan: pick(g, planNames...)}}})
		for _, id := range []string{"d", "e"} {
			s.steps = append(s.steps, step{event: recordEvent{Record{ID: id, Group: "g"}}})
		}
	}
	for len(s.steps) < stepsInScenario {
		s.steps = append(s.steps, step{g.wait(), g.IntN(g.setup.Replicas), g.event()})
	}
	return s
}

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *generator) oneIn(n int) bool { return g.IntN(n) == 0 }

// has decides, the first time it is asked, whether the scenario has a feature.
func (g *generator) has(feature string) bool {
	if _, decided := g.features[feature]; !decided {
		g.features[feature] = g.oneIn(2)
	}
	return g.features[feature]
}

// uses is true one time in n, if the scenario has the feature.
func (g *generator) uses(feature string, n int) bool { return g.has(feature) && g.oneIn(n) }

func (g *generator) writeRules() {
	g.rules.learns = g.has("learn")
	for _, key := range nodeKeys {
		node := list{name: key, cost: 1, shadow: g.uses("shadow_mode", 6), quota: g.uses("quota_mode", 3)}
		if g.uses("cost", 3) {
			node.cost = pick(g, 0.5, 2, 3)
		}
		g.rules.lists = append(g.rules.lists, node)
	}
	for _, name := range planNames {
		if g.has("plans") {
			g.rules.lists = append(g.rules.lists, list{name: name, isPlan: true})
		}
	}
	for range 3 + g.IntN(len(g.rules.lists)) {
		g.rules = g.rules.edited(g.addition(pick(g, g.rules.lists...)))
	}
	postPaid := limit{name: "sent", terms: g.terms(), action: deny, always: g.oneIn(2)}
	g.rules.lists = append(g.rules.lists, list{name: postPaidKey, cost: 1, limits: []limit{postPaid}})
}

func (g *generator) amount() float64 { return pick[float64](g, 2, 3, 5, 7, 10, 12, 20, 30, 60) }

// shortestEstimated keeps the sync interval at its usual 100 ms.
const shortestEstimated = 5 * time.Second

func (g *generator) terms() terms {
	t := terms{algorithm: pick(g, g.algorithms...), period: pick(g, g.periods...), amount: g.amount()}
	if t.algorithm == estimated {
		t.period = max(t.period, shortestEstimated)
	}
	if t.burst = t.amount; (t.algorithm == tokenBucket || t.algorithm == leakyBucket) && g.uses("burst", 2) {
		t.burst = pick(g, 1, 2, g.amount(), 2*t.amount)
	}
	if t.algorithm == tokenBucket {
		if t.stepped = g.uses("refill", 3); g.uses("initial", 3) {
			t.lacking = pick(g, t.burst/2, t.burst)
		}
	}
	return t
}

// amountFor returns another amount for a limit.
func (g *generator) amountFor(l limit) float64 {
	if l.algorithm == concurrent {
		return pick[float64](g, 1, 2, 2, 3, 5)
	}
	return g.amount()
}

func (g *generator) banPolicy() banPolicy {
	first := pick[time.Duration](g, 800, 1500) * time.Millisecond
	return banPolicy{
		after: pick(g, 1, 2, 3, 4), within: pick[time.Duration](g, 500, 2000, 5000) * time.Millisecond,
		first: first, factor: pick[float64](g, 1, 2), longest: first * pick[time.Duration](g, 1, 3),
	}
}

func (g *generator) lease() time.Duration { return pick[time.Duration](g, 1, 2, 5, 60) * time.Second }

// countingPlaces makes a limit one on requests in flight, which takes fewer keys.
func (g *generator) countingPlaces(l limit) limit {
	l.terms, l.meter, l.maxWeight, l.always, l.rise = terms{algorithm: concurrent, period: g.lease()}, "", 0, false, 0
	l.amount = g.amountFor(l)
	l.burst = l.amount
	return l
}

func (g *generator) limit() limit {
	g.names++
	l := limit{name: fmt.Sprint("l", g.names), terms: g.terms(), action: deny}
	if g.has("meters") && !g.oneIn(3) {
		l.meter = pick(g, tokens, tokens, tokens, cash)
	}
	if g.uses("max_weight", 5) {
		l.maxWeight = pick[float64](g, 2, 4, 6)
	}
	if g.uses("per", 3) {
		l.per = pick(g, "user", consumerKey)
	}
	if other := fmt.Sprint("l", 1+g.IntN(g.names+1)); other != l.name && g.uses("replaces", 3) {
		l.replaces = other
	}
	if g.uses("on_exceeded", 2) {
		l.action = pick(g, flag, degrade, delay)
	}
	if g.uses("shadow limits", 5) {
		l.action = shadow
	}
	if (l.denies() || l.action == shadow) && g.uses("bans", 2) {
		l.ban = g.ban
	}
	if g.uses("max_acceleration", 3) {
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

// addition is a new limit, a twin of one in the list, or one that shares a bucket
// with a limit in another list.
func (g *generator) addition(to list) edit {
	l, other := g.limit(), pick(g, g.rules.lists...)
	switch {
	case len(to.limits) > 0 && g.uses("twins", 2):
		twin := pick(g, to.limits...)
		l.terms, l.meter, l.per = twin.resized(g.amountFor(twin)), twin.meter, ""
		if twin.algorithm == concurrent {
			l = g.countingPlaces(l)
		}
	case len(other.limits) > 0 && other.isPlan == to.isPlan && other.name != postPaidKey && g.oneIn(2):
		l = pick(g, other.limits...)
		l.terms = l.resized(pick(g, l.amount, g.amountFor(l)))
	}
	return edit{list: to.name, limit: l, place: g.IntN(len(to.limits) + 1)}
}

func (g *generator) reload() event {
	l := pick(g, g.rules.lists[:len(g.rules.lists)-1]...)
	e := g.addition(l)
	if len(l.limits) > 0 && !g.oneIn(4) {
		place := g.IntN(len(l.limits))
		switch e.limit = l.limits[place]; g.IntN(4) {
		case 0:
			e.remove = true
		case 1: // it only moves
		default:
			e.limit.terms, e.place = e.limit.resized(g.amountFor(e.limit)), place
			if e.limit.algorithm == concurrent && g.oneIn(3) {
				e.limit.period = g.lease()
			}
		}
	}
	g.rules = g.rules.edited(e)
	return reloadEvent{e}
}

func (g *generator) record() event {
	if g.oneIn(4) {
		return recordEvent{Record{IsGroup: true, ID: "g", Plan: pick(g, planNames...)}}
	}
	r := Record{ID: pick(g, valuesOf[consumerKey]...), Plan: pick(g, planNames...), Group: pick(g, "", "g", "g")}
	if limits := g.rules.list(r.Plan).limits; len(limits) > 0 && g.oneIn(3) {
		l := pick(g, limits...)
		r.Overrides = map[string]float64{l.name: g.amountFor(l)}
	}
	return recordEvent{r}
}

func (g *generator) wait() time.Duration {
	if g.oneIn(12) {
		return pick[time.Duration](g, 500, 1000, 1100, 2000) * time.Millisecond
	}
	return pick[time.Duration](g, 0, 0, 0, 0, 1, 10, 50, 100, 250) * time.Millisecond
}

func (g *generator) event() event {
	switch {
	case g.uses("reloads", 12):
		return g.reload()
	case g.uses("plans", 12):
		return g.record()
	case g.uses("restarts", 50):
		return restartEvent{}
	case g.setup.Redis && g.uses("outages", 25), g.outage && g.oneIn(25):
		g.outage, g.lastBeforeOutage = !g.outage, len(g.calls)
		return outageEvent{g.outage}
	case g.setup.Redis && g.uses("wipes", 100):
		return wipeEvent{}
	case g.outage && g.uses("max_concurrent", 3):
		return freeEvent{g.lastBeforeOutage - g.IntN(10)}
	case len(g.calls) > 0 && g.uses("max_concurrent", 5):
		return freeEvent{g.recentCall().number}
	case len(g.calls) > 0 && g.uses("meters", 3):
		return g.settlement()
	case len(g.calls) > 0 && g.oneIn(10):
		return lookEvent{g.recentCall().call}
	case g.uses("refunds", 12):
		return callEvent{call: g.refund()}
	case g.uses("crowds", 30), g.outage && g.oneIn(8):
		return g.crowd()
	}
	e := callEvent{len(g.calls) + 1, g.call()}
	if len(g.calls) > 0 && g.oneIn(3) {
		e.call = g.recentCall().call
	}
	g.calls = append(g.calls, e)
	return e
}

func (g *generator) recentCall() callEvent {
	return g.calls[max(len(g.calls)-pick(g, 1, 1, 1, 1, 2, 2, 3, 5, 8, 15), 0)]
}

func (g *generator) descriptor(key string) Descriptor {
	return Descriptor{Entries: []Entry{{key, pick(g, valuesOf[key]...)}}, Hits: 1}
}

func (g *generator) plainCall() Call {
	c := Call{Timeout: pick[time.Duration](g, 400, 1000, 3000) * time.Millisecond}
	for _, i := range g.Perm(len(nodeKeys))[:pick(g, 1, 1, 2, 2, 3)] {
		c.Descriptors = append(c.Descriptors, g.descriptor(nodeKeys[i]))
	}
	return c
}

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
		if g.uses("overrides", 5) {
			d.Override = Override{int(g.amount()), int(shortestEstimated.Seconds())}
			if limits := g.rules.list(d.Entries[0].Key).limits; len(limits) > 0 && !g.oneIn(6) {
				d.Override.Seconds = int(pick(g, limits...).period.Seconds())
			}
		}
	}
	return c
}

func (g *generator) refund() Call {
	c := g.call()
	for i := range c.Descriptors {
		c.Descriptors[i].Refund = true
	}
	return c
}

func (g *generator) crowd() event {
	var e crowdEvent
	for range 2 + g.IntN(3) {
		c := g.plainCall()
		c.Timeout *= pick[time.Duration](g, 1, 4)
		e.calls = append(e.calls, slices.Repeat([]Call{c}, pick(g, 1, 2, 3, 5, 15))...)
	}
	return e
}

func (g *generator) settlement() event {
	e := settleEvent{
		number: g.recentCall().number, meter: pick(g, tokens, tokens, tokens, cash),
		total: pick(g, 0, 0, 1, 1, 2, 3, 5, 9, 25), short: g.oneIn(3), frees: g.oneIn(2),
	}
	if g.oneIn(5) {
		e.postPaid = pick(g, 1, 4, 15)
	}
	return e
}
