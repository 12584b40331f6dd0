package unmatched

import (
	"hash/maphash"
	"regexp"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/descriptors"
)

// examplesKept is how many of a key list's rules are remembered by name.
const examplesKept = 4

var seed = maphash.MakeSeed()

// An outline is a domain's rules without their values.
type outline struct {
	name string
	root shape
	// shapes are those that have rules, in the order of the file.
	shapes []*shape
	// byKeySet has those of several keys, under the sum of the keys' hashes, which
	// is the same in any order.
	byKeySet map[uint64]*shape
	// inputs are the keys that a meter, a per or a plan reads. The value is whether
	// a rule has the key as well.
	inputs map[string]bool
}

// A shape is a list of keys, and stands for every rule that has them in that order.
// Shapes form a tree, whose root has no keys.
type shape struct {
	keys     []string
	next     map[string]*shape // the shapes with one more key, by that key
	rules    int               // how many rules have exactly these keys
	examples []string          // the names of the first few
}

// IsRule is false for a node that only leads to others. One with neither a limit
// nor children is an exemption, which is a rule.
func IsRule(node *config.Node) bool {
	return len(node.Limits) > 0 || node.Plan != nil || node.Metadata != nil || len(node.Children) == 0
}

func newOutline(domain *config.Domain) *outline {
	o := &outline{name: domain.Name, byKeySet: map[uint64]*shape{}, inputs: map[string]bool{}}
	for limit := range domain.Limits() {
		o.addInputs(limit.Per...)
	}
	for _, meter := range domain.Meters {
		o.addInputsOf(meter)
	}
	o.addNodes(&o.root, domain.Nodes, nil)
	for _, s := range o.shapes {
		for _, key := range s.keys {
			if _, ok := o.inputs[key]; ok {
				o.inputs[key] = true
			}
		}
	}
	return o
}

func (o *outline) addInputs(keys ...string) {
	for _, key := range keys {
		o.inputs[key] = false
	}
}

// formulaInput finds what a formula may look up: a field of entries, or any string.
var formulaInput = regexp.MustCompile(`\bentries\s*\.\??\s*(\w+)|"([^"]*)"|'([^']*)'`)

func (o *outline) addInputsOf(meter *config.Meter) {
	o.addInputs(meter.LearnBy...)
	for _, weight := range meter.Weights {
		for _, condition := range weight.Match {
			o.addInputs(condition.Key)
		}
		if weight.Formula != nil {
			for _, groups := range formulaInput.FindAllStringSubmatch(weight.Formula.Source, -1) {
				// Only one of the groups has matched, and the others are empty.
				o.addInputs(strings.Join(groups[1:], ""))
			}
		}
	}
}

// addNodes adds sibling nodes and all that is under them. above is the nodes that lead to them.
func (o *outline) addNodes(parent *shape, nodes, above []*config.Node) {
	if parent.next == nil && len(nodes) > 0 {
		parent.next = map[string]*shape{}
	}
	// The path's last element is each of the nodes in turn.
	path := append(slices.Clip(above), nil)
	for _, node := range nodes {
		s := parent.next[node.Key]
		if s == nil {
			s = &shape{keys: append(slices.Clip(parent.keys), node.Key)}
			parent.next[node.Key] = s
		}
		path[len(above)] = node
		if IsRule(node) {
			o.addRule(s, path)
		}
		if node.Plan != nil {
			o.addInputs(node.Plan.By)
		}
		if node.Plan != nil && node.Plan.From != "" {
			o.addInputs(node.Plan.From)
		}
		if len(node.Children) > 0 {
			o.addNodes(s, node.Children, path)
		}
	}
}

func (o *outline) addRule(s *shape, path []*config.Node) {
	s.rules++
	if s.rules <= examplesKept {
		selectors := make([]string, len(path))
		for i, node := range path {
			selectors[i] = node.Selector()
		}
		s.examples = append(s.examples, strings.Join(selectors, ","))
	}
	// A shape is listed once, at its first rule.
	if s.rules > 1 {
		return
	}
	o.shapes = append(o.shapes, s)
	if len(s.keys) > 1 {
		o.byKeySet[keySet(entriesOf(s.keys))] = s
	}
}

func entriesOf(keys []string) []descriptors.Entry {
	entries := make([]descriptors.Entry, len(keys))
	for i, key := range keys {
		entries[i].Key = key
	}
	return entries
}

// keySet returns a hash of the entries' keys that is the same in any order.
func keySet(entries []descriptors.Entry) (sum uint64) {
	for _, entry := range entries {
		sum += maphash.String(seed, entry.Key)
	}
	return sum
}

// follow returns the longest shape that the entries' keys start with.
func (o *outline) follow(entries []descriptors.Entry) *shape {
	s := &o.root
	for _, entry := range entries {
		next := s.next[entry.Key]
		if next == nil {
			break
		}
		s = next
	}
	return s
}
