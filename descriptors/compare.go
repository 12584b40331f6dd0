package descriptors

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
)

// A comparison walks two rule sets side by side. It pairs the rules that the same calls meet,
// and leaves it to rulediff to say how each pair differs.
//
// A rule that only one side has is paired with its substitute: the rule that its calls meet on
// the other side, if there is one. The work spent on substitutes is bounded by maxExtraWork.
type comparison struct {
	rulediff.Differ
	before, after side
	budget        interface{ Pause() } // or nil

	// location has the domain being compared, and the substitutes on the way down.
	location rulediff.Place
	// path selects the calls in question, a level at a time.
	path []*config.Node
	// work is what has been done since the last pause.
	work int
	// substituteWork is what has been spent on finding and comparing substitutes.
	substituteWork int
	// overlapChecks is the pairs of siblings that were held against each other.
	overlapChecks int
	// joined is room for the key and value being looked up.
	joined []byte
}

// Work is counted in steps, each of which takes about as long as looking up one rule.
const (
	workBetweenPauses = 1024
	// workOfLimits is what it takes to compare the limits of two rules.
	workOfLimits = 2
	// triesPerStep is how many patterns or expressions can be tried in one step.
	triesPerStep = 4
	// Each of many added rules can displace one large tree, or be tried against many
	// expressions. Past this many tries, they are reported as if they displaced nothing.
	maxExtraWork = 2_000_000
)

// Diff reports how these rules differ from earlier ones with the same options.
func (ix *Index) Diff(before *Index, report func(rulediff.Change)) {
	c := &comparison{Differ: rulediff.Differ{Report: report}, budget: ix.options.Budget}
	c.before.index = before
	c.after.index = ix

	// The domains that were removed come first, and then all that there are now.
	for _, d := range before.Rules.Domains {
		if ix.domains[d.Name] == nil {
			c.compareDomain(d.Name)
		}
	}
	for _, d := range ix.Rules.Domains {
		c.compareDomain(d.Name)
	}
}

func (c *comparison) compareDomain(name string) {
	c.Domain(c.before.index.Domain(name), c.after.index.Domain(name))

	// A side that lacks the domain is compared as one that has it empty.
	empty := &domain{Domain: new(config.Domain), index: c.after.index}
	before := cmp.Or(c.before.index.domains[name], empty)
	after := cmp.Or(c.after.index.domains[name], empty)
	c.before.domain = before
	c.after.domain = after
	c.location = rulediff.Place{Domain: name}

	// Both sides name their consumer by one entry, so that their keys can be compared.
	by := cmp.Or(after.planChoice, before.planChoice, new(config.PlanChoice)).By
	for _, plan := range slices.Sorted(maps.Keys(after.plans)) {
		c.spend(len(after.plans[plan]))
		c.Limits(rulediff.Place{Domain: name, Plan: plan}, c.before.planLimits(plan, by), c.after.planLimits(plan, by))
	}
	c.compareSiblings(c.before.siblings(before.root, before.Nodes), c.after.siblings(after.root, after.Nodes), false)
}

// spend counts work, and gives way to calls about every millisecond.
func (c *comparison) spend(work int) {
	c.work += work
	if c.work >= workBetweenPauses && c.budget != nil {
		c.work = 0
		c.budget.Pause()
	}
}

// compareRules compares what the calls that a selector matches meet on each side, which may be
// nothing. rekeyed is set if the levels above name buckets differently.
func (c *comparison) compareRules(selector *config.Node, before, after *Rule, rekeyed bool) {
	c.path = append(c.path, selector)
	c.spend(1)
	underSubstitute := c.location.Was != "" || c.location.Now != ""
	if underSubstitute {
		c.substituteWork += triesPerStep
	}

	both := before != nil && after != nil
	if both && namesBucketsDifferently(before, after) {
		rekeyed = true
	}
	// Most rules have not changed, and naming their buckets would be most of the work.
	if !both || rekeyed || !c.SameRule(before.Node, after.Node) {
		c.spend(workOfLimits)
		c.compareLimits(before, after)
	}
	c.compareSiblings(c.before.childrenOf(before), c.after.childrenOf(after), rekeyed)
	c.path = c.path[:len(c.path)-1]
}

// namesBucketsDifferently reports whether two rules write different text into the key of one
// entry. Only a rule that shares its threshold writes any of its own.
func namesBucketsDifferently(before, after *Rule) bool {
	if !before.ShareThreshold && !after.ShareThreshold {
		return false
	}
	return before.ShareThreshold != after.ShareThreshold || before.shared != after.shared || before.Key != after.Key
}

// here returns the location of the rules being compared.
func (c *comparison) here() rulediff.Place {
	selectors := make([]string, len(c.path))
	for i, node := range c.path {
		selectors[i] = node.Selector()
	}
	at := c.location
	at.Rule = strings.Join(selectors, ",")
	return at
}

// compareLimits compares the limits and plans of two rules, either of which may be nil.
func (c *comparison) compareLimits(before, after *Rule) {
	at := c.here()
	was := nodeOf(before)
	is := nodeOf(after)
	c.Limits(at, c.before.ruleLimits(before, c.path), c.after.ruleLimits(after, c.path))
	c.PlanChoice(at, was, is)

	// Another default moves every consumer without a record, though neither plan has changed.
	bothApplyPlans := was != nil && is != nil && was.Plan != nil && is.Plan != nil
	if bothApplyPlans && was.Plan.Default != is.Plan.Default {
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
