package consumerlist

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
)

const (
	idColumn, planColumn, groupColumn = "id", "plan", "group"
	overridePrefix                    = "override."

	separators = ",;\t|"
	// The header is looked for among this many rows that are not empty.
	maxRowsAboveHeader = 50
)

// A header is the row that names the columns.
type header struct {
	sheet.Row
	separator byte
	columns   []string // our name for each, or "" if it is not read
	known     int
}

// fold makes equal the headings that differ only in case, spacing or punctuation.
func fold(heading string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, heading)
}

// findHeader returns the first row, under any separator, that has an id column and another
// that we know. Failing that it is the first with an id column, which a title can have too.
func findHeader(text string, options Options) (*header, error) {
	var found *header
	var widest sheet.Row
	for _, separator := range []byte(separators) {
		tried := 0
		for row := range sheet.Rows(text, separator) {
			if row.IsEmpty() {
				continue
			}
			if len(row.Cells) > len(widest.Cells) {
				widest = row
			}
			h := newHeader(row, separator, options)
			if slices.Contains(h.columns, idColumn) && (found == nil || h.isLikelierThan(found)) {
				found = h
			}
			if tried++; tried > maxRowsAboveHeader {
				break
			}
		}
	}
	if found == nil {
		return nil, fmt.Errorf("no row has the heading %q; line %d has %.200s\nIf ids are under another heading, name it, as in --column 'id=Customer number'",
			cmp.Or(options.Headings[idColumn], idColumn), widest.Line, fmt.Sprintf("%q", widest.Cells))
	}
	return found, found.settle(options)
}

func (h *header) isLikelierThan(other *header) bool {
	switch {
	case h.Line == other.Line:
		return h.known > other.known
	case h.known > 1 != (other.known > 1):
		return h.known > 1
	}
	return h.Line < other.Line
}

func newHeader(row sheet.Row, separator byte, options Options) *header {
	h := &header{Row: row, separator: separator, columns: make([]string, len(row.Cells))}
	for i, cell := range row.Cells {
		if h.columns[i] = columnOf(cell.String(), options.Headings); h.columns[i] != "" {
			h.known++
		}
	}
	return h
}

var overrideHeading = regexp.MustCompile(`(?is)^overrides?[\s\x{A0}]*[._:\s\x{A0}-][\s\x{A0}]*(.+)$`)

func columnOf(heading string, headings map[string]string) string {
	folded := fold(heading)
	for column, theirs := range headings {
		if fold(theirs) == folded && (folded != "" || theirs == heading) {
			return column
		}
	}
	column := ""
	if parts := overrideHeading.FindStringSubmatch(heading); parts != nil {
		column = overridePrefix + parts[1]
	} else if folded == idColumn || folded == planColumn || folded == groupColumn {
		column = folded
	} else if name, ok := strings.CutPrefix(folded, "override"); ok && name != "" && name != "s" {
		column = overridePrefix + name
	}
	if _, elsewhere := headings[column]; elsewhere {
		return ""
	}
	return column
}

// settle matches overrides to the domain's limits, and refuses columns that could be mixed up.
func (h *header) settle(options Options) error {
	for column, theirs := range options.Headings {
		if !slices.Contains(h.columns, column) {
			return fmt.Errorf("line %d: the header has no column %q to read as %s", h.Line, theirs, column)
		}
	}
	for i, column := range h.columns {
		if name, ok := strings.CutPrefix(column, overridePrefix); ok && !slices.Contains(options.Limits, name) {
			like := slices.DeleteFunc(slices.Clone(options.Limits), func(limit string) bool { return fold(limit) != fold(name) })
			if len(like) > 1 {
				return fmt.Errorf("line %d: the column %q could be for any of the limits %q; spell it as the rules do", h.Line, h.Cells[i], like)
			} else if len(like) == 1 {
				h.columns[i] = overridePrefix + like[0]
			}
		}
		if first := slices.Index(h.columns, h.columns[i]); column != "" && first < i {
			return fmt.Errorf("line %d: columns %d and %d are both %s; remove or rename one", h.Line, first+1, i+1, h.columns[i])
		}
	}
	return nil
}

// IsColumn reports whether a name is one of a list's own columns.
func IsColumn(name string) bool {
	return name == idColumn || name == planColumn || name == groupColumn || strings.HasPrefix(name, overridePrefix) && name != overridePrefix
}
