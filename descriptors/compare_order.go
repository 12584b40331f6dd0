package descriptors

import (
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/rulediff"
)

// The first pattern or expression to match wins, so a rule can gain or lose calls through a
// change to its siblings alone. This file reports those changes.

// A turn is when branch.find tries a kind of rule, counted from its first attempt.
type turn int

const (
	valuesTurn   turn = 1
	patternsTurn turn = 2
	regexesTurn  turn = 3
	networksTurn turn = 4
	bareKeyTurn  turn = 5
)

func turnOf(n *config.Node) turn {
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

// isTriedInFileOrder reports whether a node is a pattern or an expression.
func isTriedInFileOrder(n *config.Node) bool {
	t := turnOf(n)
	return t == patternsTurn || t == regexesTurn
}

// below returns the location of a child of the rules being compared.
func (c *comparison) below(node *config.Node) rulediff.Place {
	at := c.here()
	at.Rule = strings.TrimPrefix(at.Rule+","+node.Selector(), ",")
	return at
}

// noteReorderings reports the patterns and expressions whose order has changed.
func (c *comparison) noteReorderings(before, after *siblings) {
	// Order matters only among the patterns of one key, and among its expressions.
	type list struct {
		key     string
		isRegex bool
	}
	var latest map[list]*Rule // the earlier side's rule for the node last seen in each list
	for _, node := range after.nodes {
		if !isTriedInFileOrder(node) {
			continue
		}
		c.spend(1)
		old := c.same(before, node)
		if old == nil {
			continue
		}
		itsList := list{key: node.Key, isRegex: node.Regex != nil}
		ahead := latest[itsList]
		if ahead != nil && before.position(ahead.Node) > before.position(old.Node) {
			c.Note(c.below(node), "it is now tried after "+ahead.Selector())
		}
		put(&latest, itsList, old)
	}
}

// position returns where one of the siblings is in the file.
func (s *siblings) position(n *config.Node) int {
	if s.positions == nil {
		s.positions = make(map[*config.Node]int, len(s.nodes))
		for i, node := range s.nodes {
			s.positions[node] = i
		}
	}
	return s.positions[n]
}

// triesFirst reports whether a is tried before b.
func (s *siblings) triesFirst(a, b *config.Node) bool {
	if turnOf(a) != turnOf(b) {
		return turnOf(a) < turnOf(b)
	}
	return s.position(a) < s.position(b)
}

// noteOverlaps reports the rules that share only some values with a pattern or expression
// which one side lacks. The rule that takes all of them is compared in full elsewhere.
func (c *comparison) noteOverlaps(with, without *siblings, note string) {
	if without.branch == nil {
		return // no rule is on both sides
	}
	for _, node := range with.nodes {
		if !isTriedInFileOrder(node) || c.same(without, node) != nil {
			continue
		}
		// Each such node is held against every sibling, which is quadratic if most are new.
		c.overlapChecks += len(with.nodes)
		if c.overlapChecks > maxExtraWork {
			return
		}
		c.spend(len(with.nodes) / triesPerStep)

		substitute := c.substituteFor(without, node.Key, node.Value)
		for _, other := range with.nodes {
			if !with.mayTakeCalls(node, other) {
				continue
			}
			// Without the node, its calls go no further than its substitute.
			kept := c.same(without, other)
			if kept != nil && (substitute == nil || without.triesFirst(kept.Node, substitute.Node)) {
				c.Note(c.below(other), note+node.Selector())
			}
		}
	}
}

// mayTakeCalls reports whether a pattern or expression may match some of another rule's values
// before that is tried. A rule for the key alone does not count, since it matches all of them.
func (s *siblings) mayTakeCalls(node, other *config.Node) bool {
	if other.Key != node.Key || turnOf(other) == bareKeyTurn {
		return false
	}
	return s.triesFirst(node, other) && mayShareValues(node, other)
}

// mayShareValues goes by the text at each end, which is exact for two patterns.
func mayShareValues(a, b *config.Node) bool {
	start, end := endsOf(a)
	if b.Networks != nil {
		const inAddresses = "0123456789abcdefABCDEF.:/"
		return strings.Trim(start+end, inAddresses) == ""
	}
	otherStart, otherEnd := endsOf(b)
	startsAgree := strings.HasPrefix(start, otherStart) || strings.HasPrefix(otherStart, start)
	endsAgree := strings.HasSuffix(end, otherEnd) || strings.HasSuffix(otherEnd, end)
	return startsAgree && endsAgree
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
