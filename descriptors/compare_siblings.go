package descriptors

import (
	"net/netip"

	"github.com/tollgate-rls/tollgate/config"
)

// siblings are the rules of one branch, in file order. There may be none, and then branch is nil.
type siblings struct {
	*branch
	nodes  []*config.Node
	joiner byte

	// These are worked out when they are first needed.
	bySource  map[Entry]*Rule      // the expressions, by key and text
	positions map[*config.Node]int // in nodes
	mostAlike int                  // the most patterns that begin with one text
}

func (s *side) siblings(b *branch, nodes []*config.Node) siblings {
	return siblings{branch: b, nodes: nodes, joiner: s.domain.index.joiner}
}

func (s *side) childrenOf(r *Rule) siblings {
	if r == nil {
		return siblings{}
	}
	return s.siblings(r.children, r.Children)
}

// compareSiblings pairs the rules of one level, and compares each pair and all below it.
func (c *comparison) compareSiblings(before, after siblings, rekeyed bool) {
	c.compareRemoved(&before, &after, rekeyed)
	c.compareKeptAndAdded(&before, &after, rekeyed)
	c.noteReorderings(&before, &after)
	c.noteOverlaps(&after, &before, "it may lose calls to ")
	c.noteOverlaps(&before, &after, "it may get calls that met ")
}

// compareRemoved compares each rule that has gone with the one that its calls meet now.
func (c *comparison) compareRemoved(before, after *siblings, rekeyed bool) {
	var room [1]part // which is enough for most nodes, and saves them an allocation
	for i, node := range before.nodes {
		c.spend(1)
		if i < len(after.nodes) && haveSameValue(node, after.nodes[i]) {
			continue // it is kept, as most are, which need not be looked up
		}
		rule := c.same(before, node)
		for _, part := range c.partsOf(node, after, room[:0]) {
			if part.kept {
				continue
			}
			withSubstitute(&c.location.Now, part.other, func() { c.compareRules(part.selector, rule, part.other, rekeyed) })
		}
	}
}

// compareKeptAndAdded compares each rule that there is now with the one that its calls met before.
func (c *comparison) compareKeptAndAdded(before, after *siblings, rekeyed bool) {
	var room [1]part
	for _, node := range after.nodes {
		rule := c.same(after, node)
		for _, part := range c.partsOf(node, before, room[:0]) {
			if part.kept {
				c.compareRules(part.selector, part.other, rule, rekeyed)
				continue
			}
			withSubstitute(&c.location.Was, part.other, func() { c.compareRules(part.selector, part.other, rule, rekeyed) })
		}
	}
}

func haveSameValue(a, b *config.Node) bool {
	return a.Value != "" && a.Value == b.Value && a.Key == b.Key
}

// withSubstitute sets name to that of a substitute, if there is one, while compare runs.
func withSubstitute(name *string, substitute *Rule, compare func()) {
	outer := *name
	if substitute != nil {
		*name = substitute.Name
	}
	compare()
	*name = outer
}

// A part is some of the calls that a node matches, and the rule that they meet on the other side.
type part struct {
	selector *config.Node
	other    *Rule // nil if they meet none
	kept     bool  // the other side selects them in the same way
}

// partsOf appends one part, unless the node's networks go different ways.
func (c *comparison) partsOf(node *config.Node, other *siblings, parts []part) []part {
	if node.Networks != nil {
		return append(parts, c.networkParts(node, other)...)
	}
	if rule := c.same(other, node); rule != nil {
		return append(parts, part{selector: node, other: rule, kept: true})
	}
	return append(parts, part{selector: node, other: c.substituteFor(other, node.Key, node.Value)})
}

// networkParts groups a node's networks by the rule that each meets on the other side.
func (c *comparison) networkParts(node *config.Node, other *siblings) (parts []part) {
	type outcome struct {
		rule *Rule
		kept bool
	}
	indexes := map[outcome]int{}
	for _, prefix := range node.Networks {
		c.spend(1)
		rule := c.same(other, &config.Node{Key: node.Key, Networks: []netip.Prefix{prefix}})
		met := outcome{rule: rule, kept: rule != nil}
		if !met.kept {
			met.rule = c.substituteFor(other, node.Key, prefix.String())
		}

		i, seen := indexes[met]
		if !seen {
			i = len(parts)
			indexes[met] = i
			parts = append(parts, part{selector: &config.Node{Key: node.Key}, other: met.rule, kept: met.kept})
		}
		parts[i].selector.Networks = append(parts[i].selector.Networks, prefix)
	}
	return parts
}

// same returns the rule with a node's selector, or with its first network, or nil.
func (c *comparison) same(s *siblings, node *config.Node) *Rule {
	switch {
	case s.branch == nil:
		return nil
	case node.Networks != nil:
		return s.networks[network{key: node.Key, prefix: node.Networks[0]}]
	case node.Regex != nil:
		return s.withExpression(node.Key, node.Regex.Source)
	case node.Value == "":
		return s.exact[node.Key]
	}
	c.joined = appendJoined(c.joined[:0], Entry{Key: node.Key, Value: node.Value}, s.joiner)
	return s.exact[string(c.joined)]
}

// withExpression returns the rule whose expression has this very text, or nil.
func (s *siblings) withExpression(key, source string) *Rule {
	if s.bySource == nil {
		for ruleKey, rules := range s.regexes {
			for _, rule := range rules {
				put(&s.bySource, Entry{Key: ruleKey, Value: rule.Regex.Source}, rule)
			}
		}
	}
	return s.bySource[Entry{Key: key, Value: source}]
}

// substituteFor returns the rule that a value would meet, or nil. A pattern or network stands
// for the values in it, and an expression, whose value is empty, for any other value.
func (c *comparison) substituteFor(s *siblings, key, value string) *Rule {
	if s.branch == nil || c.substituteWork > maxExtraWork {
		return nil
	}
	if value == "" {
		return s.exact[key]
	}

	// The search is counted as if it had to try the longest list of patterns.
	if s.mostAlike == 0 {
		for _, alike := range s.patterns {
			s.mostAlike = max(s.mostAlike, len(alike))
		}
	}
	tries := s.mostAlike + len(s.regexes[key])
	c.substituteWork += tries
	c.spend(tries / triesPerStep)

	entry := Entry{Key: key, Value: value}
	c.joined = appendJoined(c.joined[:0], entry, s.joiner)
	return s.find(entry, c.joined)
}
