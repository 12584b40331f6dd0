package config

import (
	"reflect"
	"regexp/syntax"
	"strings"
)

// What rules take in bytes, where it must be known beforehand. The figures are rough,
// and on the high side.
const (
	siblingCost     = 128 // while a list is checked for repeats
	formulaCost     = 64 << 10
	instructionCost = 256 // of a regular expression, while it is compiled

	// These are for package descriptors' index, which is built once rules are accepted.
	indexedNodeCost, indexedBranchCost, indexedLimitCost = 176, 400, 400
	indexedNetworkCost, indexedWildcardCost              = 160, 160
)

// indexedCost returns what the index takes for some siblings, but for their limits.
// Each is named by all the selectors down to it.
func indexedCost(nodes []*Node, parentName int) (cost int) {
	if len(nodes) > 0 {
		cost = indexedBranchCost
	}
	for _, n := range nodes {
		const longestNetwork = 44
		own := len(n.Key) + len(n.Value) + len(n.Networks)*longestNetwork + len(",=")
		if n.Regex != nil {
			own += len(n.Regex.Source)
		}
		cost += indexedNodeCost + parentName + 2*own + len(n.Networks)*indexedNetworkCost +
			(strings.Count(n.Key, "*")+strings.Count(n.Value, "*"))*indexedWildcardCost + indexedCost(n.Children, parentName+own)
	}
	return cost
}

// instructions returns about how many a regular expression compiles to.
func instructions(re *syntax.Regexp) int {
	count := 1
	if re.Op == syntax.OpLiteral {
		count = len(re.Rune)
	}
	for _, sub := range re.Sub {
		count += instructions(sub)
	}
	return count * max(re.Min, re.Max, 1)
}

// A likeness is what most limits differ by.
type likeness struct {
	name   string
	amount Amount
	unit   Unit
}

// share returns an earlier node's list in place of an equal one, since a large rule set
// has few different limits. Longer lists are left alone: their limits are told apart
// by address.
func (s *scope) share(limits []*Limit) []*Limit {
	const mostRemembered = 1024
	if len(limits) == 1 {
		key := likeness{limits[0].Name, limits[0].Amount, limits[0].Unit}
		if earlier := s.shared[key]; earlier != nil && earlier[0].Meter == limits[0].Meter && reflect.DeepEqual(earlier[0], limits[0]) {
			return earlier
		}
		if len(s.shared) == mostRemembered {
			clear(s.shared)
		}
		s.shared[key] = limits
	}
	s.indexedLimits += len(limits)
	return limits
}
