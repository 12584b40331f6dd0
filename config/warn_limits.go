package config

import (
	"maps"
	"math"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/suggest"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// A review gathers what it takes to tell that a domain's limits cannot work.
type review struct {
	// lightest holds the least that a call can weigh on each meter, or neverWeighed.
	lightest map[*Meter]Amount
	// smallest is the plans' limit with the least room, of those that count every call.
	smallest     *Limit
	smallestPlan string
	usesPlans    bool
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

func (r *review) reviewPlan(name string, limits []*Limit, items []yamlfile.Value) {
	for i, l := range limits {
		r.reviewLimit(l, items[i])
		if holdsUnits(l) && l.Meter == nil && l.Per == nil && (r.smallest == nil || l.Burst < r.smallest.Burst) {
			r.smallest, r.smallestPlan = l, name
		}
	}
}

// reviewNode warns of a node whose hits cost more than a full bucket holds.
func (r *review) reviewNode(n *Node, limits []yamlfile.Value, plan yamlfile.Value) {
	for i, l := range n.Limits {
		r.reviewLimit(l, limits[i])
		switch lightest := r.lightestOn(l.Meter); {
		case !holdsUnits(l) || lightest == neverWeighed:
		case l.Meter == nil && n.Cost > l.Burst:
			limits[i].Warnf("a hit costs %v and this limit holds at most %v, so every call is over it; give it a burst or a longer period", n.Cost, l.Burst)
		case n.Cost.Float()*lightest.Float() > l.Burst.Float()*(1+1e-12):
			limits[i].Warnf("a hit costs %v x a weight of at least %v, and this limit holds at most %v, so every call is over it", n.Cost, lightest, l.Burst)
		}
	}
	if n.Plan == nil {
		return
	}
	if r.usesPlans = true; r.smallest != nil && n.Cost > r.smallest.Burst {
		plan.Warnf("a hit costs %v and the limit %q of the plan %q holds at most %v, so every call on that plan is over it",
			n.Cost, r.smallest.Name, r.smallestPlan, r.smallest.Burst)
	}
}

// reviewDomain warns of what shows only once the whole domain is read.
func (r *review) reviewDomain(d *Domain, name yamlfile.Value) {
	if len(d.Plans) > 0 && !r.usesPlans {
		name.Warnf("the plans of %q never apply: no descriptor has \"plan\"", d.Name)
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
			v.Warnf("replaces names %.60q, but no limit of the domain has that name; %s", missing, suggest.Hint(missing, names))
		} else if ok {
			v.Warnf("replaces names %.60q, but no limit of the domain has that name", missing)
		}
	}
}
