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

// Nearest returns nil if the rules have nothing like the pattern. It is too slow
// for a call's path.
func (t *Tally) Nearest(p Pattern) *Nearest {
	o := t.rules.Load().nearestDomain(p)
	if o == nil {
		return nil
	}
	n := &Nearest{Domain: o.name}
	if o.name != p.Domain {
		n.add("domain", "the domain is %q, and the rules have %q", p.Domain, o.name)
	}
	c := o.nearestShape(p.Keys)
	if asInputs := o.compareWithInputs(p.Keys); asInputs != nil && (c == nil || asInputs.distance() < c.distance()) {
		for _, keys := range asInputs.misspelt {
			n.add("spelling", "the key %q is %q where a meter, a per or a plan reads it", keys[0], keys[1])
		}
	} else if c != nil {
		n.Rule = c.rule.examples[0]
		c.describe(n)
	}
	if n.Differences == nil {
		return nil
	}
	return n
}

func (n *Nearest) add(kind, format string, args ...any) {
	n.Differences = append(n.Differences, Difference{kind, fmt.Sprintf(format, args...)})
}

// nearestDomain goes by the name, and by whether a rule has the pattern's keys.
func (r *ruleSet) nearestDomain(p Pattern) (nearest *outline) {
	if o := r.domains[p.Domain]; o != nil {
		return o
	}
	entries, best := entriesOf(p.Keys), 0.0
	for _, o := range r.inOrder {
		score := likeness(p.Domain, o.name)
		if s := o.follow(entries); len(s.keys) == len(entries) && s.rules > 0 {
			score += leastLikeness / 2
		}
		if score > best {
			nearest, best = o, score
		}
	}
	return nearest
}

func (o *outline) nearestShape(keys []string) (nearest *comparison) {
	entries := entriesOf(keys)
	likely := []*shape{o.follow(entries), o.byKeySet[keySet(entries)]}
	for _, s := range append(likely, candidates(o.shapes, keys)...) {
		if s == nil || s.rules == 0 {
			continue
		}
		if c := compare(keys, s); len(c.extra) < len(keys) && (nearest == nil || c.distance() < nearest.distance()) {
			nearest = c
		}
	}
	return nearest
}

// compareWithInputs returns nil unless the keys are all inputs, but for their spelling.
func (o *outline) compareWithInputs(keys []string) *comparison {
	c := compare(keys, &shape{keys: candidates(slices.Sorted(maps.Keys(o.inputs)), keys)})
	if len(c.extra) > 0 || len(c.misspelt) == 0 {
		return nil
	}
	c.missing, c.reordered = nil, false // a descriptor may bring any of them, in any order
	return c
}

const leastLikeness = 0.5

var separators = strings.NewReplacer("_", "", "-", "", " ", "")

// likeness is up to 1 for words that may be spellings of each other, and otherwise 0.
func likeness(a, b string) float64 {
	a, b = separators.Replace(strings.ToLower(a)), separators.Replace(strings.ToLower(b))
	shorter, longer := min(len(a), len(b)), max(len(a), len(b), 1)
	score := 0.0
	if shorter >= 3 && (strings.HasPrefix(a, b) || strings.HasPrefix(b, a)) {
		score = leastLikeness
	}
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
	rule           *shape
	misspelt       [][2]string // the pattern's key, and the rule's
	extra, missing []string
	reordered      bool
	unlikeness     float64 // of the misspelt keys, in all
}

func compare(keys []string, rule *shape) *comparison {
	c := &comparison{rule: rule}
	places := slices.Repeat([]int{-1}, len(keys)) // of each key, in the rule
	pair := func(score func(a, b string) float64) {
		for i, key := range keys {
			if places[i] >= 0 {
				continue
			}
			place, best := -1, 0.0
			for j, other := range rule.keys {
				if s := score(key, other); s > best && !slices.Contains(places, j) {
					place, best = j, s
				}
			}
			if places[i] = place; place >= 0 && key != rule.keys[place] {
				c.misspelt, c.unlikeness = append(c.misspelt, [2]string{key, rule.keys[place]}), c.unlikeness+1-best
			}
		}
	}
	pair(sameness)
	pair(likeness)

	for i, key := range keys {
		if places[i] < 0 {
			c.extra = append(c.extra, key)
		}
	}
	for j, key := range rule.keys {
		if !slices.Contains(places, j) {
			c.missing = append(c.missing, key)
		}
	}
	c.reordered = !slices.IsSorted(slices.DeleteFunc(places, func(place int) bool { return place < 0 }))
	return c
}

// distance takes an entry too many or too few for a larger slip than an order or a spelling.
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
	for _, keys := range c.misspelt {
		n.add("spelling", "the key %q is %q in the rule", keys[0], keys[1])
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
