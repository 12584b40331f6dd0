package override

import (
	"maps"
	"slices"
	"sync"

	"github.com/tollgate-rls/tollgate/config"
)

// An override names a limit and no plan, so what it does depends on the plan that its holder is
// on. This file finds that plan. warnings.go and rule_change.go say what follows when it changes.

// A Holder is a consumer or a group, as far as its overrides go.
type Holder struct {
	// Plan is the one that its record names, if any.
	Plan    string
	IsGroup bool
	// Overrides are those that have not expired.
	Overrides List
}

// Plans are a domain's plans, with the ways in which its rules choose among them.
type Plans struct {
	domain *config.Domain
	// choices takes a walk through all the rules, which most holders never need.
	choices func() planChoices
}

// planChoices say what a consumer gets whose record names no plan.
type planChoices struct {
	// defaults has the default of each rule that applies plans, sorted and once each.
	defaults []string
	// possible is the same, or all plans if calls can name theirs.
	possible []string
}

// PlansOf returns the plans of a domain. They are safe for concurrent use.
func PlansOf(domain *config.Domain) Plans {
	return Plans{domain: domain, choices: sync.OnceValue(func() planChoices { return findChoices(domain) })}
}

func findChoices(domain *config.Domain) planChoices {
	defaults := map[string]bool{}
	callsNamePlans := false
	var visit func(nodes []*config.Node)
	visit = func(nodes []*config.Node) {
		for _, node := range nodes {
			if node.Plan != nil {
				defaults[node.Plan.Default] = true
				callsNamePlans = callsNamePlans || node.Plan.From != ""
			}
			visit(node.Children)
		}
	}
	visit(domain.Nodes)
	delete(defaults, "")

	choices := planChoices{defaults: slices.Sorted(maps.Keys(defaults))}
	choices.possible = choices.defaults
	if callsNamePlans {
		choices.possible = slices.Sorted(maps.Keys(domain.Plans))
	}
	return choices
}

// of returns the plans that a holder's calls can meet. Mostly there is one.
func (p Plans) of(holder Holder) []string {
	if _, exists := p.domain.Plans[holder.Plan]; exists {
		return []string{holder.Plan}
	}
	if holder.IsGroup {
		return nil
	}
	return p.choices().possible
}

// named returns a plan's limit of some name, or nil.
func (p Plans) named(plan, name string) *config.Limit {
	for _, limit := range p.domain.Plans[plan] {
		if limit.Name == name {
			return limit
		}
	}
	return nil
}

// target returns the limit that an override changes under the first of some plans that has
// one. It returns nil if the override does nothing under any of them.
func (p Plans) target(o Override, plans ...string) *config.Limit {
	key, _ := o.Entry()
	for _, plan := range plans {
		limit := p.named(plan, o.Limit)
		if limit == nil || limit.Unlimited {
			continue
		}
		if key == "" || slices.Contains(limit.Per, key) {
			return limit
		}
	}
	return nil
}

// measure words what a limit's amount counts, to follow a number: "per day", or "dollars per month".
func measure(limit *config.Limit) string {
	text := limit.PeriodName()
	if limit.Lease == 0 {
		text = "per " + text
	}
	if limit.Meter != nil {
		text = limit.Meter.Name + " " + text
	}
	return text
}

// changesMeaning reports whether an override's amount stands for something else under one limit
// than under another. An amount of 0 and unlimited mean the same under all.
func (o *Override) changesMeaning(before, after *config.Limit) bool {
	return o.Amount != nil && *o.Amount > 0 && !measuresAlike(before, after)
}

// measuresAlike takes 24 hours and a day for the same. A lease is no period, so it may differ.
func measuresAlike(a, b *config.Limit) bool {
	if a.Lease > 0 || b.Lease > 0 {
		return measure(a) == measure(b)
	}
	if a.Meter == nil || b.Meter == nil {
		return a.Meter == b.Meter && a.Period() == b.Period()
	}
	return a.Meter.Name == b.Meter.Name && a.Period() == b.Period()
}

// suspends reports whether the override denies all that its limit counts.
func (o *Override) suspends() bool { return o.Amount != nil && *o.Amount == 0 && o.For == "" }
