package yamlfile

import (
	"math"

	"go.yaml.in/yaml/v4"
)

// A Node is a scalar, list or map, kept by the Reader that made it. It is an eighth
// the size of the library's and holds no pointers, so the collector skips it.
type Node struct {
	line, column uint32 // 0 if the source has no text
	// A scalar's text is at first; the children of the others start there.
	first, count uint32
	kind         kind
	quoted       bool
}

type kind uint8

const (
	null kind = iota // or absent
	scalar
	integer // these two are scalars that YAML takes for numbers
	float
	list
	mapping
)

// A table is a list that grows without being copied.
type table[T Node | string] struct {
	pages []*[pageSize]T
	size  uint32
}

const pageSize = 256

func (t *table[T]) at(i uint32) T { return t.pages[i/pageSize][i%pageSize] }

func (t *table[T]) add(item T) uint32 {
	if t.size%pageSize == 0 {
		t.pages = append(t.pages, new([pageSize]T))
	}
	t.pages[t.size/pageSize][t.size%pageSize] = item
	t.size++
	return t.size - 1
}

// A tree holds the nodes of all of a Reader's documents.
type tree struct {
	nodes table[Node]
	texts table[string]
	// recent finds the keys and values that most rules repeat.
	recent map[string]uint32
}

const mostRecent = 1024

func (t *tree) keep(text string) uint32 {
	at, ok := t.recent[text]
	if !ok {
		if t.recent == nil {
			t.recent = map[string]uint32{}
		} else if len(t.recent) == mostRecent {
			clear(t.recent)
		}
		at = t.texts.add(text)
		t.recent[text] = at
	}
	return at
}

// Text makes a string.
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

// Scalar copies one of the library's.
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

// number returns what a scalar is worth, unless JSON has no way to write that.
func (t *tree) number(n Node) (value float64, ok bool) {
	if n.kind != integer && n.kind != float {
		return 0, false
	}
	from := yaml.Node{Kind: yaml.ScalarNode, Tag: "!!float", Value: t.texts.at(n.first)}
	if n.kind == integer {
		from.Tag = "!!int"
	}
	err := from.Decode(&value)
	return value, err == nil && !math.IsNaN(value) && !math.IsInf(value, 0)
}
