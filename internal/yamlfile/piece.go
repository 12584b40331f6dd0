package yamlfile

import (
	"bytes"
	"errors"
	"io"
	"strings"

	"go.yaml.in/yaml/v4"
)

// The library builds all of a document before it returns any, at thirty times the size
// of the text. So each long run of "- " items is cut out, leaving a stand-in, and is
// parsed a few items at a time. The library still judges all syntax: a cut inside a
// quotation or a flow collection leaves a piece that is unsound or a stand-in that
// is no item, and the file is then parsed whole.

const (
	// standIn is the one item that is left where a run was cut out.
	standIn = "~"
	// documentMark is put before a long file of JSON. Without it the file might be one
	// long key, and the library would keep all of its tokens until it knew.
	documentMark = "--- "
	// maxCutDepth bounds cuts within cuts, since each level scans its text again.
	maxCutDepth = 8
	// noIndent is less than any real indentation. A whole file has it, and so has a line
	// that is blank or only a comment.
	noIndent = -1
)

var errBadCut = errors.New("a run of items was not part of a list")

// A piece is a file, or some items of one of its lists.
type piece struct {
	text        []byte
	lead        string // is parsed before the text, on its first line
	linesBefore int    // in the file
	indent      int    // of its items, or noIndent for a file
	depth       int    // the number of cuts that it is inside
	// cuts are those whose stand-in has not been met yet, in the order of the text.
	cuts []cut
}

// A cut is a run of items that is left out when a piece is parsed.
type cut struct {
	start, end  int // offsets in the text of the piece
	linesBefore int // in the file
	indent      int // of its items
}

// canBeCut is false for text with directives, which a piece would be parsed without. It is
// also false for line breaks that do not end in \n, since cuts are found by that byte.
func canBeCut(text []byte) bool {
	if bytes.HasPrefix(text, []byte("%")) || bytes.Contains(text, []byte("\n%")) {
		return false
	}
	hasBareReturn := bytes.Count(text, []byte("\r")) != bytes.Count(text, []byte("\r\n"))
	if hasBareReturn {
		return false
	}
	for _, lineBreak := range []string{"\u0085", "\u2028", "\u2029"} {
		if bytes.Contains(text, []byte(lineBreak)) {
			return false
		}
	}
	return true
}

// classifyLine returns a line's indentation, and whether it starts an item of a list.
func classifyLine(line []byte) (indent int, startsItem bool) {
	content := bytes.TrimLeft(line, " \t\r\n")
	if len(content) == 0 || content[0] == '#' {
		return noIndent, false
	}
	// YAML indents with spaces only.
	rest := bytes.TrimLeft(line, " ")
	startsItem = len(rest) > 1 && rest[0] == '-' && (rest[1] == ' ' || rest[1] == '\r' || rest[1] == '\n')
	return len(line) - len(rest), startsItem
}

// isEndedBy reports whether a line is the first that does not belong to the run.
func (c cut) isEndedBy(indent int, startsItem bool) bool {
	if indent == noIndent {
		return false
	}
	// A list may be indented no further than its own key, and so no further than the next.
	return indent < c.indent || (indent == c.indent && !startsItem)
}

// cutLongRuns finds the outermost runs of items that are longer than size.
func (p *piece) cutLongRuns(size int) {
	if len(p.text) <= size || p.depth == maxCutDepth {
		return
	}
	var run cut
	inRun := false
	offset := 0
	linesBefore := p.linesBefore
	endRun := func() {
		run.end = offset
		if inRun && run.end-run.start > size {
			p.cuts = append(p.cuts, run)
		}
		inRun = false
	}
	for line := range bytes.Lines(p.text) {
		indent, startsItem := classifyLine(line)
		if run.isEndedBy(indent, startsItem) {
			endRun()
		}
		// The piece's own items start no run, or it would be cut out of itself.
		if !inRun && startsItem && indent > p.indent {
			run = cut{start: offset, linesBefore: linesBefore, indent: indent}
			inRun = true
		}
		offset += len(line)
		linesBefore++
	}
	endRun()
}

// split returns a cut in pieces of about some size. Each holds whole items.
func (p *piece) split(c cut, size int) (pieces []*piece) {
	var current *piece
	currentStart := c.start
	offset := c.start
	linesBefore := c.linesBefore
	for line := range bytes.Lines(p.text[c.start:c.end]) {
		indent, startsItem := classifyLine(line)
		isBetweenItems := startsItem && indent == c.indent
		isFull := offset-currentStart >= size
		if current == nil || (isBetweenItems && isFull) {
			current = &piece{linesBefore: linesBefore, indent: c.indent, depth: p.depth + 1}
			currentStart = offset
			pieces = append(pieces, current)
		}
		offset += len(line)
		linesBefore++
		current.text = p.text[currentStart:offset]
	}
	return pieces
}

// isNextStandIn reports whether an item stands in for the next cut.
func (p *piece) isNextStandIn(item *yaml.Node) bool {
	if len(p.cuts) == 0 || item.Kind != yaml.ScalarNode || item.Value != standIn {
		return false
	}
	// Only the line tells a stand-in from a ~ that the file has of its own.
	return p.linesBefore+item.Line == p.cuts[0].linesBefore+1
}

// takeCut removes the next cut, and returns it.
func (p *piece) takeCut() cut {
	next := p.cuts[0]
	p.cuts = p.cuts[1:]
	return next
}

// loader returns a parser of what the cuts leave.
func (p *piece) loader(spending *Spending) (*yaml.Loader, error) {
	parts := []io.Reader{strings.NewReader(p.lead)}
	from := 0
	for _, c := range p.cuts {
		// A stand-in is padded to as many lines as it replaces, so that the lines after
		// it keep their numbers. The padding is made once and copied once.
		lines := bytes.Count(p.text[c.start:c.end], []byte("\n"))
		if !spending.Spend(2 * lines) {
			return nil, spending.Err
		}
		padded := strings.Repeat(" ", c.indent) + "- " + standIn + strings.Repeat("\n", lines)
		parts = append(parts, bytes.NewReader(p.text[from:c.start]), strings.NewReader(padded))
		from = c.end
	}
	parts = append(parts, bytes.NewReader(p.text[from:]))
	text := &budgetedText{Reader: io.MultiReader(parts...), spending: spending}

	isWholeFile := p.depth == 0 && len(p.cuts) == 0
	if isWholeFile {
		return yaml.NewLoader(text, yaml.WithV3Defaults())
	}
	return yaml.NewLoader(text, yaml.WithV3Defaults(), yaml.WithPlugin(anyAlias{}))
}

// anyAlias makes the library accept an alias whose anchor it has not seen, since that may
// be in another piece. The composer resolves the alias, or refuses it.
type anyAlias struct{}

func (a anyAlias) NewAliasDataContext(yaml.AliasDataServices) (yaml.AliasDataContext, error) {
	return a, nil
}
func (anyAlias) BeginDocument() error                  { return nil }
func (anyAlias) EndDocument() error                    { return nil }
func (anyAlias) DefineAnchor(string, *yaml.Node) error { return nil }
func (anyAlias) ResolveAlias(string) (*yaml.Node, bool, error) {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!null"}, true, nil
}
