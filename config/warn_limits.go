package config

import (
	"maps"
	"math"
	"slices"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/internal/usertext"
	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// A review warns of a domain's limits that cannot work: those that can pass no call, and
// those that can stop none. It is shown the plans, then each node, and then the whole domain.
//
// A slow limit, whose bucket holds less than one request, would seem to pass no call. But
// the index may fit it, which is to give it room for one (see Limit.PeriodsPerRequest). The
// review has to foresee when it will.
type review struct {
	// ratelimitSyntax is set if rules are taken as written, so that no limit is fitted.
	ratelimitSyntax bool

	// lightest remembers the result of lightestOn for each meter.
	lightest map[*Meter]Amount

	// smallest is the limit with the least room in any plan, of those that count every call.
	smallest planRoom
	// smallestFitted is the same once slow limits are fitted.
	smallestFitted planRoom
	// usesPlans is set once a node applies plans.
	usesPlans bool
	// plansSpendFractions is set once a node that is not in shadow mode applies them at a cost
	// between 0 and 1. The plans' slow limits are then not fitted, for any node.
	plansSpendFractions bool
	// fittedUse is the "plan" of the first node that was passed on the assumption that they are.
	fittedUse *yamlfile.Value

	// consumerKeys are the entries that nodes apply plans by, in the order found.
	consumerKeys []consumerKey

	// plansCountCalls is set once a node without reports applies plans.
	plansCountCalls bool
	// reportedMeter is the first that a node with a plan reports, and that weighs every call too.
	reportedMeter *Meter
	reportedAt    yamlfile.Value
	// skippedLimits are those on a meter that skips every call, and isReported the meters that
	// some node reports, which are counted all the same.
	skippedLimits []skippedLimit
	isReported    map[*Meter]bool

	// replacedBy holds, for each name under a "replaces", the first limit that names it.
	replacedBy map[string]yamlfile.Value
	// replacedNames are its keys in the order found, so that warnings come in that order.
	replacedNames []string
}

// A skippedLimit is where the file has a limit on a meter that skips every call.
type skippedLimit struct {
	meter *Meter
	at    yamlfile.Value
}

const (
	// neverWeighed is the lightest weight on a meter that skips every call.
	neverWeighed Amount = math.MaxInt64
	// floatTolerance keeps a hit that fits exactly from seeming too large by a rounding error.
	floatTolerance = 1 + 1e-12
)

// lightestOn returns the least that a call can weigh on a meter, or neverWeighed. Without
// a meter, every call weighs One.
func (r *review) lightestOn(m *Meter) Amount {
	if m == nil {
		return One
	}
	if least, known := r.lightest[m]; known {
		return least
	}
	if r.lightest == nil {
		r.lightest = map[*Meter]Amount{}
	}
	r.lightest[m] = lightestWeight(m)
	return r.lightest[m]
}

// lightestWeight takes a weight that is not known beforehand for 0, so that no warning is false.
func lightestWeight(m *Meter) Amount {
	if m.Prices != nil {
		return 0
	}
	least := neverWeighed
	// A weight without conditions takes every call that would have had the default.
	hasCatchAll := slices.ContainsFunc(m.Weights, func(w Weight) bool { return w.Match == nil })
	if !m.Skip && !hasCatchAll {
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
		return 0
	}
	return least
}

func skipsSomeCalls(m *Meter) bool {
	if m == nil {
		return false
	}
	return m.Skip || slices.ContainsFunc(m.Weights, func(w Weight) bool { return w.Skip })
}

// capsEstimates reports whether a meter, which may be nil, lowers an estimate until it fits.
func capsEstimates(m *Meter) bool { return m != nil && m.Settle != nil }

// holdsUnits reports whether a limit has a bucket that a hit could be too large for. A limit
// of 0 is meant to deny everything, and a request in flight takes one place whatever it costs.
func holdsUnits(l *Limit) bool {
	return !l.Unlimited && l.Amount > 0 && l.Algorithm != backend.Concurrent
}

// canBeFitted reports whether a limit is slow, and the index can give it room for one request.
func (r *review) canBeFitted(l *Limit) bool {
	return !r.ratelimitSyntax && l.PeriodsPerRequest() > 0
}

// reviewLimit warns of a limit that can pass no call, or stop none, wherever it is used.
func (r *review) reviewLimit(l *Limit, v yamlfile.Value) {
	lightest := r.lightestOn(l.Meter)
	if lightest == neverWeighed {
		r.skippedLimits = append(r.skippedLimits, skippedLimit{meter: l.Meter, at: v})
	} else if l.MaxWeight > 0 && lightest > l.MaxWeight {
		v.Warnf("max_weight %v refuses every call, since the lightest weighs %v", l.MaxWeight, lightest)
	}
	for _, name := range l.Replaces {
		r.noteReplaced(name, v)
	}
}

// noteReplaced keeps a name for reviewDomain, since its limit may come later in the file.
func (r *review) noteReplaced(name string, by yamlfile.Value) {
	if _, seen := r.replacedBy[name]; seen {
		return
	}
	if !by.Spend(siblingCost) {
		return
	}
	if r.replacedBy == nil {
		r.replacedBy = map[string]yamlfile.Value{}
	}
	r.replacedBy[name] = by
	r.replacedNames = append(r.replacedNames, name)
}

// A planRoom is the most that a hit can cost under a limit of a plan. Its zero value is no
// limit at all.
type planRoom struct {
	limit    *Limit
	plan     string
	lightest Amount // the least that a call weighs for that limit
	mostCost float64
}

// lowerTo keeps whichever of the two has less room.
func (p *planRoom) lowerTo(other planRoom) {
	if p.limit == nil || other.mostCost < p.mostCost {
		*p = other
	}
}

func (p *planRoom) admits(cost Amount) bool {
	return p.limit == nil || cost.Float() <= p.mostCost*floatTolerance
}

// warnIfOver warns at v if the room does not admit a hit of some cost.
func (p *planRoom) warnIfOver(cost Amount, v yamlfile.Value) {
	if p.admits(cost) {
		return
	}
	if p.limit.Meter == nil {
		v.Warnf("a hit costs %v and the limit %q of the plan %q holds at most %v, so every call on that plan is over it",
			cost, p.limit.Name, p.plan, p.limit.Burst)
		return
	}
	v.Warnf("a hit costs %v x a weight of at least %v, and the limit %q of the plan %q holds at most %v, "+
		"so every call on that plan is over it",
		cost, p.lightest, p.limit.Name, p.plan, p.limit.Burst)
}

// reviewPlan notes how much room a plan's limits have. What a hit costs is up to the nodes
// that apply the plan, which come later.
func (r *review) reviewPlan(name string, limits []*Limit, items []yamlfile.Value) {
	for i, l := range limits {
		r.reviewLimit(l, items[i])
		lightest := r.lightestOn(l.Meter)
		// A limit that some calls escape cannot be said to deny every call on the plan.
		mayMissCalls := l.Per != nil || lightest == 0 || skipsSomeCalls(l.Meter) || capsEstimates(l.Meter)
		if !holdsUnits(l) || mayMissCalls {
			continue
		}
		room := planRoom{
			limit:    l,
			plan:     name,
			lightest: lightest,
			mostCost: l.Burst.Float() / lightest.Float(),
		}
		r.smallest.lowerTo(room)
		if r.canBeFitted(l) {
			room.mostCost = 1
		}
		r.smallestFitted.lowerTo(room)
	}
}

// reviewNode warns of a node's limits, and of its use of plans. items are those of its limits.
func (r *review) reviewNode(n *Node, items []yamlfile.Value, plan yamlfile.Value) {
	for i, l := range n.Limits {
		r.reviewLimit(l, items[i])
		// A limit in shadow mode replaces others only where it would in envoyproxy/ratelimit.
		replacesInShadow := r.ratelimitSyntax && n.Shadow && l.Per == nil && !l.OnExceeded.Shadow
		if replacesInShadow && len(l.Replaces) > 0 && !l.Unlimited {
			items[i].Warnf("this limit replaces %.60q even in shadow_mode, so neither is enforced; "+
				"on_exceeded: {action: shadow} tries it and replaces nothing",
				l.Replaces[0])
		}
		if n.Reports == nil {
			r.reviewCost(n.Cost, l, items[i])
		}
	}
	if n.Plan != nil {
		r.noteConsumerKey(n, plan)
	}
	if n.Plan != nil && n.Reports != nil {
		r.usesPlans = true
	} else if n.Plan != nil {
		r.reviewPlanUse(n, plan)
	}
}

// reviewCost warns of a node's limit whose full bucket holds less than one hit costs.
func (r *review) reviewCost(cost Amount, l *Limit, v yamlfile.Value) {
	lightest := r.lightestOn(l.Meter)
	if !holdsUnits(l) || lightest == neverWeighed || capsEstimates(l.Meter) {
		return
	}
	// The index fits a node's limits only if a hit costs exactly one request.
	if cost == One && r.canBeFitted(l) {
		return
	}
	if l.Meter == nil && cost > l.Burst {
		v.Warnf("a hit costs %v and this limit holds at most %v, so every call is over it; give it a burst or a longer period",
			cost, l.Burst)
	} else if cost.Float()*lightest.Float() > l.Burst.Float()*floatTolerance {
		v.Warnf("a hit costs %v x a weight of at least %v, and this limit holds at most %v, so every call is over it",
			cost, lightest, l.Burst)
	}
}

// reviewPlanUse warns of a node whose hits cost more than some plan has room for.
func (r *review) reviewPlanUse(n *Node, plan yamlfile.Value) {
	cost := n.Cost
	r.usesPlans = true
	if cost > 0 && cost < One && !n.Shadow {
		r.plansSpendFractions = true
	}
	if cost != One {
		r.smallest.warnIfOver(cost, plan)
		return
	}
	r.smallestFitted.warnIfOver(One, plan)
	if r.fittedUse == nil && r.smallestFitted.admits(One) {
		// A later node may yet spend fractions, so reviewDomain looks at this one again.
		r.fittedUse = new(plan)
	}
}

// reviewDomain warns of what shows only once the whole domain is read.
func (r *review) reviewDomain(d *Domain, name yamlfile.Value) {
	// A domain with no name has a fault already, and nowhere in the file for a warning.
	if len(d.Plans) > 0 && !r.usesPlans && name.Present() {
		name.Warnf("the plans of %q never apply: no descriptor has \"plan\"", d.Name)
	}
	if r.plansSpendFractions && r.fittedUse != nil {
		r.smallest.warnIfOver(One, *r.fittedUse)
	}
	for _, skipped := range r.skippedLimits {
		if !r.isReported[skipped.meter] {
			skipped.at.Warnf("this limit never applies: the meter %q skips every call", skipped.meter.Name)
		}
	}
	r.reviewConsumerKeys()
	r.reviewReportedMeter()
	if r.replacedBy != nil {
		r.reviewReplacedNames(d)
	}
}

// reviewReplacedNames warns of each name under a "replaces" that no limit has.
func (r *review) reviewReplacedNames(d *Domain) {
	// A hint compares a name with every other, so a domain with this many gets none.
	const tooManyToSuggest = 100
	known := map[string]bool{}
	for limit := range d.Limits() {
		delete(r.replacedBy, limit.Name)
		if limit.Name != "" && len(known) < tooManyToSuggest {
			known[limit.Name] = true
		}
	}
	suggestions := slices.Sorted(maps.Keys(known))

	for _, name := range r.replacedNames {
		by, isMissing := r.replacedBy[name]
		if !isMissing {
			continue
		}
		hint := ""
		if len(suggestions) < tooManyToSuggest {
			hint = "; " + usertext.Hint(name, suggestions)
		}
		by.Warnf("replaces names %.60q, but no limit of the domain has that name%s", name, hint)
	}
}
