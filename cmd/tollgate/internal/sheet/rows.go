package sheet

import (
	"errors"
	"iter"
	"slices"
	"strings"
)

// A Row is one record of a file, which a quoted cell can spread over several lines.
type Row struct {
	Line  int // where it starts
	Cells []Cell
	Ended bool  // by a line break, and not by the end of the file
	Err   error // its quotes do not match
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
		s := splitter{rest: text, line: 1, ends: string(separator) + "\r\n", padding: strings.Trim(" \t", string(separator))}
		for s.rest != "" {
			if !yield(s.row()) {
				return
			}
		}
	}
}

type splitter struct {
	rest          string
	line, width   int
	ends, padding string
}

func (s *splitter) row() Row {
	row := Row{Line: s.line, Cells: make([]Cell, 0, s.width)}
	for {
		cell, err := s.cell()
		if row.Cells = append(row.Cells, cell); err != nil {
			row.Err = err
		}
		if s.rest == "" {
			return row
		}
		end := s.rest[0]
		if s.rest = s.rest[1:]; end == s.ends[0] {
			continue
		}
		if end == '\r' {
			s.rest = strings.TrimPrefix(s.rest, "\n")
		}
		s.line, s.width, row.Ended = s.line+1, len(row.Cells), true
		return row
	}
}

func (s *splitter) cell() (Cell, error) {
	inside, quoted := strings.CutPrefix(strings.TrimLeft(s.rest, s.padding), `"`)
	if !quoted {
		return Cell{text: s.toEndOfCell()}, nil
	}
	for at := 0; ; at += 2 {
		next := strings.IndexByte(inside[at:], '"')
		if next < 0 {
			return Cell{text: s.toEndOfCell()}, errUnclosedQuote
		}
		if at += next; strings.HasPrefix(inside[at:], `""`) {
			continue
		}
		text, after := inside[:at], strings.TrimLeft(inside[at+1:], s.padding)
		if after != "" && !strings.Contains(s.ends, after[:1]) {
			return Cell{text: s.toEndOfCell()}, errAfterQuote
		}
		s.rest, s.line = after, s.line+max(strings.Count(text, "\n"), strings.Count(text, "\r"))
		return Cell{strings.ReplaceAll(text, `""`, `"`), true}, nil
	}
}

func (s *splitter) toEndOfCell() (text string) {
	end := strings.IndexAny(s.rest, s.ends)
	if end < 0 {
		end = len(s.rest)
	}
	text, s.rest = s.rest[:end], s.rest[end:]
	return text
}
