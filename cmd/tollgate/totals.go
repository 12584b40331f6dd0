package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// A totalsTable prints usage, with a column for each meter and limit that any row has. So
// the columns depend on the data, and nothing can be printed until all the rows are added.
type totalsTable struct {
	// heading is that of the first column, which has the labels.
	heading string
	// labels has one for each row: a consumer's id, or the start of a period.
	labels []string
	rows   []adminapi.Totals
}

func (t *totalsTable) add(label string, row adminapi.Totals) {
	t.labels = append(t.labels, label)
	t.rows = append(t.rows, row)
}

// A totalsColumn is any column but the first. Its cells are numbers, and need no quoting.
type totalsColumn struct {
	heading string
	cell    func(*adminapi.Totals) string
}

func (t *totalsTable) columns() []totalsColumn {
	columns := slices.Concat(
		[]totalsColumn{
			{heading: "allowed", cell: func(row *adminapi.Totals) string { return strconv.FormatInt(row.Allowed, 10) }},
			{heading: "denied", cell: func(row *adminapi.Totals) string { return strconv.FormatInt(row.Denied, 10) }},
			{heading: "requests", cell: func(row *adminapi.Totals) string { return row.Requests.String() }},
		},
		t.namedColumns("units", func(row *adminapi.Totals) map[string]json.Number { return row.Units }),
		t.namedColumns("estimated", func(row *adminapi.Totals) map[string]json.Number { return row.Estimated }),
		t.namedColumns("denied_by", func(row *adminapi.Totals) map[string]json.Number { return row.DeniedBy }),
		t.namedColumns("over_limit", func(row *adminapi.Totals) map[string]json.Number { return row.OverLimit }),
	)

	hasRefusedProbes := func(row adminapi.Totals) bool { return row.RefusedProbes != "0" }
	if slices.ContainsFunc(t.rows, hasRefusedProbes) {
		columns = append(columns, totalsColumn{
			heading: "refused_probes",
			cell:    func(row *adminapi.Totals) string { return row.RefusedProbes.String() },
		})
	}
	return columns
}

// namedColumns returns a column such as units.tokens for each name that any row has in one
// of its maps. A row that lacks the name shows 0.
func (t *totalsTable) namedColumns(kind string, figuresOf func(*adminapi.Totals) map[string]json.Number) []totalsColumn {
	names := map[string]bool{}
	for i := range t.rows {
		for name := range figuresOf(&t.rows[i]) {
			names[name] = true
		}
	}
	var columns []totalsColumn
	for _, name := range slices.Sorted(maps.Keys(names)) {
		columns = append(columns, totalsColumn{
			heading: kind + "." + name,
			cell:    func(row *adminapi.Totals) string { return cmp.Or(figuresOf(row)[name].String(), "0") },
		})
	}
	return columns
}

// write needs a writer with a buffer, and leaves any error for its Flush to report.
func (t *totalsTable) write(w io.Writer, separator string, formatHeading, formatLabel func(string) string) {
	columns := t.columns()
	cells := []string{formatHeading(t.heading)}
	for _, column := range columns {
		cells = append(cells, formatHeading(column.heading))
	}
	fmt.Fprintln(w, strings.Join(cells, separator))

	for i := range t.rows {
		cells = append(cells[:0], formatLabel(t.labels[i]))
		for _, column := range columns {
			cells = append(cells, column.cell(&t.rows[i]))
		}
		fmt.Fprintln(w, strings.Join(cells, separator))
	}
}

func (t *totalsTable) writeText(w io.Writer, formatLabel func(string) string) error {
	table := newTable(w)
	t.write(table, "\t", capitalizeKind, formatLabel)
	return table.Flush()
}

// capitalizeKind turns units.tokens into UNITS.tokens. The name of a meter or a limit keeps
// its case, since two names may differ in that alone.
func capitalizeKind(heading string) string {
	kind, _, _ := strings.Cut(heading, ".")
	return forTerminal(strings.ToUpper(kind) + heading[len(kind):])
}

func (t *totalsTable) writeCSV(w io.Writer, formatLabel func(string) string) error {
	buffered := bufio.NewWriter(w)
	quoteLabel := func(label string) string { return sheet.Quote(formatLabel(label)) }
	t.write(buffered, ",", sheet.Quote, quoteLabel)
	return buffered.Flush()
}
