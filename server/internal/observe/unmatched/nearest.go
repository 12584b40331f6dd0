package unmatched

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// candidates bounds what a pattern is compared with for spelling. A caller chooses
// how many keys it has, so more of them buy fewer candidates.
func candidates[T any](all []T, keys []string) []T {
	const comparisons = 2000
	return all[:min(len(all), comparisons/max(len(keys), 1))]
}

// Nearest is the rule that a pattern was most likely meant for.
type Nearest struct {
	Domain      string       `json:"domain"`
	Rule        string       `json:"rule,omitempty"` // none if only the domain or an input is near
	Differences []Difference `json:"differences"`
}

// A Difference is one thing that keeps a pattern from a rule.
type Difference struct {
	Kind   string `json:"kind"` // domain, order, depth, spelling, key or value
	Detail string `json:"detail"`
}

// Nearest returns the rule that a pattern was most likely meant for, or nil if the rules
// have nothing like it. It is too slow for a call's path.
func (t *Tally) Nearest(p Pattern) *Nearest {
	o := t.rules.Load().nearestDomain(p)
	if o == nil {
		return nil
	}
	n := &Nearest{Domain: o.name}
	if o.name != p.Domain {
		n.add("domain", "the domain is %q, and the rules have %q", p.Domain, o.name)
	}
	// The keys may have been meant for a rule, or as inputs. A tie goes to the rule.
	asRule := o.nearestShape(p.Keys)
	asInputs := o.compareWithInputs(p.Keys)
	if asInputs != nil && asInputs.isNearerThan(asRule) {
		for _, key := range asInputs.misspelt {
			n.add("spelling", "the key %q is %q where a meter, a per or a plan reads it", key.sent, key.meant)
		}
	} else if asRule != nil {
		n.Rule = asRule.rule.examples[0]
		asRule.describe(n)
	}
	if n.Differences == nil {
		return nil
	}
	return n
}

func (n *Nearest) add(kind, format string, args ...any) {
	n.Differences = append(n.Differences, Difference{Kind: kind, Detail: fmt.Sprintf(format, args...)})
}

// nearestDomain goes by the name, and by whether a rule has the pattern's keys. It returns
// nil if no domain has either.
func (r *ruleSet) nearestDomain(p Pattern) (nearest *outline) {
	if o := r.domains[p.Domain]; o != nil {
		return o
	}
	entries := entriesOf(p.Keys)
	best := 0.0
	for _, o := range r.inOrder {
		score := likeness(p.Domain, o.name)
		s := o.follow(entries)
		if len(s.keys) == len(entries) && s.rules > 0 {
			// The right keys alone count for less than any likeness of the name.
			score += leastLikeness / 2
		}
		if score > best {
			nearest = o
			best = score
		}
	}
	return nearest
}

// nearestShape returns nil if no rule has any key that is like one of these.
func (o *outline) nearestShape(keys []string) (nearest *comparison) {
	entries := entriesOf(keys)
	// These two can be looked up, so they are tried even if candidates leaves them out.
	likely := []*shape{o.follow(entries), o.byKeySet[keySet(entries)]}
	for _, s := range append(likely, candidates(o.shapes, keys)...) {
		if s == nil || s.rules == 0 {
			continue
		}
		c := compare(keys, s)
		sharesAKey := len(c.extra) < len(keys)
		if sharesAKey && c.isNearerThan(nearest) {
			nearest = c
		}
	}
	return nearest
}

// compareWithInputs returns nil unless the keys are all inputs, but for their spelling.
func (o *outline) compareWithInputs(keys []string) *comparison {
	inputs := slices.Sorted(maps.Keys(o.inputs))
	c := compare(keys, &shape{keys: candidates(inputs, keys)})
	if len(c.extra) > 0 || len(c.misspelt) == 0 {
		return nil
	}
	// A descriptor may bring any of the inputs, in any order.
	c.missing = nil
	c.reordered = false
	return c
}

// leastLikeness is the score below which two words are taken to be different words.
const leastLikeness = 0.5

var separators = strings.NewReplacer("_", "", "-", "", " ", "")

// likeness is from leastLikeness to 1 for words that may be spellings of each other, and
// otherwise 0. Case and separators make no difference.
func likeness(a, b string) float64 {
	const shortestAbbreviation = 3
	a = separators.Replace(strings.ToLower(a))
	b = separators.Replace(strings.ToLower(b))
	shorter := min(len(a), len(b))
	longer := max(len(a), len(b), 1)
	score := 0.0
	if shorter >= shortestAbbreviation && (strings.HasPrefix(a, b) || strings.HasPrefix(b, a)) {
		score = leastLikeness
	}
	// The edit distance is costly, so it is skipped for a word under half as long as the other.
	if 2*shorter >= longer {
		score = max(score, 1-float64(levenshtein.ComputeDistance(a, b))/float64(longer))
	}
	if score < leastLikeness {
		return 0
	}
	return score
}

// A comparison pairs a pattern's keys with a rule's.
type comparison struct {
	rule       *shape
	misspelt   []misspelling
	extra      []string // the pattern's keys that have no partner
	missing    []string // the rule's keys that have none
	reordered  bool
	unlikeness float64 // of the misspelt keys, in all
}

// A misspelling is a pattern's key, and the rule's key that it is like.
type misspelling struct{ sent, meant string }

// unpaired stands for the position of a key that has no partner in the rule.
const unpaired = -1

func compare(keys []string, rule *shape) *comparison {
	c := &comparison{rule: rule}
	// positions says, for each of the pattern's keys, where its partner is in the rule.
	positions := slices.Repeat([]int{unpaired}, len(keys))
	// Equal keys are paired first, so that a key which is only alike cannot take their partners.
	c.pair(keys, positions, sameness)
	c.pair(keys, positions, likeness)

	for i, key := range keys {
		if positions[i] == unpaired {
			c.extra = append(c.extra, key)
		}
	}
	for j, key := range rule.keys {
		if !slices.Contains(positions, j) {
			c.missing = append(c.missing, key)
		}
	}
	paired := slices.DeleteFunc(positions, func(position int) bool { return position == unpaired })
	c.reordered = !slices.IsSorted(paired)
	return c
}

// pair gives each unpaired key the free key of the rule that scores best, if any scores at all.
func (c *comparison) pair(keys []string, positions []int, score func(a, b string) float64) {
	for i, key := range keys {
		if positions[i] != unpaired {
			continue
		}
		position := unpaired
		best := 0.0
		for j, other := range c.rule.keys {
			if s := score(key, other); s > best && !slices.Contains(positions, j) {
				position = j
				best = s
			}
		}
		positions[i] = position
		if position != unpaired && key != c.rule.keys[position] {
			c.misspelt = append(c.misspelt, misspelling{sent: key, meant: c.rule.keys[position]})
			c.unlikeness = c.unlikeness + 1 - best
		}
	}
}

// isNearerThan is true of any comparison if other is nil.
func (c *comparison) isNearerThan(other *comparison) bool {
	return other == nil || c.distance() < other.distance()
}

// distance counts the slips that would turn the rule's keys into the pattern's. An entry
// too many or too few counts double, as a larger slip than an order or a spelling.
func (c *comparison) distance() float64 {
	slips := len(c.misspelt) + 2*(len(c.extra)+len(c.missing))
	if c.reordered {
		slips++
	}
	return float64(slips) + c.unlikeness
}

func sameness(a, b string) float64 {
	if a == b {
		return 1
	}
	return 0
}

func (c *comparison) describe(n *Nearest) {
	for _, key := range c.misspelt {
		n.add("spelling", "the key %q is %q in the rule", key.sent, key.meant)
	}
	if c.reordered {
		n.add("order", "the rule needs its entries in the order %s", strings.Join(c.rule.keys, ", "))
	}
	switch {
	case len(c.extra) > 0 && len(c.missing) > 0:
		n.add("key", "it has %s where the rule has %s", quoted(c.extra), quoted(c.missing))
	case len(c.extra) > 0:
		n.add("depth", "it has %s as well, and matches only a rule of its own depth", quoted(c.extra))
	case len(c.missing) > 0:
		n.add("depth", "it lacks %s, and matches only a rule of its own depth", quoted(c.missing))
	case n.Differences == nil:
		rules := strings.Join(c.rule.examples, "; ")
		if more := c.rule.rules - len(c.rule.examples); more > 0 {
			rules += fmt.Sprintf("; and %d more", more)
		}
		n.add("value", "the keys are right, but its values fit none of: %s", rules)
	}
}

func quoted(keys []string) string {
	words := make([]string, len(keys))
	for i, key := range keys {
		words[i] = fmt.Sprintf("%q", key)
	}
	return strings.Join(words, " and ")
}
