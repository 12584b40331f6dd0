package envoycheck

import (
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// A domain is the rules of one domain, with what the check has found to reach them.
type domain struct {
	*config.Domain
	options config.RuleOptions
	// root stands above the first level, and is no rule itself.
	root *rule
	// matches holds the rules at which each descriptor can end, by its signature.
	matches map[string][]*rule
	// calls are those that name the domain.
	calls []*call
	// isMisnamed is set if a warning has said that a filter most likely meant this domain.
	isMisnamed bool
}

// A rule is a node with the way to it from the top.
type rule struct {
	*config.Node
	parent *rule
	// index is its place among its siblings.
	index    int
	children []*rule
	// level is the service's own matcher for the children alone. It is made when first needed.
	level   *descriptors.Index
	childOf map[*config.Node]*rule
}

func newDomain(source *config.Domain, options config.RuleOptions) *domain {
	return &domain{
		Domain:  source,
		options: options,
		root:    newRule(&config.Node{Children: source.Nodes}, nil, 0),
		matches: map[string][]*rule{},
	}
}

func newRule(node *config.Node, parent *rule, index int) *rule {
	r := &rule{Node: node, parent: parent, index: index}
	for i, child := range node.Children {
		r.children = append(r.children, newRule(child, r, i))
	}
	return r
}

// String returns the rule's name as metrics and tollgate explain have it.
func (r *rule) String() string {
	if r.parent.parent == nil {
		return r.Selector()
	}
	return r.parent.String() + "," + r.Selector()
}

// hasEffect reports whether a descriptor that ends at the rule is limited, billed or answered by it.
func (r *rule) hasEffect() bool {
	return len(r.Limits) > 0 || r.Plan != nil || r.Reports != nil || r.Metadata != nil
}

// walk visits all the rules below this one.
func (r *rule) walk(visit func(*rule)) {
	for _, child := range r.children {
		visit(child)
		child.walk(visit)
	}
}

// limitsOf returns the limits that may apply to a descriptor that ends at a rule. A consumer may be
// on any plan.
func (d *domain) limitsOf(r *rule) []*config.Limit {
	limits := slices.Clone(r.Limits)
	if r.Plan != nil {
		for _, name := range slices.Sorted(maps.Keys(d.Plans)) {
			limits = append(limits, d.Plans[name]...)
		}
	}
	if r.Reports != nil {
		return slices.DeleteFunc(limits, func(l *config.Limit) bool { return l.Meter != r.Reports })
	}
	return limits
}

// match returns the rules at which a descriptor can end.
func (d *domain) match(sent *descriptor) []*rule {
	if sent.isOpaque || sent.isReceipt() {
		return nil
	}
	signature := sent.signature()
	rules, known := d.matches[signature]
	if !known {
		rules = d.follow(sent.entries)
		rules = slices.DeleteFunc(rules, func(r *rule) bool { return r == d.root })
		d.matches[signature] = rules
	}
	return rules
}

// signature is the same for two descriptors that match the same rules. A large config repeats a
// few descriptors on many routes.
func (d *descriptor) signature() string {
	var text strings.Builder
	for i, e := range d.entries {
		text.WriteString(e.key + "\x00" + e.value + "\x00")
		if e.isOptional {
			text.WriteString("?")
		}
		if e.canBe != nil {
			text.WriteString(d.GetActions()[i].String())
		}
		text.WriteString("\x00")
	}
	return text.String()
}

// follow returns the rules to which some entries can lead.
func (d *domain) follow(entries []entry) []*rule {
	reached := []*rule{d.root}
	for _, e := range entries {
		var next []*rule
		seen := map[*rule]bool{}
		for _, from := range reached {
			found := d.step(from, e)
			if e.isOptional {
				found = append(found, from)
			}
			for _, r := range found {
				if !seen[r] {
					seen[r] = true
					next = append(next, r)
				}
			}
		}
		reached = next
	}
	return reached
}

// step returns the children of a rule that an entry can match.
func (d *domain) step(from *rule, e entry) []*rule {
	if e.value != "" {
		return d.ask(from, e.key, e.value)
	}
	// The matcher cannot be asked about every value. Any rule for the key can have its turn, since
	// loading has already warned of one that a sibling hides.
	const unlikelyValue = "\x00"
	found := d.ask(from, e.key, unlikelyValue)
	for _, child := range from.children {
		if d.isForSomeValueOf(child, e) {
			found = append(found, child)
		}
	}
	return found
}

func (d *domain) isForSomeValueOf(r *rule, e entry) bool {
	if r.Key != e.key {
		// envoyproxy/ratelimit matches a key and its value as the one text key_value.
		return d.options.RatelimitSyntax && strings.HasPrefix(r.Key, e.key+"_")
	}
	isOneValue := r.Value != "" && !strings.Contains(r.Value, "*")
	return !isOneValue || e.canBe == nil || e.canBe(r.Value)
}

// ask has the service's matcher choose among the children of a rule. It returns one or none.
func (d *domain) ask(from *rule, key, value string) []*rule {
	if len(from.children) == 0 {
		return nil
	}
	if from.level == nil {
		d.compileLevel(from)
	}
	asked := descriptors.Descriptor{Entries: []descriptors.Entry{{Key: key, Value: value}}}
	var bill descriptors.Bill
	err := bill.Match(from.level, &descriptors.Call{Domain: d.Name, Descriptors: []descriptors.Descriptor{asked}})
	if err != nil || bill.Items[0].Rule == nil {
		return nil
	}
	return []*rule{from.childOf[bill.Items[0].Rule.Node]}
}

// compileLevel makes a rule set of a rule's children, with only what they match.
func (d *domain) compileLevel(r *rule) {
	level := &config.Domain{Name: d.Name}
	r.childOf = map[*config.Node]*rule{}
	for _, child := range r.children {
		bare := &config.Node{Key: child.Key, Value: child.Value, Regex: child.Regex, Networks: child.Networks}
		level.Nodes = append(level.Nodes, bare)
		r.childOf[bare] = child
	}
	r.level = descriptors.Compile(&config.Rules{Domains: []*config.Domain{level}}, descriptors.Options{RuleOptions: d.options})
}
