package descriptors

import (
	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
)

// Options are the settings that bear on translation.
type Options struct {
	config.RuleOptions
	config.Translation
}

// An Index is a rule set arranged for matching. Nothing changes it once it is compiled, so it
// is safe for concurrent use, and new rules need a new Index. It holds no usage: an Index of
// changed rules draws on the same buckets wherever their keys are the same.
type Index struct {
	Rules *config.Rules
	// Compare does what Diff does.
	//
	// Deprecated: Call Diff.
	Compare func(before *Index, report func(rulediff.Change))
	// Incomplete is set while a source of rules has not been heard from, so that a domain
	// which is not here may yet have limits.
	Incomplete bool

	options Options
	domains map[string]*domain
	// joiner stands between a key and value when they are matched as one string.
	joiner byte
	// defaults is the basis of an override on a descriptor that has no rate of its own.
	defaults *config.Limit
}

const (
	// No rule's text holds 0xFF, so with it a key and value cannot be confused.
	safeJoiner = 0xFF
	// envoyproxy/ratelimit joins them with _, so there the entry a=b meets a rule for the key a_b.
	ratelimitJoiner = '_'
)

// A domain is the compiled rules for the calls that name it.
type domain struct {
	*config.Domain
	index      *Index  // the one that compiled it, whose options hold for it even after a Join
	keyStart   string  // what the keys of its buckets begin with
	root       *branch // nil if it has no rules
	meters     map[*config.Meter]*meter
	plans      map[string][]*Limit // not nil for a plan that exists, even without limits
	planChoice *config.PlanChoice  // of the first node that applies plans
	// plansSpendFractions is set if a node applies plans at a cost between 0 and 1. Neither this
	// nor planChoice heeds a node in shadow mode, unless only such nodes apply plans.
	plansSpendFractions bool
	// triesPlans is set if a node in shadow mode applies plans.
	triesPlans bool
	live       liveUse
	// counted holds the meters that the history of every consumer counts, and ownCounted the
	// longer lists of the nodes that have further ones.
	counted    []*config.Meter
	ownCounted map[*config.Node][]*config.Meter
}

// A Rule is a node of the rules, with the way to it from the top.
type Rule struct {
	*config.Node
	// Name is the selectors from the top down, such as "developer,api=search".
	Name string

	selected string  // its value, pattern, expression or networks
	shared   string  // the same as keys have it, if it has share_threshold
	parent   *Rule   // nil at the top
	children *branch // nil if it has none
	limits   []*Limit
	// valuesInMetrics is set by value_to_metric on the rule or any above it.
	valuesInMetrics bool
	// sharesUnsortedNetworks is set if shared and selected differ, here or in any rule above.
	sharesUnsortedNetworks bool
}

// Compile arranges rules for matching. They must not change afterwards.
func Compile(rules *config.Rules, options Options) *Index {
	ix := &Index{
		Rules:    rules,
		options:  options,
		domains:  make(map[string]*domain),
		joiner:   safeJoiner,
		defaults: defaultLimit(options.RuleOptions),
	}
	if options.RatelimitSyntax {
		ix.joiner = ratelimitJoiner
	}
	ix.Compare = ix.Diff

	c := &compiler{Index: ix, shared: map[sharedLimit][]*Limit{}}
	for _, source := range rules.Domains {
		ix.domains[source.Name] = c.compileDomain(source)
	}
	return ix
}

// A compiler holds what is needed only while an Index is built.
type compiler struct {
	*Index
	shared   map[sharedLimit][]*Limit
	compiled int // how many nodes so far
}

// A sharedLimit is all that decides how a node's only limit compiles.
type sharedLimit struct {
	source   *config.Limit
	mayCount bool
}

func (c *compiler) compileDomain(source *config.Domain) *domain {
	d := &domain{
		Domain:   source,
		index:    c.Index,
		keyStart: keyStart(c.options.KeyPrefix, source.Name),
		meters:   map[*config.Meter]*meter{},
		plans:    map[string][]*Limit{},
	}
	for _, m := range source.Meters {
		d.meters[m] = compileMeter(m)
	}
	for name, limits := range source.Plans {
		// HasPlan tells an empty plan from a missing one by this not being nil.
		d.plans[name] = []*Limit{}
		for _, limit := range limits {
			d.plans[name] = append(d.plans[name], compilePlanLimit(limit))
		}
	}
	d.noteCountedMeters()
	d.root = c.compileBranch(d, source.Nodes, nil)
	return d
}

func (c *compiler) compileBranch(d *domain, nodes []*config.Node, parent *Rule) *branch {
	if len(nodes) == 0 {
		return nil
	}
	b := &branch{exact: make(map[string]*Rule, len(nodes))}
	for _, node := range nodes {
		c.countNode()
		rule := c.compileRule(node, parent)
		d.notePlanChoice(node)
		d.noteOwnCountedMeters(node)
		d.live.note(node, d.Plans)
		rule.children = c.compileBranch(d, node.Children, rule)
		b.add(rule, c.joiner)
	}
	return b
}

// countNode gives way to calls now and then, since a reload compiles beside them.
func (c *compiler) countNode() {
	const nodesBetweenPauses = 1024
	c.compiled++
	if c.compiled%nodesBetweenPauses == 0 && c.options.Budget != nil {
		c.options.Budget.Pause()
	}
}

// compileRule compiles a node without its children.
func (c *compiler) compileRule(node *config.Node, parent *Rule) *Rule {
	rule := &Rule{
		Node:            node,
		Name:            node.Selector(),
		selected:        selected(node),
		parent:          parent,
		limits:          c.limitsOf(node),
		valuesInMetrics: node.ValueToMetric,
	}
	if node.ShareThreshold {
		rule.shared = sharedText(node)
		rule.sharesUnsortedNetworks = rule.shared != rule.selected
	}
	if parent != nil {
		rule.sharesUnsortedNetworks = rule.sharesUnsortedNetworks || parent.sharesUnsortedNetworks
		rule.Name = parent.Name + "," + rule.Name
		rule.valuesInMetrics = rule.valuesInMetrics || parent.valuesInMetrics
	}
	return rule
}

// limitsOf compiles a node's limits. One that many nodes have as their only limit is compiled
// once. A longer list is not shared, since each limit's key depends on the others.
func (c *compiler) limitsOf(node *config.Node) []*Limit {
	limits := c.fittedLimits(node)
	mayCount := c.mayCount(node.Cost)
	if len(limits) != 1 {
		return compileLimits(limits, mayCount)
	}
	key := sharedLimit{source: limits[0], mayCount: mayCount}
	if c.shared[key] == nil {
		c.shared[key] = compileLimits(limits, mayCount)
	}
	return c.shared[key]
}

// notePlanChoice records how a node applies plans, if it does. It comes before live.note.
func (d *domain) notePlanChoice(node *config.Node) {
	if node.Plan == nil {
		return
	}
	if node.Shadow {
		d.triesPlans = true
	}
	switch {
	case node.Shadow && d.live.appliesPlans:
		return
	case !node.Shadow && !d.live.appliesPlans:
		// This is the first live node, so what those in shadow mode have said no longer holds.
		d.planChoice = nil
		d.plansSpendFractions = false
	}
	if d.planChoice == nil {
		d.planChoice = node.Plan
	}
	// A look at a consumer must know that its plan can come from a call, whichever rule says so.
	if d.planChoice.From == "" && node.Plan.From != "" {
		d.planChoice = new(*d.planChoice)
		d.planChoice.From = node.Plan.From
	}
	if node.Cost > 0 && node.Cost < config.One {
		d.plansSpendFractions = true
	}
}

// Domain returns the rules of a domain, or nil.
func (ix *Index) Domain(name string) *config.Domain {
	if d := ix.domains[name]; d != nil {
		return d.Domain
	}
	return nil
}

// path returns the rule at each of some levels, from the top down to r. They are all nil if r
// is, as for a descriptor that has an override and no rule. The result is in room if it fits.
func (r *Rule) path(room []*Rule, levels int) []*Rule {
	rules := room[:min(levels, len(room))]
	if levels > len(room) {
		rules = make([]*Rule, levels)
	}
	for i := len(rules) - 1; i >= 0; i-- {
		rules[i] = r
		if r != nil {
			r = r.parent
		}
	}
	return rules
}
