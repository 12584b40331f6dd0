package yamlfile

import (
	"bytes"
	"errors"
	"io"

	"go.yaml.in/yaml/v4"
)

// An extent is the size of a node with its aliases expanded.
type extent struct{ size, depth int }

type measured struct {
	Node
	extent
}

// A composer copies the library's nodes into a Reader's tree, in the order of the text.
type composer struct {
	*Reader
	pieceSize int
	anchors   map[string]*measured
	// pending holds the children of each collection that is open.
	pending []Node
}

// copy takes a node that was parsed from a piece of a file.
func (c *composer) copy(from *yaml.Node, in *piece) (n measured, err error) {
	if from.Kind == yaml.AliasNode {
		if target := c.anchors[from.Value]; target != nil {
			return *target, nil
		}
		return n, &yaml.LoadError{
			Mark: yaml.Mark{Line: in.linesBefore + from.Line, Column: from.Column}, Message: "unknown anchor '" + from.Value + "' referenced",
		}
	}
	const punctuation, nodeCost = 2, 64
	if !c.Spend(nodeCost) {
		return n, c.Err
	}
	var anchored *measured
	if from.Anchor != "" {
		anchored = &measured{extent: extent{depth: maxNesting}} // for an alias inside it
		c.anchors[from.Anchor] = anchored
	}
	n.size = len(from.Value) + punctuation
	start := len(c.pending)
	switch err = c.copyChildren(from, in, &n.extent); from.Kind {
	case yaml.SequenceNode:
		n.Node = c.List(c.pending[start:])
	case yaml.MappingNode:
		n.Node = c.Map(c.pending[start:])
	default:
		n.Node = c.Scalar(from)
	}
	c.pending, n.line, n.column = c.pending[:start], uint32(in.linesBefore+from.Line), uint32(from.Column)
	if from.Line == 1 {
		n.column -= uint32(len(in.lead))
	}
	if anchored != nil {
		*anchored = n
	}
	return n, err
}

func (c *composer) copyChildren(from *yaml.Node, in *piece, total *extent) error {
	for i, child := range from.Content {
		from.Content[i] = nil
		if from.Kind == yaml.SequenceNode {
			if run, ok := in.take(child); ok {
				if err := c.copyRun(in.split(run, c.pieceSize), total); err != nil {
					return err
				}
				continue
			}
		}
		n, err := c.copy(child, in)
		if err != nil {
			return err
		}
		c.pending = append(c.pending, n.Node)
		*total = extent{min(total.size+n.size, MaxSize+1), max(total.depth, n.depth+1)}
	}
	return nil
}

// copyRun adds the items of some pieces to the list that is open.
func (c *composer) copyRun(pieces []*piece, total *extent) error {
	for _, in := range pieces {
		in.cutLongRuns(c.pieceSize)
		loader, err := in.loader(&c.Purse)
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
		if len(in.cuts) > 0 || !errors.Is(loader.Load(new(yaml.Node)), io.EOF) {
			return errBadCut
		}
	}
	return nil
}

// documents returns at most limit of a file's documents that are not empty, up to
// the first that is unsound or too large.
func (c *composer) documents(in *piece, limit int) (roots []measured, err error) {
	loader, err := in.loader(&c.Purse)
	for size := c.size; err == nil && len(roots) < limit && size <= MaxSize; {
		var document yaml.Node
		if err = loader.Load(&document); err != nil || len(document.Content) == 0 {
			continue
		}
		var root measured
		c.anchors = map[string]*measured{}
		if root, err = c.copy(document.Content[0], in); err == nil && root.kind != null {
			roots, size = append(roots, root), size+root.size
		}
	}
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return roots, err
	case len(in.cuts) > 0:
		return nil, errBadCut
	}
	return roots, nil
}

// compose parses a file in pieces of some size if it can, and else whole.
func (r *Reader) compose(text []byte, limit, pieceSize int) ([]measured, error) {
	file := &piece{text: text, indent: -1}
	if canBeCut(text) {
		file.cutLongRuns(pieceSize)
	}
	if len(text) > pieceSize && bytes.HasPrefix(text, []byte("{")) {
		file.lead = documentMark
	}
	whole := len(file.cuts) == 0 && file.lead == ""
	roots, err := (&composer{Reader: r, pieceSize: pieceSize}).documents(file, limit)
	if err == nil || whole || r.Err != nil {
		return roots, err
	}
	roots, wholeErr := (&composer{Reader: r}).documents(&piece{text: text}, limit)
	if r.Err != nil {
		return nil, err // most likely a real fault, and of more use than the want of memory
	}
	return roots, wholeErr
}
