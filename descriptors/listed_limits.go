package descriptors

import (
	"iter"
	"maps"
	"slices"

	"github.com/tollgate-rls/tollgate/config"
)

// A ListedLimit is a limit of the rules, with the plan or the rule that has it.
type ListedLimit struct {
	*Limit
	// Only one of these is set. Rule is the rule's name.
	Plan, Rule string
	// Path is the key of each rule from the top down, and any value that it selects.
	Path []Entry
}

// Limits yields a domain's limits that have an amount, labelled as its calls' lines are. Those of
// plans come first, and then those of rules in the order of the file.
func (ix *Index) Limits(domain string) iter.Seq[ListedLimit] {
	return func(yield func(ListedLimit) bool) {
		d := ix.domains[domain]
		if d == nil {
			return
		}
		for _, plan := range slices.Sorted(maps.Keys(d.plans)) {
			if !yieldLimits(d.plans[plan], ListedLimit{Plan: plan}, yield) {
				return
			}
		}
		// A branch does not keep its rules in order, so those that are wanted are compiled again.
		c := &compiler{Index: d.index, shared: map[sharedLimit][]*Limit{}}
		c.yieldRules(d.Nodes, nil, nil, yield)
	}
}

// yieldRules reports whether the loop wants more.
func (c *compiler) yieldRules(nodes []*config.Node, parent *Rule, above []Entry, yield func(ListedLimit) bool) bool {
	for _, node := range nodes {
		if len(node.Limits) == 0 && len(node.Children) == 0 {
			continue
		}
		rule := c.compileRule(node, parent)
		path := append(slices.Clip(above), Entry{Key: printable(node.Key), Value: printable(rule.selected)})
		if !yieldLimits(rule.limits, ListedLimit{Rule: rule.Name, Path: path}, yield) {
			return false
		}
		if !c.yieldRules(node.Children, rule, path, yield) {
			return false
		}
	}
	return true
}

// yieldLimits yields each limit in one place, and reports whether the loop wants more.
func yieldLimits(limits []*Limit, place ListedLimit, yield func(ListedLimit) bool) bool {
	for _, limit := range limits {
		if limit.Unlimited || limit.secondKey {
			continue
		}
		place.Limit = limit
		if !yield(place) {
			return false
		}
	}
	return true
}
