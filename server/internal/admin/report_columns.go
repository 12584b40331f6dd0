package admin

import (
	"cmp"
	"maps"
	"slices"
	"strconv"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// maxForeignColumns bounds the columns for limits that are not a consumer's own. Any limit of
// the domain can deny a consumer's call, and a domain may have many thousands.
const maxForeignColumns = 100

// historyRules is what a domain's rules say of its history.
type historyRules struct {
	// choices are those of the rules that keep history.
	choices []*config.PlanChoice
	columns columnSet
	// settling has the meters that can have unsettled calls.
	settling []string
}

// A columnSet has names such as units.tokens and denied_by.group/daily.
type columnSet map[string]bool

// all never returns nil, which in an answer would stand for an earlier release.
func (c columnSet) all() []string { return append([]string{}, slices.Sorted(maps.Keys(c))...) }

// A columnFinder lists the figures that the rules can add to history. It names limits as
// the metering observer does.
type columnFinder struct {
	historyRules
	// foreign has the columns for limits of rules without history, and of other consumers.
	foreign columnSet
	// allowsAll is set in shadow mode, where any limit can be passed.
	allowsAll bool
	// passesPlans is set if a rule with history can let a call past any limit of a plan.
	passesPlans bool
	// planRules has, for each entry that names consumers, the rules that apply their plans.
	planRules map[string][]string
}

func readHistoryRules(domain *config.Domain, allowsAll bool) historyRules {
	f := columnFinder{
		historyRules: historyRules{columns: columnSet{}},
		foreign:      columnSet{},
		allowsAll:    allowsAll,
		planRules:    map[string][]string{},
	}
	f.addNodes(domain.Nodes, "")
	for _, plan := range domain.Plans {
		f.addOwnLimits(plan, "", f.passesPlans)
		f.addOwnLimits(plan, string(descriptors.Group)+"/", f.passesPlans)
		f.addPlanOfAnother(plan)
	}
	if len(f.foreign) <= maxForeignColumns {
		maps.Copy(f.columns, f.foreign)
	}
	return f.historyRules
}

func (f *columnFinder) addNodes(nodes []*config.Node, above string) {
	for _, node := range nodes {
		name := above + node.Selector()
		if node.Plan != nil {
			f.planRules[node.Plan.By] = append(f.planRules[node.Plan.By], name)
		}
		if node.Plan != nil && node.Plan.HistoryDays > 0 {
			// What a rule reports has been served, whether or not its limits had room.
			passes := node.Shadow || node.Quota || node.Reports != nil
			f.choices = append(f.choices, node.Plan)
			f.passesPlans = f.passesPlans || passes
			f.addMeter(node.Reports)
			f.addOwnLimits(node.Limits, name+"/", passes)
		} else if !node.Shadow {
			f.addForeignLimits(node.Limits, name+"/")
		}
		f.addNodes(node.Children, name+",")
	}
}

// addOwnLimits adds the limits that apply to a consumer's own descriptor.
func (f *columnFinder) addOwnLimits(limits []*config.Limit, owner string, rulePasses bool) {
	for i, limit := range limits {
		f.addMeter(limit.Meter)
		if limit.Unlimited {
			continue
		}
		name := owner + labelOf(limits, i)
		if canDeny(limit) {
			f.columns["denied_by."+name] = true
		}
		// A limit with charge: always can be overdrawn by a charge after the response.
		if !canDeny(limit) || limit.Always || rulePasses || f.allowsAll {
			f.columns["over_limit."+name] = true
		}
	}
}

func (f *columnFinder) addForeignLimits(limits []*config.Limit, owner string) {
	for i, limit := range limits {
		if len(f.foreign) > maxForeignColumns {
			return
		}
		if !limit.Unlimited && canDeny(limit) {
			f.foreign["denied_by."+owner+labelOf(limits, i)] = true
		}
	}
}

// addPlanOfAnother adds a plan's limits as one consumer sees them when they deny another that the
// same call names. That needs two entries that name consumers.
func (f *columnFinder) addPlanOfAnother(plan []*config.Limit) {
	if len(f.planRules) < 2 {
		return
	}
	for _, rules := range f.planRules {
		for _, rule := range rules {
			f.addForeignLimits(plan, rule+"/")
		}
	}
}

// addMeter adds a meter, which may be nil, and those that it is made of.
func (f *columnFinder) addMeter(meter *config.Meter) {
	if meter == nil || f.columns["units."+meter.Name] {
		return
	}
	f.columns["units."+meter.Name] = true
	f.columns["estimated."+meter.Name] = true
	settles := meter.Settle != nil
	for _, price := range meter.Prices {
		for _, part := range price.Of {
			f.addMeter(part.Meter)
			settles = settles || part.Meter.Settle != nil
		}
	}
	if settles {
		f.columns["unsettled."+meter.Name] = true
		f.settling = append(f.settling, meter.Name)
	}
}

func canDeny(limit *config.Limit) bool {
	action := limit.OnExceeded.Action
	return (action == config.Deny || action == config.Delay) && !limit.OnExceeded.Shadow
}

// labelOf returns the name of one of a list's limits, or else its period. Where several without
// a name count alike, those after the first are numbered.
func labelOf(limits []*config.Limit, index int) string {
	limit := limits[index]
	position := 1
	for _, earlier := range limits[:index] {
		if countAlike(earlier, limit) {
			position++
		}
	}
	if position == 1 {
		return cmp.Or(limit.Name, limit.PeriodName())
	}
	return cmp.Or(limit.Name, limit.PeriodName()+" #"+strconv.Itoa(position))
}

func countAlike(a, b *config.Limit) bool {
	if a.Unlimited || a.Per != nil || b.Per != nil {
		return false
	}
	return a.PeriodName() == b.PeriodName() && a.Algorithm == b.Algorithm && a.Meter == b.Meter
}
