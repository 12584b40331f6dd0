package config

import (
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// Each pattern is held against a bounded number of others, so that a load stays linear.
// Past these bounds a hidden rule can go unreported, but no warning is false.
const (
	mostEndLengths     = 128 // different lengths of the text at the ends of patterns
	mostPatternsAlike  = 16  // patterns with the same text at both ends
	mostEarlierWeights = 64
)

// matchAllRegexes are the usual ways to write an expression that matches every value.
var matchAllRegexes = []string{".*", "^.*$", "^.*", ".*$"}

// warnOfHiddenNodes reports the siblings that no entry can reach, because another that is
// tried before them takes all of their values.
//
// A value with * is tried before an expression, and an expression before networks or a bare
// key. Among values with *, and among expressions, the first in the file wins.
func warnOfHiddenNodes(nodes []*Node, items []yamlfile.Value) {
	// The lengths differ only after a fault, and a node's item could then not be found.
	if len(nodes) != len(items) || len(nodes) < 2 {
		return
	}
	s := siblingReview{nodes: nodes, items: items, patterns: patternSet{nodes: nodes}}

	// A pattern is held against only those before it, so it is checked as they are gathered.
	for i, n := range nodes {
		if strings.Contains(n.Value, "*") {
			s.reviewPattern(i)
		} else if n.Regex != nil && slices.Contains(matchAllRegexes, n.Regex.Source) {
			s.noteMatchAll(i)
		}
	}
	for i, n := range nodes {
		if n.Value == "" {
			s.reviewWithoutValue(i)
		}
	}
}

// A siblingReview knows which of some siblings can hide others. Nodes go by their index.
type siblingReview struct {
	nodes    []*Node
	items    []yamlfile.Value
	patterns patternSet
	// matchAll holds, for each key, the first expression that matches every value.
	matchAll map[string]int
}

const reorderAdvice = "; put the narrower first"

func (s *siblingReview) warn(hidden, by int, ending string) {
	s.items[hidden].Warnf("%.80s never matches: %.80s at %s takes all of its values%s",
		s.nodes[hidden].Selector(), s.nodes[by].Selector(), s.items[by].Where(), ending)
}

func (s *siblingReview) reviewPattern(i int) {
	n := s.nodes[i]
	if by, ok := s.patterns.covering(n.Key, n.Value); ok {
		// It need not be added: whatever it would hide, the wider pattern hides too.
		s.warn(i, by, reorderAdvice)
		return
	}
	if s.items[i].Spend(siblingCost) {
		s.patterns.add(i)
	}
}

func (s *siblingReview) noteMatchAll(i int) {
	if s.matchAll == nil {
		s.matchAll = map[string]int{}
	}
	key := s.nodes[i].Key
	if _, taken := s.matchAll[key]; !taken {
		s.matchAll[key] = i
	}
}

// reviewWithoutValue checks a node that has an expression, networks or only a key.
func (s *siblingReview) reviewWithoutValue(i int) {
	n := s.nodes[i]
	// All that is known of its values is how they start, and that only for an expression.
	var start string
	if n.Regex != nil && n.Regex.Regexp != nil {
		start, _ = n.Regex.LiteralPrefix()
	}
	if by, ok := s.patterns.covering(n.Key, start+"*"); ok {
		s.warn(i, by, ", and a value with * is tried first wherever it stands")
		return
	}

	by, ok := s.matchAll[n.Key]
	if !ok {
		return
	}
	if n.Regex == nil {
		s.warn(i, by, ", and an expression is tried first wherever it stands")
	} else if by < i {
		s.warn(i, by, reorderAdvice)
	}
}

// A patternSet holds nodes whose values have *, by the text before the first * and after
// the last. One pattern can cover another only if the other starts and ends with that text.
// So a search makes one look-up for each pair of lengths, however many patterns there are.
type patternSet struct {
	nodes   []*Node
	byEnds  map[patternEnds][]int // indexes into nodes
	lengths []endLengths          // of the ends in byEnds, once each
}

type patternEnds struct{ key, start, end string }

type endLengths struct{ start, end int }

// add leaves the node out if the set is at one of its bounds.
func (s *patternSet) add(i int) {
	n := s.nodes[i]
	ends := patternEnds{
		key:   n.Key,
		start: n.Value[:strings.IndexByte(n.Value, '*')],
		end:   n.Value[strings.LastIndexByte(n.Value, '*')+1:],
	}
	lengths := endLengths{start: len(ends.start), end: len(ends.end)}
	if !slices.Contains(s.lengths, lengths) {
		if len(s.lengths) == mostEndLengths {
			return
		}
		s.lengths = append(s.lengths, lengths)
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
	for _, lengths := range s.lengths {
		// The pattern must have room for both ends, and for its own * between them.
		if lengths.start+lengths.end >= len(pattern) {
			continue
		}
		ends := patternEnds{
			key:   key,
			start: pattern[:lengths.start],
			end:   pattern[len(pattern)-lengths.end:],
		}
		for _, i := range s.byEnds[ends] {
			if covers(s.nodes[i].Value, pattern) {
				return i, true
			}
		}
	}
	return 0, false
}

// covers reports whether the pattern wide matches all that narrow does. That is so just when
// it matches narrow's own text, in which a * can be taken only by another.
func covers(wide, narrow string) bool {
	start, wide, hasStar := strings.Cut(wide, "*")
	if !hasStar {
		return narrow == start
	}
	narrow, found := strings.CutPrefix(narrow, start)
	for found {
		part, rest, hasStar := strings.Cut(wide, "*")
		if !hasStar {
			return strings.HasSuffix(narrow, part)
		}
		// The earliest match of a part leaves the most for those after it.
		_, narrow, found = strings.Cut(narrow, part)
		wide = rest
	}
	return false
}

// warnOfHiddenWeights reports the weights whose calls an earlier one always takes. The
// noun is what the file calls them, since prices are matched in the same way.
func warnOfHiddenWeights(weights []Weight, items []yamlfile.Value, noun string) {
	for i, weight := range weights {
		candidates := weights[:min(i, mostEarlierWeights)]
		by := slices.IndexFunc(candidates, func(earlier Weight) bool { return takesAllCalls(earlier, weight) })
		// An empty item has a fault of its own.
		if by >= 0 && items[i].Present() {
			items[i].Warnf("this %s never applies: the one at %s takes all of its calls; put the narrower first",
				noun, items[by].Where())
		}
	}
}

// takesAllCalls reports whether each condition of one weight follows from a condition of another.
func takesAllCalls(wide, narrow Weight) bool {
	for _, needed := range wide.Match {
		implies := func(c Condition) bool { return c.Key == needed.Key && covers(needed.Pattern, c.Pattern) }
		if !slices.ContainsFunc(narrow.Match, implies) {
			return false
		}
	}
	return true
}
