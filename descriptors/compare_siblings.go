package descriptors

import (
	"net/netip"

	"github.com/tollgate-rls/tollgate/config"
)

// Each of many added rules can displace one large tree, or be tried against many
// expressions. Past this much of that, they are reported as if they displaced nothing.
const maxDetours, detourCost = 2_000_000, 4

// siblings are the rules of one branch, in file order. There may be none.
type siblings struct {
	*branch
	nodes  []*config.Node
	joiner byte

	// These are worked out when they are first needed.
	bySource map[Entry]*Rule
	order    map[*config.Node]int
	crowd    int // the most patterns that begin alike
}

func (s *side) siblings(b *branch, nodes []*config.Node) siblings {
	return siblings{branch: b, nodes: nodes, joiner: s.index.joiner}
}

func (s *side) childrenOf(r *Rule) siblings {
	if r == nil {
		return siblings{}
	}
	return s.siblings(r.children, r.Children)
}

func (c *comparison) siblings(before, after siblings, rekeyed bool) {
	var room [1]part
	for i, node := range before.nodes {
		if c.spend(1); i < len(after.nodes) && haveSameValue(node, after.nodes[i]) {
			continue // it is kept, as most are, which need not be looked up
		}
		rule := c.same(&before, node)
		for _, part := range c.partsOf(node, &after, room[:0]) {
			if !part.kept {
				c.standIn(&c.place.Now, part.other, func() { c.rules(part.selector, rule, part.other, rekeyed) })
			}
		}
	}
	for _, node := range after.nodes {
		rule := c.same(&after, node)
		for _, part := range c.partsOf(node, &before, room[:0]) {
			if part.kept {
				c.rules(part.selector, part.other, rule, rekeyed)
			} else {
				c.standIn(&c.place.Was, part.other, func() { c.rules(part.selector, part.other, rule, rekeyed) })
			}
		}
	}
	c.reorderings(&before, &after)
	c.overlaps(&after, &before, "it may lose calls to ")
	c.overlaps(&before, &after, "it may get calls that met ")
}

func haveSameValue(a, b *config.Node) bool {
	return a.Value != "" && a.Value == b.Value && a.Key == b.Key
}

// standIn names a rule that stands in for another, while the two are compared.
func (c *comparison) standIn(name *string, rule *Rule, compare func()) {
	outer := *name
	if rule != nil {
		*name = rule.Name
	}
	compare()
	*name = outer
}

// A part is some of the calls that a node matches, and the rule that they meet on the other side.
type part struct {
	selector *config.Node
	other    *Rule
	kept     bool // the other side selects them in the same way
}

// partsOf appends one part, unless the node's networks go different ways.
func (c *comparison) partsOf(node *config.Node, other *siblings, parts []part) []part {
	if node.Networks != nil {
		return append(parts, c.networkParts(node, other)...)
	}
	if rule := c.same(other, node); rule != nil {
		return append(parts, part{node, rule, true})
	}
	return append(parts, part{node, c.nextBest(other, node.Key, node.Value), false})
}

func (c *comparison) networkParts(node *config.Node, other *siblings) (parts []part) {
	places := map[part]int{}
	for _, prefix := range node.Networks {
		c.spend(1)
		p := part{other: c.same(other, &config.Node{Key: node.Key, Networks: []netip.Prefix{prefix}})}
		if p.kept = p.other != nil; !p.kept {
			p.other = c.nextBest(other, node.Key, prefix.String())
		}
		at, seen := places[p]
		if !seen {
			at, places[p] = len(parts), len(parts)
			parts = append(parts, part{&config.Node{Key: node.Key}, p.other, p.kept})
		}
		parts[at].selector.Networks = append(parts[at].selector.Networks, prefix)
	}
	return parts
}

// same returns the rule with a node's selector, or with its first network, or nil.
func (c *comparison) same(s *siblings, node *config.Node) *Rule {
	switch {
	case s.branch == nil:
		return nil
	case node.Networks != nil:
		return s.networks[network{node.Key, node.Networks[0]}]
	case node.Regex == nil:
		if c.joined = append(c.joined[:0], node.Key...); node.Value != "" {
			c.joined = append(append(c.joined, s.joiner), node.Value...)
		}
		return s.exact[string(c.joined)]
	case s.bySource == nil:
		for key, rules := range s.regexes {
			for _, rule := range rules {
				put(&s.bySource, Entry{key, rule.Regex.Source}, rule)
			}
		}
	}
	return s.bySource[Entry{node.Key, node.Regex.Source}]
}

// nextBest returns the rule that a value would meet, or nil. A pattern or network stands
// for the values in it, and an expression, whose value is empty, for any other value.
func (c *comparison) nextBest(s *siblings, key, value string) *Rule {
	switch {
	case s.branch == nil || c.detours > maxDetours:
		return nil
	case value == "":
		return s.exact[key]
	case s.crowd == 0:
		for _, alike := range s.patterns {
			s.crowd = max(s.crowd, len(alike))
		}
	}
	tries := s.crowd + len(s.regexes[key])
	c.detours += tries
	c.spend(tries / detourCost)
	c.joined = append(append(append(c.joined[:0], key...), s.joiner), value...)
	return s.find(Entry{key, value}, c.joined)
}
