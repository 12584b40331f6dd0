package descriptors

import (
	"cmp"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
)

// Options are the settings that bear on translation.
type Options struct {
	config.RuleOptions
	config.Translation
}

// An Index is a rule set arranged for matching. It is safe for concurrent use.
type Index struct {
	Rules *config.Rules
	// Compare does what Diff does.
	//
	// Deprecated: Call Diff.
	Compare func(before *Index, report func(rulediff.Change))

	options Options
	domains map[string]*domain
	// joiner stands between a key and value when they are matched as one string.
	joiner byte
	// bare is the basis of an override on a descriptor that has no limit.
	bare *config.Limit
}

type domain struct {
	*config.Domain
	keyStart   string
	root       *branch
	meters     map[*config.Meter]*meter
	plans      map[string][]*Limit
	planChoice *config.PlanChoice // the first
	// plansSpendFractions is set if a node applies plans at a cost between 0 and 1.
	plansSpendFractions bool
}

// A Rule is a node of the rules, with its place among them.
type Rule struct {
	*config.Node
	// Name is the selectors from the top down, such as "developer,api=search".
	Name string

	selected string // its value, pattern, expression or networks
	parent   *Rule
	children *branch
	limits   []*Limit
	// valuesInMetrics is set by value_to_metric on the rule or any above it.
	valuesInMetrics bool
}

// Compile arranges rules for matching.
func Compile(rules *config.Rules, options Options) *Index {
	// No rule's text holds 0xFF, so with it a key and value cannot be confused.
	ix := &Index{Rules: rules, options: options, domains: make(map[string]*domain), joiner: 0xFF}
	if options.RatelimitSyntax {
		ix.joiner = '_'
	}
	ix.bare = bareLimit(options.RuleOptions)
	ix.Compare = ix.Diff
	c := &compiler{Index: ix, shared: map[sharedLimit][]*Limit{}}
	for _, source := range rules.Domains {
		d := &domain{
			Domain: source, keyStart: keyStart(options.KeyPrefix, source.Name),
			meters: map[*config.Meter]*meter{}, plans: map[string][]*Limit{},
		}
		for _, m := range source.Meters {
			d.meters[m] = compileMeter(m)
		}
		for name, limits := range source.Plans {
			d.plans[name] = []*Limit{}
			for _, limit := range limits {
				d.plans[name] = append(d.plans[name], compileLimit(limit, false))
			}
		}
		d.root = c.compileBranch(d, source.Nodes, nil)
		ix.domains[source.Name] = d
	}
	return ix
}

// A compiler holds what is needed only while an Index is built.
type compiler struct {
	*Index
	shared   map[sharedLimit][]*Limit
	compiled int
}

type sharedLimit struct {
	source   *config.Limit
	mayCount bool
}

// limitsOf compiles once a limit that many nodes have as their only one.
func (c *compiler) limitsOf(node *config.Node) []*Limit {
	limits := c.fittedLimits(node)
	if len(limits) != 1 {
		return compileLimits(limits, c.mayCount(node.Cost))
	}
	key := sharedLimit{limits[0], c.mayCount(node.Cost)}
	if c.shared[key] == nil {
		c.shared[key] = compileLimits(limits, key.mayCount)
	}
	return c.shared[key]
}

func (c *compiler) compileBranch(d *domain, nodes []*config.Node, parent *Rule) *branch {
	if len(nodes) == 0 {
		return nil
	}
	b := &branch{exact: make(map[string]*Rule, len(nodes))}
	for _, node := range nodes {
		const nodesBetweenPauses = 1024
		if c.compiled++; c.compiled%nodesBetweenPauses == 0 && c.options.Budget != nil {
			c.options.Budget.Pause()
		}
		rule := &Rule{
			Node: node, Name: node.Selector(), selected: selected(node), parent: parent,
			limits:          c.limitsOf(node),
			valuesInMetrics: node.ValueToMetric,
		}
		if parent != nil {
			rule.Name = parent.Name + "," + rule.Name
			rule.valuesInMetrics = rule.valuesInMetrics || parent.valuesInMetrics
		}
		d.planChoice = cmp.Or(d.planChoice, node.Plan)
		d.plansSpendFractions = d.plansSpendFractions || node.Plan != nil && node.Cost > 0 && node.Cost < config.One
		rule.children = c.compileBranch(d, node.Children, rule)
		b.add(rule, c.joiner)
	}
	return b
}

// Domain returns the rules of a domain, or nil.
func (ix *Index) Domain(name string) *config.Domain {
	if d := ix.domains[name]; d != nil {
		return d.Domain
	}
	return nil
}

// path fills rules with the rule at each level down to r, which may be nil.
func (r *Rule) path(rules []*Rule) {
	for i := len(rules) - 1; i >= 0; i-- {
		if rules[i] = r; r != nil {
			r = r.parent
		}
	}
}
