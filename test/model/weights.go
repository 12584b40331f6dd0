package model

import (
	"math"
	"time"
)

// A prediction is a kind's learned weight, by docs/weights.md.
type prediction struct {
	weight float64
	// doubt is how far off that may be, if replicas learned in another order.
	doubt float64
	// settled is the lightest and the heaviest that the kind has been.
	settled span
	// Until it shows everywhere, only its last teacher is sure to know it.
	teacher  int
	shows    time.Time
	unshared bool
	lost     bool // Redis was wiped
}

func (g *ledger) teach(meter string, c Call, x exchange, weight float64) {
	kind, ok := c.find("op", 0)
	if !ok || meter != tokens || !g.rules.learns {
		return
	}
	p := g.kinds[kind]
	if p == nil {
		p = &prediction{weight: weight, settled: exactly(weight)}
		g.kinds[kind] = p
	}
	p.settled = span{min(p.settled.least, weight), max(p.settled.most, weight)}
	p.weight, p.doubt = p.weight+(weight-p.weight)/3, p.doubt*2/3
	if teacher := g.processes[x.replica]; p.knownTo(teacher, x.sent) {
		p.teacher = teacher
	} else {
		p.teacher, p.doubt = -1, p.settled.most-p.settled.least
	}
	if g.Redis {
		p.shows, p.unshared = x.sent.Add(promisedLag), g.outage
	}
}

func (p *prediction) knownTo(process int, now time.Time) bool {
	return !p.lost && (process == p.teacher || !p.unshared && !now.Before(p.shows))
}

func (p *prediction) beginOutage(now time.Time) { p.unshared = p.shows.After(now) }

func (p *prediction) endOutage(now time.Time) {
	if p.unshared {
		p.shows, p.unshared = now.Add(promisedLag), false
	}
}

// weightOf returns a line's weight before any cap.
func (h *hearing) weightOf(l *line) span {
	switch l.meter {
	case "":
		return exactly(1)
	case cash:
		return exactly(usualCash)
	}
	weight, _ := h.tokenWeight()
	kind, _ := h.find("op", 0)
	switch p := h.kinds[kind]; {
	case p == nil:
		return exactly(weight)
	case p.knownTo(h.processes[h.replica], h.sent):
		return span{p.weight - p.doubt, p.weight + p.doubt}
	default:
		return span{min(p.settled.least, weight), max(p.settled.most, weight)}
	}
}

func (h *hearing) checkWeight(l *line) *Fault {
	weight := h.weightOf(l)
	hits := float64(max(l.hits, 1))
	mayBeHeavy, mayBeLight := l.maxWeight > 0 && hits*weight.most > l.maxWeight-slack, l.maxWeight == 0 || hits*weight.least <= l.maxWeight+slack
	passesAnyway := l.refund || l.said.Fallback && l.onStoreError == "allow"
	if l.said.TooHeavy && (!mayBeHeavy || !l.said.Exceeded && !passesAnyway) || !l.said.TooHeavy && !mayBeLight {
		return faultf("max_weight is misapplied", "%v has a max_weight of %v, and the call weighs %v", l, l.maxWeight, weight)
	}
	if kind, _ := h.find("op", 0); l.meter == tokens && h.kinds[kind] != nil {
		affordable := h.affordableWeight()
		if weight.least = min(weight.least, affordable); h.kinds[kind].knownTo(h.processes[h.replica], h.sent) {
			weight.most = min(weight.most, affordable)
		}
	}
	if l.said.Weight < weight.least-slack || l.said.Weight > weight.most+slack {
		return faultf("C: a call has the wrong weight", "%v weighs it at %v, not %v", l, l.said.Weight, weight)
	}
	return nil
}

// affordableWeight is the cap on a prediction: what full buckets can pay.
func (h *hearing) affordableWeight() float64 {
	weight := math.Inf(1)
	for _, l := range h.lines {
		if l.meter == tokens && l.enforced() {
			weight = min(weight, l.burst/l.cost/float64(max(l.hits, 1)))
		}
	}
	return weight
}
