package yamlfile

import (
	"bytes"
	"errors"
	"io"

	"go.yaml.in/yaml/v4"
)

// An extent is how large a node would be with its aliases expanded. Aliases are never
// expanded in memory, but whoever reads the node has to walk all of that.
type extent struct {
	size  int // roughly, in bytes of text
	depth int // in collections, one inside another
}

// include adds a child to the extent of a collection.
func (e *extent) include(child extent) {
	// Aliases of aliases grow exponentially, so the sum stops just past the bound.
	e.size = min(e.size+child.size, MaxSize+1)
	e.depth = max(e.depth, child.depth+1)
}

// A measuredNode is a node with its extent.
type measuredNode struct {
	Node
	extent
}

// A composer copies the library's nodes into a Reader's tree, in the order of the text.
// It resolves aliases itself, since an alias and its anchor may be in different pieces.
type composer struct {
	*Reader
	pieceSize int
	// anchors holds the latest node of each name in the current document.
	anchors map[string]*measuredNode
	// pending is a stack of the children of each collection that is open. They wait here
	// because the tree keeps the children of a collection side by side.
	pending []Node
}

// copyNode copies a node that was parsed from a piece of a file, with all that is in it.
func (c *composer) copyNode(from *yaml.Node, in *piece) (measuredNode, error) {
	const (
		punctuationSize = 2
		nodeCost        = 64
	)
	if from.Kind == yaml.AliasNode {
		return c.resolveAlias(from, in)
	}
	if !c.Spend(nodeCost) {
		return measuredNode{}, c.Err
	}

	var anchored *measuredNode
	if from.Anchor != "" {
		// An alias inside its own anchor would nest without end. It finds this
		// entry before it is filled in, and the depth gets its document refused.
		anchored = &measuredNode{extent: extent{depth: maxNesting}}
		c.anchors[from.Anchor] = anchored
	}

	var n measuredNode
	n.size = len(from.Value) + punctuationSize
	firstChild := len(c.pending)
	err := c.copyChildren(from, in, &n.extent)
	switch from.Kind {
	case yaml.SequenceNode:
		n.Node = c.List(c.pending[firstChild:])
	case yaml.MappingNode:
		n.Node = c.Map(c.pending[firstChild:])
	default:
		n.Node = c.Scalar(from)
	}
	c.pending = c.pending[:firstChild]

	// The library gives positions in what it was shown, and faults need those in the file.
	n.line = uint32(in.linesBefore + from.Line)
	n.column = uint32(from.Column)
	if from.Line == 1 {
		n.column -= uint32(len(in.lead))
	}
	if anchored != nil {
		*anchored = n
	}
	return n, err
}

// resolveAlias returns the anchor's own node, so an alias takes no further memory.
func (c *composer) resolveAlias(alias *yaml.Node, in *piece) (measuredNode, error) {
	if target := c.anchors[alias.Value]; target != nil {
		return *target, nil
	}
	return measuredNode{}, &yaml.LoadError{
		Mark:    yaml.Mark{Line: in.linesBefore + alias.Line, Column: alias.Column},
		Message: "unknown anchor '" + alias.Value + "' referenced",
	}
}

// copyChildren pushes the children of a collection on pending, and adds them to its extent.
func (c *composer) copyChildren(from *yaml.Node, in *piece, total *extent) error {
	for i, child := range from.Content {
		// The collector can then free each of the library's nodes once it is copied.
		from.Content[i] = nil

		if from.Kind == yaml.SequenceNode && in.isNextStandIn(child) {
			pieces := in.split(in.takeCut(), c.pieceSize)
			if err := c.copyRun(pieces, total); err != nil {
				return err
			}
			continue
		}
		n, err := c.copyNode(child, in)
		if err != nil {
			return err
		}
		c.pending = append(c.pending, n.Node)
		total.include(n.extent)
	}
	return nil
}

// copyRun adds the items of some pieces to the list that is open.
func (c *composer) copyRun(pieces []*piece, total *extent) error {
	for _, in := range pieces {
		// One item may hold a long list of its own.
		in.cutLongRuns(c.pieceSize)
		loader, err := in.loader(&c.Spending)
		if err != nil {
			return err
		}
		var document yaml.Node
		if err := loader.Load(&document); err != nil {
			if cause, ok := errors.AsType[*yaml.LoadError](err); ok && cause.Mark.Line > 0 {
				cause.Mark.Line += in.linesBefore
			}
			return err
		}
		if err := c.copyChildren(document.Content[0], in, total); err != nil {
			return err
		}

		// A piece that was cut rightly is one list, in which every stand-in is an item.
		if len(in.cuts) > 0 {
			return errBadCut
		}
		if err := loader.Load(new(yaml.Node)); !errors.Is(err, io.EOF) {
			return errBadCut
		}
	}
	return nil
}

// documents returns at most limit of a file's documents that are not empty, up to
// the first that is unsound or too large.
func (c *composer) documents(in *piece, limit int) (roots []measuredNode, err error) {
	loader, err := in.loader(&c.Spending)
	size := c.expandedSize
	for err == nil && len(roots) < limit && size <= MaxSize {
		var root measuredNode
		root, err = c.nextDocument(loader, in)
		if err == nil && root.kind != null {
			roots = append(roots, root)
			size += root.size
		}
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return roots, err
	}
	if len(in.cuts) > 0 {
		// A stand-in was never met as an item, so its text has not been checked.
		return nil, errBadCut
	}
	return roots, nil
}

// nextDocument returns a null node for an empty document, and io.EOF after the last.
func (c *composer) nextDocument(loader *yaml.Loader, in *piece) (measuredNode, error) {
	var document yaml.Node
	err := loader.Load(&document)
	if err != nil || len(document.Content) == 0 {
		return measuredNode{}, err
	}
	// An anchor holds only within its document.
	c.anchors = map[string]*measuredNode{}
	return c.copyNode(document.Content[0], in)
}

// compose parses a file in pieces of some size if it can, and else whole.
func (r *Reader) compose(text []byte, limit, pieceSize int) ([]measuredNode, error) {
	file := &piece{text: text, indent: noIndent}
	if canBeCut(text) {
		file.cutLongRuns(pieceSize)
	}
	if len(text) > pieceSize && bytes.HasPrefix(text, []byte("{")) {
		file.lead = documentMark
	}
	isUnaltered := len(file.cuts) == 0 && file.lead == ""

	inPieces := &composer{Reader: r, pieceSize: pieceSize}
	roots, err := inPieces.documents(file, limit)
	if err == nil || isUnaltered || r.Err != nil {
		return roots, err
	}

	// The error may come of a cut and not of the file. Only the text as it was written
	// can settle that, though it takes far more memory.
	whole := &composer{Reader: r}
	roots, wholeErr := whole.documents(&piece{text: text}, limit)
	if r.Err != nil {
		// The first error is most likely a real fault, and of more use than the want of memory.
		return nil, err
	}
	return roots, wholeErr
}
