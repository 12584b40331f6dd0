package config

import (
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// Each pattern is held against a bounded number of others, so that a load stays linear.
// Past these bounds a hidden rule can go unreported, but no warning is false.
const mostPatternShapes, mostPatternsAlike, mostEarlierWeights = 128, 16, 64

// warnOfHiddenNodes reports the siblings that no entry can reach.
func warnOfHiddenNodes(nodes []*Node, items []yamlfile.Value) {
	if len(nodes) != len(items) || len(nodes) < 2 { // they differ only after a fault
		return
	}
	hidden := func(i, by int, why string) {
		items[i].Warnf("%.80s never matches: %.80s at %s takes all of its values%s", nodes[i].Selector(), nodes[by].Selector(), items[by].Where(), why)
	}
	const reorder = "; put the narrower first"
	patterns := patternSet{nodes: nodes}
	var anyValue map[string]int // by key, the first expression that matches everything
	for i, n := range nodes {
		if strings.Contains(n.Value, "*") {
			if by, ok := patterns.covering(n.Key, n.Value); ok {
				hidden(i, by, reorder)
			} else if items[i].Spend(siblingCost) {
				patterns.add(i)
			}
		} else if n.Regex != nil && slices.Contains([]string{".*", "^.*$", "^.*", ".*$"}, n.Regex.Source) {
			if anyValue == nil {
				anyValue = map[string]int{}
			}
			if _, taken := anyValue[n.Key]; !taken {
				anyValue[n.Key] = i
			}
		}
	}
	for i, n := range nodes {
		if n.Value != "" {
			continue
		}
		var start string
		if n.Regex != nil && n.Regex.Regexp != nil {
			start, _ = n.Regex.LiteralPrefix()
		}
		switch by, ok := patterns.covering(n.Key, start+"*"); {
		case ok:
			hidden(i, by, ", and a value with * is tried first wherever it stands")
		case n.Regex == nil:
			if by, ok := anyValue[n.Key]; ok {
				hidden(i, by, ", and an expression is tried first wherever it stands")
			}
		default:
			if by, ok := anyValue[n.Key]; ok && by < i {
				hidden(i, by, reorder)
			}
		}
	}
}

// A patternSet holds nodes whose values have *, by the text at each end.
type patternSet struct {
	nodes  []*Node
	byEnds map[patternEnds][]int
	shapes [][2]int // the lengths of those ends
}

type patternEnds struct{ key, start, end string }

func (s *patternSet) add(i int) {
	n := s.nodes[i]
	ends := patternEnds{n.Key, n.Value[:strings.IndexByte(n.Value, '*')], n.Value[strings.LastIndexByte(n.Value, '*')+1:]}
	if shape := [2]int{len(ends.start), len(ends.end)}; !slices.Contains(s.shapes, shape) {
		if len(s.shapes) == mostPatternShapes {
			return
		}
		s.shapes = append(s.shapes, shape)
	}
	if s.byEnds == nil {
		s.byEnds = map[patternEnds][]int{}
	}
	if len(s.byEnds[ends]) < mostPatternsAlike {
		s.byEnds[ends] = append(s.byEnds[ends], i)
	}
}

// covering returns a node that matches every value of a pattern.
func (s *patternSet) covering(key, pattern string) (node int, ok bool) {
	for _, shape := range s.shapes {
		if shape[0]+shape[1] >= len(pattern) {
			continue
		}
		for _, i := range s.byEnds[patternEnds{key, pattern[:shape[0]], pattern[len(pattern)-shape[1]:]}] {
			if covers(s.nodes[i].Value, pattern) {
				return i, true
			}
		}
	}
	return 0, false
}

// covers reports whether wide matches all that narrow does. That is so just when it
// matches narrow's own text, in which a * can be taken only by another.
func covers(wide, narrow string) bool {
	start, wide, isPattern := strings.Cut(wide, "*")
	narrow, ok := strings.CutPrefix(narrow, start)
	if !isPattern {
		return ok && narrow == ""
	}
	for ok {
		var part string
		if part, wide, isPattern = strings.Cut(wide, "*"); !isPattern {
			return strings.HasSuffix(narrow, part)
		}
		_, narrow, ok = strings.Cut(narrow, part)
	}
	return false
}

// warnOfHiddenWeights reports the weights whose calls an earlier one always takes.
func warnOfHiddenWeights(weights []Weight, items []yamlfile.Value) {
	for i, weight := range weights {
		canFail := func(earlier Condition) bool {
			return !slices.ContainsFunc(weight.Match, func(c Condition) bool { return c.Key == earlier.Key && covers(earlier.Pattern, c.Pattern) })
		}
		takesAll := func(earlier Weight) bool { return !slices.ContainsFunc(earlier.Match, canFail) }
		if by := slices.IndexFunc(weights[:min(i, mostEarlierWeights)], takesAll); by >= 0 && items[i].Present() {
			items[i].Warnf("this weight never applies: the one at %s takes all of its calls; put the narrower first", items[by].Where())
		}
	}
}
