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

// Our names for a list's columns. One of overrides is the prefix and then a limit's name.
const (
	idColumn       = "id"
	planColumn     = "plan"
	groupColumn    = "group"
	cycleDayColumn = "cycle_day"
	overridePrefix = "override."
)

const (
	// separators are those that a file may use. If several fit equally well, the first wins.
	separators = ",;\t|"
	// maxRowsAboveHeader bounds the search for the header. Empty rows do not count.
	maxRowsAboveHeader = 50
)

// IsColumn reports whether a name is one of a list's own columns.
func IsColumn(name string) bool {
	if limit, ok := strings.CutPrefix(name, overridePrefix); ok {
		return limit != ""
	}
	return name == idColumn || name == planColumn || name == groupColumn || name == cycleDayColumn
}

// A header is the row that names the columns. A heading is the file's text in one of its
// cells, and a column is our name for what that heading stands for.
type header struct {
	sheet.Row
	separator byte
	// columns has our name for each cell, or "" for one that is not read.
	columns []string
	// known counts the columns that are read, or that a condition asks about.
	known int
	// filters choose the rows below it.
	filters []*columnFilter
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
	var widest sheet.Row // is shown if there is no header, as the likeliest attempt at one
	for _, separator := range []byte(separators) {
		for _, row := range firstRows(text, separator) {
			if len(row.Cells) > len(widest.Cells) {
				widest = row
			}
			candidate := newHeader(row, separator, options)
			if !slices.Contains(candidate.columns, idColumn) {
				continue
			}
			if found == nil || candidate.isLikelierThan(found) {
				found = candidate
			}
		}
	}
	if found == nil {
		heading := cmp.Or(options.Headings[idColumn], idColumn)
		cells := fmt.Sprintf("%q", widest.Cells)
		return nil, fmt.Errorf("no row has the heading %q; line %d has %.200s\n"+
			"If ids are under another heading, name it, as in --column 'id=Customer number'",
			heading, widest.Line, cells)
	}
	if err := found.resolveColumns(options); err != nil {
		return nil, err
	}
	return found, found.resolveConditions(options.Where)
}

// firstRows returns the rows that could be the header.
func firstRows(text string, separator byte) []sheet.Row {
	var rows []sheet.Row
	for row := range sheet.Rows(text, separator) {
		if row.IsEmpty() {
			continue
		}
		rows = append(rows, row)
		if len(rows) > maxRowsAboveHeader {
			break
		}
	}
	return rows
}

func newHeader(row sheet.Row, separator byte, options Options) *header {
	h := &header{
		Row:       row,
		separator: separator,
		columns:   make([]string, len(row.Cells)),
	}
	for i, cell := range row.Cells {
		h.columns[i] = columnOf(cell.String(), options.Headings)
		isAskedAbout := slices.ContainsFunc(options.Where, func(c Condition) bool { return fold(c.Heading) == fold(cell.String()) })
		if h.columns[i] != "" || isAskedAbout {
			h.known++
		}
	}
	return h
}

// hasMoreThanID reports whether a header with an id column has another known column too.
func (h *header) hasMoreThanID() bool { return h.known > 1 }

func (h *header) isLikelierThan(other *header) bool {
	if h.Line == other.Line {
		// This is one line, split at two different separators.
		return h.known > other.known
	}
	if h.hasMoreThanID() != other.hasMoreThanID() {
		return h.hasMoreThanID()
	}
	return h.Line < other.Line
}

// ignored returns the headings of the columns that are not read.
func (h *header) ignored() []string {
	var headings []string
	for i, column := range h.columns {
		if heading := h.Cells[i].String(); column == "" && heading != "" && h.filterOn(i) == nil {
			headings = append(headings, heading)
		}
	}
	return headings
}

// columnOf returns the column that a heading stands for, or "". The headings that the user
// has chosen for columns come before those that are recognised by their spelling.
func columnOf(heading string, chosen map[string]string) string {
	folded := fold(heading)
	for column, theirs := range chosen {
		// Headings such as # fold to nothing, so they must match exactly.
		if fold(theirs) == folded && (folded != "" || theirs == heading) {
			return column
		}
	}
	column := columnBySpelling(heading)
	if _, isElsewhere := chosen[column]; isElsewhere {
		return ""
	}
	return column
}

// overrideHeading matches override.daily, Overrides: daily and their like, and captures the limit.
var overrideHeading = regexp.MustCompile(`(?is)^overrides?[\s\x{A0}]*[._:\s\x{A0}-][\s\x{A0}]*(.+)$`)

func columnBySpelling(heading string) string {
	if parts := overrideHeading.FindStringSubmatch(heading); parts != nil {
		return overridePrefix + parts[1]
	}
	folded := fold(heading)
	if folded == idColumn || folded == planColumn || folded == groupColumn {
		return folded
	}
	if folded == fold(cycleDayColumn) {
		return cycleDayColumn
	}
	// OverrideDaily names a limit too, but Override and Overrides name none.
	if limit, ok := strings.CutPrefix(folded, "override"); ok && limit != "" && limit != "s" {
		return overridePrefix + limit
	}
	return ""
}

// resolveColumns matches overrides to the domain's limits, and refuses columns that are
// missing or could be mixed up.
func (h *header) resolveColumns(options Options) error {
	for column, theirs := range options.Headings {
		if !slices.Contains(h.columns, column) {
			return fmt.Errorf("line %d: the header has no column %q to read as %s", h.Line, theirs, column)
		}
	}
	if len(options.Plans) > 0 && !slices.Contains(h.columns, planColumn) {
		return fmt.Errorf("line %d: the header has no column \"plan\" for --map; "+
			"if plans are under another heading, name it, as in --column plan=Product", h.Line)
	}
	for i, column := range h.columns {
		if column == "" {
			continue
		}
		if err := h.matchLimit(i, options.Limits); err != nil {
			return err
		}
		// This comes after the matching, which can make two spellings into one column.
		if first := slices.Index(h.columns, h.columns[i]); first < i {
			return fmt.Errorf("line %d: columns %d and %d are both %s; remove or rename one", h.Line, first+1, i+1, h.columns[i])
		}
	}
	return nil
}

// matchLimit respells column i, if it is of overrides, as the rules spell its limit. A name
// that is like none of the limits is kept, for the server to judge.
func (h *header) matchLimit(i int, limits []string) error {
	name, isOverride := strings.CutPrefix(h.columns[i], overridePrefix)
	if !isOverride || slices.Contains(limits, name) {
		return nil
	}
	var alike []string
	for _, limit := range limits {
		if fold(limit) == fold(name) {
			alike = append(alike, limit)
		}
	}
	if len(alike) > 1 {
		return fmt.Errorf("line %d: the column %q could be for any of the limits %q; spell it as the rules do",
			h.Line, h.Cells[i], alike)
	}
	if len(alike) == 1 {
		h.columns[i] = overridePrefix + alike[0]
	}
	return nil
}
