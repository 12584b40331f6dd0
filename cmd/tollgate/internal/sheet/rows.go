package sheet

import (
	"errors"
	"iter"
	"slices"
	"strings"
)

// A Row is one record of a file, which a quoted cell can spread over several lines.
type Row struct {
	// Line is the one that it starts on, counted from 1.
	Line  int
	Cells []Cell
	// Ended is true if a line break follows the row, and false if the file stops within it.
	Ended bool
	// Err says that its quotes do not match, so its cells cannot be trusted.
	Err error
}

// IsEmpty reports whether no cell has anything in it.
func (r Row) IsEmpty() bool {
	return r.Err == nil && !slices.ContainsFunc(r.Cells, func(c Cell) bool { return c.String() != "" })
}

var (
	errUnclosedQuote = errors.New("a quote is opened and never closed")
	errAfterQuote    = errors.New("a cell goes on after its closing quote; a quote within a cell must be doubled")
)

// Rows splits a file at a separator. Unlike encoding/csv, it takes any kind of line break,
// keeps those within quotes as they are, allows spaces around quotes, and carries on
// after a bad row.
func Rows(text string, separator byte) iter.Seq[Row] {
	return func(yield func(Row) bool) {
		s := splitter{
			separator: separator,
			cellEnds:  string(separator) + "\r\n",
			// A tab cannot be padding where it is the separator.
			padding: strings.Trim(" \t", string(separator)),
			rest:    text,
			line:    1,
		}
		for s.rest != "" {
			if !yield(s.row()) {
				return
			}
		}
	}
}

// A splitter takes rows from the front of a text.
type splitter struct {
	separator byte
	cellEnds  string // the bytes that end a cell outside quotes
	padding   string // the bytes that may surround a cell's quotes

	rest      string // what has not been read yet
	line      int    // the line that rest starts on
	lastWidth int    // the cells in the row before, as a guess at those in the next
}

// row reads cells up to and including a line break, or up to the end of the text.
func (s *splitter) row() Row {
	row := Row{Line: s.line, Cells: make([]Cell, 0, s.lastWidth)}
	for {
		cell, err := s.cell()
		row.Cells = append(row.Cells, cell)
		if err != nil {
			row.Err = err
		}
		if s.rest == "" {
			return row
		}

		end := s.rest[0]
		s.rest = s.rest[1:]
		if end == s.separator {
			continue
		}
		if end == '\r' {
			s.rest = strings.TrimPrefix(s.rest, "\n") // \r\n is one line break
		}
		s.line++
		s.lastWidth = len(row.Cells)
		row.Ended = true
		return row
	}
}

// cell reads up to the byte that ends a cell. A cell whose quotes do not match is read as if
// it had none, so that one stray quote does not swallow the rows after it.
func (s *splitter) cell() (Cell, error) {
	inside, quoted := strings.CutPrefix(strings.TrimLeft(s.rest, s.padding), `"`)
	if !quoted {
		return s.bareCell(), nil
	}
	closing := indexClosingQuote(inside)
	if closing < 0 {
		return s.bareCell(), errUnclosedQuote
	}
	after := strings.TrimLeft(inside[closing+1:], s.padding)
	if after != "" && !strings.Contains(s.cellEnds, after[:1]) {
		return s.bareCell(), errAfterQuote
	}

	text := inside[:closing]
	s.rest = after
	s.line += LineBreaks(text)
	return Cell{text: strings.ReplaceAll(text, `""`, `"`), quoted: true}, nil
}

// bareCell reads a cell in which quotes mean nothing.
func (s *splitter) bareCell() Cell {
	end := strings.IndexAny(s.rest, s.cellEnds)
	if end < 0 {
		end = len(s.rest)
	}
	cell := Cell{text: s.rest[:end]}
	s.rest = s.rest[end:]
	return cell
}

// indexClosingQuote returns the offset of the first quote that is not doubled, or -1.
func indexClosingQuote(text string) int {
	const doubled = `""`
	at := 0
	for {
		next := strings.IndexByte(text[at:], '"')
		if next < 0 {
			return -1
		}
		at += next
		if !strings.HasPrefix(text[at:], doubled) {
			return at
		}
		at += len(doubled)
	}
}

// LineBreaks counts the line breaks in a text, whether they are \n, \r or \r\n. It can count
// too few in a text that mixes those.
func LineBreaks(text string) int {
	return max(strings.Count(text, "\n"), strings.Count(text, "\r"))
}
