package descriptors

import (
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
)

// The order in which a branch tries its kinds of rule.
const (
	valuesTurn = iota
	patternsTurn
	regexesTurn
	networksTurn
	bareKeyTurn
)

func turnOf(n *config.Node) int {
	switch {
	case n.Regex != nil:
		return regexesTurn
	case n.Networks != nil:
		return networksTurn
	case n.Value == "":
		return bareKeyTurn
	case strings.Contains(n.Value, "*"):
		return patternsTurn
	}
	return valuesTurn
}

func (c *comparison) below(node *config.Node) rulediff.Place {
	at := c.here()
	at.Rule = strings.TrimPrefix(at.Rule+","+node.Selector(), ",")
	return at
}

// reorderings reports the patterns and expressions whose order has changed, since the first to match wins.
func (c *comparison) reorderings(before, after *siblings) {
	type list struct {
		key     string
		isRegex bool
	}
	var latest map[list]*Rule
	for _, node := range after.nodes {
		if turn := turnOf(node); turn != patternsTurn && turn != regexesTurn {
			continue
		}
		c.spend(1)
		old, l := c.same(before, node), list{node.Key, node.Regex != nil}
		if old == nil {
			continue
		}
		if ahead := latest[l]; ahead != nil && before.place(ahead.Node) > before.place(old.Node) {
			c.Note(c.below(node), "it is now tried after "+ahead.Selector())
		}
		put(&latest, l, old)
	}
}

func (s *siblings) place(n *config.Node) int {
	if s.order == nil {
		s.order = make(map[*config.Node]int, len(s.nodes))
		for i, node := range s.nodes {
			s.order[node] = i
		}
	}
	return s.order[n]
}

func (s *siblings) triesFirst(a, b *config.Node) bool {
	return turnOf(a) < turnOf(b) || turnOf(a) == turnOf(b) && s.place(a) < s.place(b)
}

// overlaps reports the rules that share only some values with a pattern or expression
// which one side lacks. The rule that takes all of them is compared in full elsewhere.
func (c *comparison) overlaps(with, without *siblings, note string) {
	for _, node := range with.nodes {
		if turn := turnOf(node); without.branch == nil || turn != patternsTurn && turn != regexesTurn || c.same(without, node) != nil {
			continue
		}
		if c.overlapChecks += len(with.nodes); c.overlapChecks > maxDetours {
			return
		}
		c.spend(len(with.nodes) / detourCost)
		standIn := c.nextBest(without, node.Key, node.Value)
		for _, other := range with.nodes {
			if other.Key != node.Key || turnOf(other) == bareKeyTurn || !with.triesFirst(node, other) || !mayShareValues(node, other) {
				continue
			}
			if kept := c.same(without, other); kept != nil && (standIn == nil || without.triesFirst(kept.Node, standIn.Node)) {
				c.Note(c.below(other), note+node.Selector())
			}
		}
	}
}

// mayShareValues goes by the text at each end, which is exact for two patterns.
func mayShareValues(a, b *config.Node) bool {
	start, end := endsOf(a)
	if b.Networks != nil {
		const inAddresses = "0123456789abcdefABCDEF.:/"
		return strings.Trim(start+end, inAddresses) == ""
	}
	otherStart, otherEnd := endsOf(b)
	return (strings.HasPrefix(start, otherStart) || strings.HasPrefix(otherStart, start)) &&
		(strings.HasSuffix(end, otherEnd) || strings.HasSuffix(otherEnd, end))
}

// endsOf returns what every value of a pattern or expression starts and ends with.
func endsOf(n *config.Node) (start, end string) {
	if n.Regex != nil {
		start, _ = n.Regex.LiteralPrefix()
		return start, ""
	}
	parts := compilePattern(n.Value)
	return parts[0], parts[len(parts)-1]
}
