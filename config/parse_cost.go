package config

import (
	"reflect"
	"regexp/syntax"
	"strings"
)

// This file is about the memory that rules take: estimating it for RuleOptions.Budget,
// which has to be asked beforehand, and saving some. Its costs are bytes, and have nothing
// to do with the cost of a hit. The figures are rough, and on the high side.
const (
	siblingCost     = 128 // while a list is checked for repeats
	formulaCost     = 64 << 10
	instructionCost = 256 // of a regular expression, while it is compiled

	// These are for package descriptors' index, which is built once rules are accepted.
	indexedNodeCost     = 176
	indexedBranchCost   = 400 // for each list of siblings
	indexedLimitCost    = 400
	indexedNetworkCost  = 160
	indexedWildcardCost = 160
)

// indexCost returns what the index will take for the rules that the parser has read.
func (p *parser) indexCost(rules *Rules) int {
	cost := p.indexedLimits * indexedLimitCost
	for _, domain := range rules.Domains {
		cost += indexedBranchCost + indexedNodesCost(domain.Nodes, 0)
	}
	return cost
}

// indexedNodesCost returns what the index takes for some siblings and all below them, but
// for their limits. The index names each node by all the selectors down to it, so a node
// pays for the length of its parent's name too.
func indexedNodesCost(nodes []*Node, parentNameLength int) int {
	if len(nodes) == 0 {
		return 0
	}
	cost := indexedBranchCost
	for _, n := range nodes {
		ownLength := selectorLength(n)
		wildcards := strings.Count(n.Key, "*") + strings.Count(n.Value, "*")
		cost += indexedNodeCost + parentNameLength + 2*ownLength
		cost += len(n.Networks) * indexedNetworkCost
		cost += wildcards * indexedWildcardCost
		cost += indexedNodesCost(n.Children, parentNameLength+ownLength)
	}
	return cost
}

// selectorLength returns the most that a node adds to a name, without building the text.
func selectorLength(n *Node) int {
	const longestNetwork = len("ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff/128|")
	length := len(n.Key) + len(n.Value) + len(n.Networks)*longestNetwork + len(",=")
	if n.Regex != nil {
		length += len(n.Regex.Source)
	}
	return length
}

// regexCost returns what it takes to compile an expression.
func regexCost(re *syntax.Regexp) int {
	const fixedInstructions = 16
	return (countInstructions(re) + fixedInstructions) * instructionCost
}

// countInstructions returns about how many a regular expression compiles to.
func countInstructions(re *syntax.Regexp) int {
	count := 1
	if re.Op == syntax.OpLiteral {
		count = len(re.Rune)
	}
	for _, sub := range re.Sub {
		count += countInstructions(sub)
	}
	// A repeat such as x{1000} is compiled as that many copies, so short text can be costly.
	return count * max(re.Min, re.Max, 1)
}

// A limitSummary is the fields by which most limits differ. It finds an earlier limit that
// may be equal, since a Limit itself cannot be the key of a map.
type limitSummary struct {
	name   string
	amount Amount
	unit   Unit
}

// shareLimits returns an earlier node's list instead of an equal one, since a large rule
// set has few different limits. Lists of several are left alone: their limits are told
// apart by address.
func (s *scope) shareLimits(limits []*Limit) []*Limit {
	const mostRemembered = 1024
	if len(limits) != 1 {
		s.indexedLimits += len(limits)
		return limits
	}

	limit := limits[0]
	summary := limitSummary{name: limit.Name, amount: limit.Amount, unit: limit.Unit}
	earlier := s.recentLimits[summary]
	// The meters must be the very same, since two domains can each define an equal one.
	if earlier != nil && earlier[0].Meter == limit.Meter && reflect.DeepEqual(earlier[0], limit) {
		return earlier
	}
	if len(s.recentLimits) == mostRemembered {
		clear(s.recentLimits)
	}
	s.recentLimits[summary] = limits
	s.indexedLimits++
	return limits
}
