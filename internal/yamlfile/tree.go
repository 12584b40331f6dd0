package yamlfile

import (
	"math"

	"go.yaml.in/yaml/v4"
)

// A Node is a scalar, list or map, kept by the Reader that made it. It is an eighth
// the size of the library's and holds no pointers, so the collector skips it.
type Node struct {
	line, column uint32 // 0 if the source has no text
	// first is an index into the tree: of a scalar's text, or of a collection's first child.
	first uint32
	// count is the number of children. Those of a map are its keys and values in turn.
	count  uint32
	kind   kind
	quoted bool
}

// A kind is what a Node holds. Nothing depends on the order, except that null is the zero
// value, so that the zero Node is a value that is absent.
type kind uint8

const (
	null    kind = iota
	scalar       // any but the next two
	integer      // a scalar that YAML takes for a whole number
	float        // a scalar that YAML takes for another number
	list
	mapping
)

func (k kind) isScalar() bool { return k == scalar || k.isNumber() }

func (k kind) isNumber() bool { return k == integer || k == float }

// A table is a list that grows a page at a time. A slice would be copied to grow, and
// would then need its memory twice over.
type table[T Node | string] struct {
	pages []*[pageSize]T
	size  uint32
}

const pageSize = 256

func (t *table[T]) at(i uint32) T { return t.pages[i/pageSize][i%pageSize] }

// add appends an item, and returns its index.
func (t *table[T]) add(item T) uint32 {
	i := t.size
	if i%pageSize == 0 {
		t.pages = append(t.pages, new([pageSize]T))
	}
	t.pages[i/pageSize][i%pageSize] = item
	t.size++
	return i
}

// A tree holds the nodes of all of a Reader's documents.
type tree struct {
	nodes table[Node]
	texts table[string]
	// recent holds the index of texts that were added lately, so that the keys and values
	// that most rules repeat are not kept again for each.
	recent map[string]uint32
}

const mostRecent = 1024

// keep returns the index of a text, which it adds unless it has done so lately.
func (t *tree) keep(text string) uint32 {
	if i, ok := t.recent[text]; ok {
		return i
	}
	if t.recent == nil {
		t.recent = map[string]uint32{}
	}
	if len(t.recent) == mostRecent {
		// The common texts are soon back, at the cost of one more copy each.
		clear(t.recent)
	}
	i := t.texts.add(text)
	t.recent[text] = i
	return i
}

// Text makes a string, which is never taken for a number or a boolean in free-form data.
func (t *tree) Text(text string) Node { return Node{kind: scalar, first: t.keep(text), quoted: true} }

// List makes a list.
func (t *tree) List(items []Node) Node { return t.collection(list, items) }

// Map makes a map of keys and values in turn.
func (t *tree) Map(pairs []Node) Node { return t.collection(mapping, pairs) }

func (t *tree) collection(kind kind, children []Node) Node {
	n := Node{kind: kind, first: t.nodes.size, count: uint32(len(children))}
	for _, child := range children {
		t.nodes.add(child)
	}
	return n
}

// Scalar copies a scalar of the library's.
func (t *tree) Scalar(from *yaml.Node) Node {
	n := Node{kind: scalar, first: t.keep(from.Value), quoted: from.Style != 0}
	switch tag := from.ShortTag(); {
	case tag == "!!null":
		n.kind = null
	case tag == "!!int" && !n.quoted:
		n.kind = integer
	case tag == "!!float" && !n.quoted:
		n.kind = float
	}
	return n
}

// number returns the value of a scalar that is a number. It is not ok for an infinity or
// NaN, which JSON has no way to write.
func (t *tree) number(n Node) (value float64, ok bool) {
	if !n.kind.isNumber() {
		return 0, false
	}
	// The library reads the text, since it knows all of YAML's ways to write a number.
	from := yaml.Node{Kind: yaml.ScalarNode, Tag: "!!float", Value: t.texts.at(n.first)}
	if n.kind == integer {
		from.Tag = "!!int"
	}
	err := from.Decode(&value)
	return value, err == nil && !math.IsNaN(value) && !math.IsInf(value, 0)
}
