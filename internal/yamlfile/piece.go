package yamlfile

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"
)

// The library builds all of a document before it returns any, at thirty times the size
// of the text. So each long run of "- " items is cut out, leaving a stand-in, and is
// parsed a few items at a time. The library still judges all syntax: a cut inside a
// quotation or a flow collection leaves a piece that is unsound or a stand-in that
// is no item, and the file is then parsed whole.

const (
	standIn = "~"
	// Without this before it, a file of JSON might be one long key, and the library would
	// keep all of its tokens until it knew.
	documentMark = "--- "
	// Each level of cuts scans its text again.
	maxCutDepth = 8
)

var errBadCut = errors.New("a run of items was not part of a list")

// A piece is a file, or some items of one of its lists.
type piece struct {
	text        []byte
	lead        string // is parsed before the text, on its first line
	linesBefore int
	indent      int // of its items; -1 for a file
	depth       int
	// cuts are those whose stand-in has not been met yet.
	cuts []cut
}

// A cut is a run of items, by its offsets in a piece.
type cut struct{ start, end, linesBefore, indent int }

// canBeCut is false for text with directives, or with line breaks that do not end in \n.
func canBeCut(text []byte) bool {
	return !bytes.HasPrefix(text, []byte("%")) && bytes.Count(text, []byte("\r")) == bytes.Count(text, []byte("\r\n")) &&
		!slices.ContainsFunc([]string{"\n%", "\u0085", "\u2028", "\u2029"}, func(s string) bool { return bytes.Contains(text, []byte(s)) })
}

// shape returns a line's indentation, which is -1 if it has no content, and whether it starts an item.
func shape(line []byte) (indent int, item bool) {
	if content := bytes.TrimLeft(line, " \t\r\n"); len(content) == 0 || content[0] == '#' {
		return -1, false
	}
	rest := bytes.TrimLeft(line, " ")
	return len(line) - len(rest), len(rest) > 1 && rest[0] == '-' && (rest[1] == ' ' || rest[1] == '\r' || rest[1] == '\n')
}

// cutLongRuns finds the outermost runs of items that are longer than size.
func (p *piece) cutLongRuns(size int) {
	if len(p.text) <= size || p.depth == maxCutDepth {
		return
	}
	var run cut
	offset, lines, open := 0, p.linesBefore, false
	end := func() {
		if run.end = offset; open && run.end-run.start > size {
			p.cuts = append(p.cuts, run)
		}
		open = false
	}
	for line := range bytes.Lines(p.text) {
		indent, item := shape(line)
		if indent >= 0 && (indent < run.indent || indent == run.indent && !item) {
			end()
		}
		if !open && item && indent > p.indent {
			run, open = cut{start: offset, linesBefore: lines, indent: indent}, true
		}
		offset, lines = offset+len(line), lines+1
	}
	end()
}

// split returns a cut in pieces of about some size.
func (p *piece) split(c cut, size int) (pieces []*piece) {
	start, offset, lines := c.start, c.start, c.linesBefore
	for line := range bytes.Lines(p.text[c.start:c.end]) {
		if indent, item := shape(line); pieces == nil || item && indent == c.indent && offset-start >= size {
			start, pieces = offset, append(pieces, &piece{linesBefore: lines, indent: c.indent, depth: p.depth + 1})
		}
		offset, lines = offset+len(line), lines+1
		pieces[len(pieces)-1].text = p.text[start:offset]
	}
	return pieces
}

// take returns the cut that an item stands in for, if it does.
func (p *piece) take(item *yaml.Node) (c cut, ok bool) {
	if len(p.cuts) == 0 || item.Kind != yaml.ScalarNode || item.Value != standIn || p.linesBefore+item.Line != p.cuts[0].linesBefore+1 {
		return c, false
	}
	c, p.cuts = p.cuts[0], p.cuts[1:]
	return c, true
}

// loader parses what the cuts leave, with each line where it was.
func (p *piece) loader(purse *Purse) (*yaml.Loader, error) {
	parts := []io.Reader{strings.NewReader(p.lead)}
	from := 0
	for _, c := range p.cuts {
		lines := bytes.Count(p.text[c.start:c.end], []byte("\n"))
		if !purse.Spend(2 * lines) {
			return nil, purse.Err
		}
		parts = append(parts, bytes.NewReader(p.text[from:c.start]),
			strings.NewReader(strings.Repeat(" ", c.indent)+"- "+standIn+strings.Repeat("\n", lines)))
		from = c.end
	}
	text := &meteredText{Reader: io.MultiReader(append(parts, bytes.NewReader(p.text[from:]))...), purse: purse}
	if p.depth == 0 && len(p.cuts) == 0 {
		return yaml.NewLoader(text, yaml.WithV3Defaults())
	}
	return yaml.NewLoader(text, yaml.WithV3Defaults(), yaml.WithPlugin(anyAlias{}))
}

// anyAlias leaves aliases to the composer, since an anchor may be in another piece.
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
