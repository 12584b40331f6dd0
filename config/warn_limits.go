package config

import (
	"maps"
	"math"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// A review gathers what it takes to tell that a domain's limits cannot work.
type review struct {
	// lightest holds the least that a call can weigh on each meter, or neverWeighed.
	lightest map[*Meter]Amount
	// smallest is the plans' limit with the least room, of those that count every call.
	// smallestFitted is that once slow limits have room for one request.
	smallest, smallestFitted planRoom
	// fittedUse is a plan that needs that room, which it loses if another spends fractions.
	fittedUse                      *yamlfile.Value
	usesPlans, plansSpendFractions bool
	// asWritten is set if no limit is given such room.
	asWritten bool
	// replaced holds the first place that replaces each name, in the order of replacedNames.
	replaced      map[string]yamlfile.Value
	replacedNames []string
}

const neverWeighed Amount = math.MaxInt64

func (r *review) lightestOn(m *Meter) Amount {
	if m == nil {
		return One
	}
	least, known := r.lightest[m]
	if known {
		return least
	}
	if least = neverWeighed; !m.Skip && !slices.ContainsFunc(m.Weights, func(w Weight) bool { return w.Match == nil }) {
		least = m.Default
	}
	for _, w := range m.Weights {
		if w.Formula != nil {
			least = 0
		} else if !w.Skip {
			least = min(least, w.Amount)
		}
	}
	if m.LearnBy != nil && least != neverWeighed {
		least = 0
	}
	if r.lightest == nil {
		r.lightest = map[*Meter]Amount{}
	}
	r.lightest[m] = least
	return least
}

// reviewLimit warns of a limit that can pass no call, or stop none, wherever it is used.
func (r *review) reviewLimit(l *Limit, v yamlfile.Value) {
	switch lightest := r.lightestOn(l.Meter); {
	case lightest == neverWeighed:
		v.Warnf("this limit never applies: the meter %q skips every call", l.Meter.Name)
	case l.MaxWeight > 0 && lightest > l.MaxWeight:
		v.Warnf("max_weight %v refuses every call, since the lightest weighs %v", l.MaxWeight, lightest)
	}
	for _, name := range l.Replaces {
		if _, seen := r.replaced[name]; !seen && v.Spend(siblingCost) {
			if r.replaced == nil {
				r.replaced = map[string]yamlfile.Value{}
			}
			r.replaced[name], r.replacedNames = v, append(r.replacedNames, name)
		}
	}
}

// holdsUnits is false of a limit of 0, which is meant to deny everything, and of one that counts places.
func holdsUnits(l *Limit) bool {
	return !l.Unlimited && l.Amount > 0 && l.Algorithm != backend.Concurrent
}

// fitsOneRequest reports whether the index gives room for one request to a limit that holds less.
func (r *review) fitsOneRequest(l *Limit) bool {
	return !r.asWritten && l.PeriodsPerRequest() > 0
}

// A planRoom is the most that a hit can cost under a limit of a plan.
type planRoom struct {
	limit    *Limit
	plan     string
	lightest Amount
	cost     float64
}

func (p *planRoom) lowerTo(other planRoom) {
	if p.limit == nil || other.cost < p.cost {
		*p = other
	}
}

// warnIfOver reports whether it has warned.
func (p *planRoom) warnIfOver(cost Amount, v yamlfile.Value) bool {
	switch {
	case p.limit == nil || cost.Float() <= p.cost*(1+1e-12):
		return false
	case p.limit.Meter == nil:
		v.Warnf("a hit costs %v and the limit %q of the plan %q holds at most %v, so every call on that plan is over it",
			cost, p.limit.Name, p.plan, p.limit.Burst)
	default:
		v.Warnf("a hit costs %v x a weight of at least %v, and the limit %q of the plan %q holds at most %v, so every call on that plan is over it",
			cost, p.lightest, p.limit.Name, p.plan, p.limit.Burst)
	}
	return true
}

func skipsSomeCalls(m *Meter) bool {
	return m != nil && (m.Skip || slices.ContainsFunc(m.Weights, func(w Weight) bool { return w.Skip }))
}

func (r *review) reviewPlan(name string, limits []*Limit, items []yamlfile.Value) {
	for i, l := range limits {
		r.reviewLimit(l, items[i])
		lightest := r.lightestOn(l.Meter)
		if !holdsUnits(l) || l.Per != nil || lightest == 0 || skipsSomeCalls(l.Meter) {
			continue
		}
		room := planRoom{l, name, lightest, l.Burst.Float() / lightest.Float()}
		if r.smallest.lowerTo(room); r.fitsOneRequest(l) {
			room.cost = 1
		}
		r.smallestFitted.lowerTo(room)
	}
}

// reviewNode warns of a node whose hits cost more than a full bucket holds.
func (r *review) reviewNode(n *Node, limits []yamlfile.Value, plan yamlfile.Value) {
	for i, l := range n.Limits {
		r.reviewLimit(l, limits[i])
		if n.Shadow && len(l.Replaces) > 0 && !l.Unlimited && !l.OnExceeded.Shadow {
			limits[i].Warnf("this limit replaces %.60q even in shadow_mode, so neither is enforced; on_exceeded: {action: shadow} tries it and replaces nothing", l.Replaces[0])
		}
		switch lightest := r.lightestOn(l.Meter); {
		case !holdsUnits(l) || lightest == neverWeighed || n.Cost == One && r.fitsOneRequest(l):
		case l.Meter == nil && n.Cost > l.Burst:
			limits[i].Warnf("a hit costs %v and this limit holds at most %v, so every call is over it; give it a burst or a longer period", n.Cost, l.Burst)
		case n.Cost.Float()*lightest.Float() > l.Burst.Float()*(1+1e-12):
			limits[i].Warnf("a hit costs %v x a weight of at least %v, and this limit holds at most %v, so every call is over it", n.Cost, lightest, l.Burst)
		}
	}
	if n.Plan == nil {
		return
	}
	r.usesPlans, r.plansSpendFractions = true, r.plansSpendFractions || n.Cost > 0 && n.Cost < One
	if n.Cost != One {
		r.smallest.warnIfOver(n.Cost, plan)
	} else if !r.smallestFitted.warnIfOver(One, plan) && r.fittedUse == nil {
		r.fittedUse = new(plan)
	}
}

// reviewDomain warns of what shows only once the whole domain is read.
func (r *review) reviewDomain(d *Domain, name yamlfile.Value) {
	if len(d.Plans) > 0 && !r.usesPlans {
		name.Warnf("the plans of %q never apply: no descriptor has \"plan\"", d.Name)
	}
	if r.plansSpendFractions && r.fittedUse != nil {
		r.smallest.warnIfOver(One, *r.fittedUse)
	}
	if r.replaced == nil {
		return
	}
	const mostSuggested = 100
	some := map[string]bool{}
	for limit := range d.Limits() {
		if delete(r.replaced, limit.Name); limit.Name != "" && len(some) < mostSuggested {
			some[limit.Name] = true
		}
	}
	names := slices.Sorted(maps.Keys(some))
	for _, missing := range r.replacedNames {
		if v, ok := r.replaced[missing]; ok && len(names) < mostSuggested {
			v.Warnf("replaces names %.60q, but no limit of the domain has that name; %s", missing, usertext.Hint(missing, names))
		} else if ok {
			v.Warnf("replaces names %.60q, but no limit of the domain has that name", missing)
		}
	}
}
