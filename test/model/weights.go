package model

import (
	"math"
	"slices"
	"time"
)

// This file checks docs/meters.md: what a call weighs, and how that is learned.

// noProcess is the number of no process.
const noProcess = -1

// A prediction is the learned weight of one kind of call.
type prediction struct {
	// weight is a span once replicas may have learned in another order.
	weight span
	// last is the latest settlement, and isFirst is set if there has been no other.
	last    float64
	isFirst bool
	// mayWait is set while a first settlement may have been too heavy to start a prediction.
	mayWait bool
	// settled is the lightest and the heaviest that the kind has been settled at.
	settled span

	// Until shows, only the process that learned last is sure to know the weight.
	learner int
	shows   time.Time
	// unshared is set while an outage keeps it from the other processes.
	unshared bool
	// lost is set once Redis has been wiped, after which no process is sure to know it.
	lost bool
}

// learn moves a kind's prediction towards the weight that a call was settled at. x is the settlement.
func (g *ledger) learn(meter string, settled Call, x exchange, weight float64, lines []*line) {
	kind, ok := settled.find("op", 0)
	// A settlement of 0 teaches nothing.
	if !ok || meter != tokens || !g.rules.learns || weight == 0 {
		return
	}
	process := g.processes[x.replica]
	p := g.predictions[kind]
	switch {
	case p == nil:
		p = &prediction{weight: exactly(weight), last: weight, isFirst: true, settled: exactly(weight), learner: process}
		p.mayWait = slices.ContainsFunc(lines, func(l *line) bool { return weight*l.cost > l.burst/2-slack })
		g.predictions[kind] = p
	case p.knownTo(process, x.sent):
		p.follow(weight)
		p.learner = process
	default:
		// The process may have started from a stale weight, so the result may be anything that was settled.
		p.settled = p.settled.including(weight)
		p.weight = p.settled
		p.learner = noProcess
	}
	if g.Redis {
		p.shows = x.sent.Add(promisedLag)
		p.unshared = g.outage
	}
}

// follow takes in a settlement that comes after all the others.
func (p *prediction) follow(weight float64) {
	const outlier = 4
	p.settled = p.settled.including(weight)
	predicted := p.weight.least
	// Rounding decides whether a weight on the very edge is an outlier.
	onEdge := math.Abs(weight/predicted-outlier) < 1e-6
	switch {
	case p.weight.most != predicted || onEdge || p.mayWait:
		p.weight = p.settled
	case p.isFirst && predicted > outlier*weight:
		p.weight = exactly(weight)
	case weight > outlier*predicted:
		borneOut := min(max(p.last, predicted), outlier*predicted)
		p.weight = exactly(predicted + (borneOut-predicted)/3)
	default:
		p.weight = exactly(predicted + (weight-predicted)/3)
	}
	p.last = weight
	p.isFirst = false
	p.mayWait = false
}

func (p *prediction) knownTo(process int, now time.Time) bool {
	knownToAll := !p.unshared && !now.Before(p.shows)
	return !p.lost && (process == p.learner || knownToAll)
}

func (p *prediction) beginOutage(now time.Time) { p.unshared = p.shows.After(now) }

func (p *prediction) endOutage(now time.Time) {
	if p.unshared {
		p.shows = now.Add(promisedLag)
		p.unshared = false
	}
}

// prediction returns nil if nothing has been learned of the call's kind.
func (c *checker) prediction() *prediction {
	kind, _ := c.find("op", 0)
	return c.predictions[kind]
}

// weightOf returns the call's weight on a meter before any cap.
func (c *checker) weightOf(meter string) span {
	if meter != tokens || c.isReport() {
		return exactly(c.rules.weigh(meter, c.Call))
	}
	byRules, _ := c.tokenWeight()
	p := c.prediction()
	switch {
	case p == nil:
		return exactly(byRules)
	case p.knownTo(c.process(), c.sent) && !p.mayWait:
		return p.weight
	}
	// The process may know any earlier prediction, or none.
	return p.settled.including(byRules)
}

// judgedWeight returns the weight that a line's max_weight is held against.
func (c *checker) judgedWeight(l *line) span {
	weight := c.weightOf(l.meter)
	if l.meter != tokens || c.isReport() {
		return weight
	}
	// A prediction refuses no call that the rules' own weight would let through.
	byRules, _ := c.tokenWeight()
	return span{least: min(weight.least, byRules), most: min(weight.most, byRules)}
}

// checkWeight checks the weight that a line gave the call.
func (c *checker) checkWeight(l *line) *Fault {
	// An amount of 0 is the reason that is given, even if the call is too heavy as well.
	if fault := checkMaxWeight(l, c.judgedWeight(l)); fault != nil && !l.said.Zero {
		return fault
	}
	weight := c.cappedWeight(l.meter)
	if l.said.Weight < weight.least-slack || l.said.Weight > weight.most+slack {
		return faultf("C: a call has the wrong weight", "%v weighs it at %v, not %v", l, l.said.Weight, weight)
	}
	return nil
}

// cappedWeight returns the call's weight on a meter. A prediction is capped, and so is an estimate
// that will be settled, unless it is a charge after the response.
func (c *checker) cappedWeight(meter string) span {
	weight := c.weightOf(meter)
	if c.isReport() {
		return weight
	}
	lines := filter(c.applied, func(l *line) bool { return l.meter == meter })
	if meter == usd && lines == nil {
		// With no limit to give it a cap of its own, it follows the caps of its parts.
		weight = exactly(0)
		for _, part := range c.parts() {
			weight = exactly(weight.most + c.rules.priceOf(part, c.Call)*c.cappedWeight(part).most)
		}
	}
	isServed := slices.ContainsFunc(lines, func(l *line) bool { return chargesAfterResponse(c.Call, l.descriptor, c.applied) })
	isEstimate := c.rules.awaits(meter, c.Call) && !isServed
	p := c.prediction()
	mayBePredicted := meter == tokens && p != nil
	affordable := affordableWeight(lines)
	if isEstimate || mayBePredicted {
		weight.least = min(weight.least, affordable)
	}
	// A process that has no prediction yet uses the rules' weight.
	if isEstimate || (mayBePredicted && p.knownTo(c.process(), c.sent) && !p.mayWait) {
		weight.most = min(weight.most, affordable)
	}
	if mayBePredicted {
		// A prediction for one hit is rounded to six places.
		return span{least: weight.least - slack, most: weight.most + slack}
	}
	return weight
}

// checkMaxWeight checks that a line finds a call too heavy if it is, and only then, and that it is then exceeded.
func checkMaxWeight(l *line, weight span) *Fault {
	hits := float64(max(l.hits, 1))
	var isRight bool
	if l.said.TooHeavy {
		mayBeHeavy := l.maxWeight > 0 && hits*weight.most > l.maxWeight-slack
		isRight = mayBeHeavy && (l.said.Exceeded || l.refund)
	} else {
		isRight = l.maxWeight == 0 || hits*weight.least <= l.maxWeight+slack
	}
	if !isRight {
		return faultf("max_weight is misapplied", "%v has a max_weight of %v, and the call weighs %v", l, l.maxWeight, weight)
	}
	return nil
}

// affordableWeight is the cap on a guess: what full buckets can pay. Without it, a kind
// that once was heavy would be denied for ever, and never learn better.
func affordableWeight(lines []*line) float64 {
	weight := unbounded
	for _, l := range lines {
		if l.enforced() {
			// It is rounded down to six places before the hits share it.
			weight = min(weight, inUnits(millionths(l.burst/l.cost))/float64(max(l.hits, 1)))
		}
	}
	return weight
}
