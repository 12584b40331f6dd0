package consumerlist

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
)

// A Condition chooses the rows that have some value under a heading, or those that do not.
type Condition struct {
	Heading, Value string
	Negated        bool
}

// ParseCondition reads HEADING=VALUE or HEADING!=VALUE.
func ParseCondition(text string) (Condition, bool) {
	heading, value, found := strings.Cut(text, "=")
	heading, negated := strings.CutSuffix(heading, "!")
	heading = strings.TrimSpace(heading)
	return Condition{Heading: heading, Value: value, Negated: negated}, found && heading != ""
}

// foldValue makes equal the values that differ only in case or spacing.
func foldValue(text string) string {
	return strings.ToLower(strings.Join(strings.Fields(text), " "))
}

// A columnFilter is all the conditions on one column.
type columnFilter struct {
	index int
	// A row must have one of wanted, if there are any, and none of unwanted. Both are folded.
	wanted, unwanted []string
}

// cellsCalled returns the indexes of the columns that a condition's heading may mean. It is the
// file's own heading, or failing that our name for the column.
func (h *header) cellsCalled(name string) (indexes []int) {
	ways := []func(i int) bool{
		func(i int) bool { return h.Cells[i].String() == name },
		// Headings such as # fold to nothing, so they must match exactly.
		func(i int) bool { return fold(name) != "" && fold(h.Cells[i].String()) == fold(name) },
		func(i int) bool { return h.columns[i] == name },
	}
	for _, matches := range ways {
		for i := range h.Cells {
			if matches(i) {
				indexes = append(indexes, i)
			}
		}
		if indexes != nil {
			break
		}
	}
	return indexes
}

// resolveConditions gives each condition its column.
func (h *header) resolveConditions(conditions []Condition) error {
	for _, condition := range conditions {
		indexes := h.cellsCalled(condition.Heading)
		if len(indexes) == 0 {
			cells := fmt.Sprintf("%q", h.Cells)
			return fmt.Errorf("line %d: the header has no column %q for --where; it has %.300s", h.Line, condition.Heading, cells)
		}
		if len(indexes) > 1 {
			return fmt.Errorf("line %d: columns %d and %d could both be the %q of --where; rename one",
				h.Line, indexes[0]+1, indexes[1]+1, condition.Heading)
		}
		filter := h.filterOn(indexes[0])
		if filter == nil {
			filter = &columnFilter{index: indexes[0]}
			h.filters = append(h.filters, filter)
		}
		if condition.Negated {
			filter.unwanted = append(filter.unwanted, foldValue(condition.Value))
		} else {
			filter.wanted = append(filter.wanted, foldValue(condition.Value))
		}
	}
	return nil
}

func (h *header) filterOn(index int) *columnFilter {
	for _, filter := range h.filters {
		if filter.index == index {
			return filter
		}
	}
	return nil
}

// whyLeftOut returns the first cell of a row that fails a condition, in words, or "" if none does.
func (h *header) whyLeftOut(row sheet.Row) string {
	for _, filter := range h.filters {
		text := cellAt(row, filter.index).String()
		value := foldValue(text)
		isWanted := filter.wanted == nil || slices.Contains(filter.wanted, value)
		if !isWanted || slices.Contains(filter.unwanted, value) {
			return fmt.Sprintf("%s %.40q", h.Cells[filter.index], text)
		}
	}
	return ""
}

// LeftOut counts the rows that conditions did not choose.
type LeftOut struct {
	Rows int
	// byCause counts them by the cell that failed, for the first few such cells.
	byCause map[string]int
}

func (l *LeftOut) add(cause string) {
	const maxCauses = 10
	if l.byCause == nil {
		l.byCause = map[string]int{}
	}
	l.Rows++
	if l.byCause[cause] > 0 || len(l.byCause) < maxCauses {
		l.byCause[cause]++
	}
}

// Causes words what the rows had, the commonest first, so that a value which was forgotten or
// misspelt stands out.
func (l *LeftOut) Causes() string {
	causes := slices.SortedFunc(maps.Keys(l.byCause), func(a, b string) int {
		return cmp.Or(cmp.Compare(l.byCause[b], l.byCause[a]), cmp.Compare(a, b))
	})
	var parts []string
	others := l.Rows
	for _, cause := range causes {
		parts = append(parts, fmt.Sprintf("%d with %s", l.byCause[cause], cause))
		others -= l.byCause[cause]
	}
	if others > 0 {
		parts = append(parts, fmt.Sprintf("%d with other values", others))
	}
	return strings.Join(parts, ", ")
}
