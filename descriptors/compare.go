package descriptors

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/backend"
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
)

// A comparison walks two rule sets side by side. It pairs the rules that the same calls
// meet, and names their buckets with the code that names a call's.
type comparison struct {
	rulediff.Differ
	before, after side
	budget        interface{ Pause() }

	place rulediff.Place
	// path selects the calls in question, a level at a time.
	path []*config.Node
	work int
	// detours is the work spent on rules that stand in for one that was added or removed.
	detours int
	// overlapChecks is the pairs of siblings that were held against each other.
	overlapChecks int
	joined        []byte
}

// A side is one of the rule sets, with a bill for naming its buckets.
type side struct {
	Bill
	sample Call
}

// Diff reports how these rules differ from earlier ones with the same options.
func (ix *Index) Diff(before *Index, report func(rulediff.Change)) {
	c := &comparison{Differ: rulediff.Differ{Report: report}, budget: ix.options.Budget}
	c.before.index, c.after.index = before, ix
	for _, d := range before.Rules.Domains {
		if ix.domains[d.Name] == nil {
			c.domain(d.Name)
		}
	}
	for _, d := range ix.Rules.Domains {
		c.domain(d.Name)
	}
}

func (c *comparison) domain(name string) {
	c.Domain(c.before.index.Domain(name), c.after.index.Domain(name))
	absent := &domain{Domain: new(config.Domain)}
	before, after := cmp.Or(c.before.index.domains[name], absent), cmp.Or(c.after.index.domains[name], absent)
	c.before.domain, c.after.domain, c.place = before, after, rulediff.Place{Domain: name}
	by := cmp.Or(after.planChoice, before.planChoice, new(config.PlanChoice)).By
	for _, plan := range slices.Sorted(maps.Keys(after.plans)) {
		c.spend(len(after.plans[plan]))
		c.Limits(rulediff.Place{Domain: name, Plan: plan}, c.before.planLimits(plan, by), c.after.planLimits(plan, by))
	}
	c.siblings(c.before.siblings(before.root, before.Nodes), c.after.siblings(after.root, after.Nodes), false)
}

// spend counts work, and gives way to calls about every millisecond.
func (c *comparison) spend(work int) {
	const workBetweenPauses = 1024
	if c.work += work; c.work >= workBetweenPauses && c.budget != nil {
		c.work = 0
		c.budget.Pause()
	}
}

// rules compares what the calls that a selector matches meet on each side, which may be nothing.
// rekeyed is set if the levels above name buckets differently.
func (c *comparison) rules(selector *config.Node, before, after *Rule, rekeyed bool) {
	c.path = append(c.path, selector)
	if c.spend(1); c.place.Was != "" || c.place.Now != "" {
		c.detours += detourCost
	}
	both := before != nil && after != nil
	if both && (before.ShareThreshold || after.ShareThreshold) {
		rekeyed = rekeyed || before.ShareThreshold != after.ShareThreshold || before.selected != after.selected || before.Key != after.Key
	}
	if !both || rekeyed || !c.SameRule(before.Node, after.Node) {
		c.spend(2)
		c.limits(before, after)
	}
	c.siblings(c.before.childrenOf(before), c.after.childrenOf(after), rekeyed)
	c.path = c.path[:len(c.path)-1]
}

func (c *comparison) here() rulediff.Place {
	selectors := make([]string, len(c.path))
	for i, node := range c.path {
		selectors[i] = node.Selector()
	}
	at := c.place
	at.Rule = strings.Join(selectors, ",")
	return at
}

func (c *comparison) limits(before, after *Rule) {
	at, was, is := c.here(), nodeOf(before), nodeOf(after)
	c.Limits(at, c.before.ruleLimits(before, c.path), c.after.ruleLimits(after, c.path))
	c.PlanChoice(at, was, is)
	if was != nil && is != nil && was.Plan != nil && is.Plan != nil && was.Plan.Default != is.Plan.Default {
		at.Plan = "by default"
		c.Limits(at, c.before.defaultLimits(was.Plan), c.after.defaultLimits(is.Plan))
	}
}

func nodeOf(r *Rule) *config.Node {
	if r == nil {
		return nil
	}
	return r.Node
}

// sampleCall starts a bill for one descriptor, in which each entry's value is its key.
func (s *side) sampleCall(item Item, path []*config.Node, limits []*Limit) {
	entries := []Entry(nil)
	if len(s.sample.Descriptors) > 0 {
		entries = s.sample.Descriptors[0].Entries[:0]
	}
	for _, node := range path {
		entries = append(entries, Entry{node.Key, node.Key})
	}
	s.found = s.found[:0]
	for _, limit := range limits {
		for _, key := range limit.Per {
			s.found = append(s.found, finding{key, key, true})
		}
	}
	s.sample.Descriptors = append(s.sample.Descriptors[:0], Descriptor{Entries: entries})
	s.call, s.Items = &s.sample, append(s.Items[:0], item)
}

func (s *side) key(limit *Limit, holder Holder) string {
	s.keys = s.keys[:0]
	s.appendKey(&Line{Limit: limit, Holder: holder})
	if limit.shape.Algorithm == backend.Counter {
		s.keys = append(s.keys, limit.keyEnd...) // the store ends a counter's key by its window
	}
	return string(s.keys)
}

func (s *side) ruleLimits(rule *Rule, path []*config.Node) []*rulediff.Limit {
	if rule == nil {
		return nil
	}
	s.sampleCall(Item{Rule: rule}, path, rule.limits)
	limits := s.keyed(rule.limits, rule.Node, Nobody)
	for level := rule; level != nil; level = level.parent {
		for _, limit := range limits {
			limit.Shared = limit.Shared || level.ShareThreshold && limit.Per == nil
		}
	}
	return limits
}

func (s *side) planLimits(plan, by string) []*rulediff.Limit {
	rule := &Rule{Node: &config.Node{Plan: &config.PlanChoice{By: by}}}
	var limits []*Limit
	for _, limit := range s.domain.plans[plan] {
		limits = append(limits, s.fittedPlanLimit(limit))
	}
	s.sampleCall(Item{Rule: rule, Consumer: Consumer{ID: by, Group: by}}, nil, limits)
	return s.keyed(limits, nil, Member)
}

// defaultLimits are for consumers without a record, who are in no group.
func (s *side) defaultLimits(choice *config.PlanChoice) []*rulediff.Limit {
	limits := s.planLimits(choice.Default, choice.By)
	for _, limit := range limits {
		limit.GroupKey = ""
	}
	return limits
}

func (s *side) keyed(limits []*Limit, node *config.Node, holder Holder) (keyed []*rulediff.Limit) {
	for _, limit := range limits {
		if !limit.mirror {
			keyed = append(keyed, &rulediff.Limit{Limit: limit.Limit, Terms: rulediff.TermsOf(node)})
		}
		if limit.Unlimited {
			continue
		}
		l, key := keyed[len(keyed)-1], s.key(limit, holder)
		if l.Keys = append(l.Keys, key); limit.inherits && !limit.mirror {
			l.Heritage = strings.TrimSuffix(key, displacedSuffix)
		}
		if holder == Member {
			l.GroupKey = s.key(limit, Group)
		}
	}
	return keyed
}
