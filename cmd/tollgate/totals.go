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
	"time"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// A totalsTable prints usage. It has a column for each figure that the rules can count, so that
// it is the same from month to month, and for any other that a row has, so that none is dropped.
type totalsTable struct {
	// heading is that of the first column, which has the labels.
	heading string
	// fromRules has names such as units.tokens. If it is nil, the columns follow from the rows alone.
	fromRules []string
	// nameHeadings are those of the rows' names.
	nameHeadings []string
	// hasCycles adds the start and end of each row.
	hasCycles bool

	rows []totalsRow
}

type totalsRow struct {
	// label is a consumer's or a group's id, or the start of a period.
	label string
	adminapi.Totals
	names      []string
	start, end time.Time
}

func (t *totalsTable) add(label string, totals adminapi.Totals) {
	t.addRow(totalsRow{label: label, Totals: totals})
}

func (t *totalsTable) addRow(row totalsRow) { t.rows = append(t.rows, row) }

// A totalsColumn is any column but the first.
type totalsColumn struct {
	heading string
	cell    func(*totalsRow) string
}

// columns puts those that later releases have added last, for whoever reads them by position.
func (t *totalsTable) columns(formatName func(string) string) []totalsColumn {
	columns := slices.Concat(
		[]totalsColumn{
			{heading: "allowed", cell: func(row *totalsRow) string { return strconv.FormatInt(row.Allowed, 10) }},
			{heading: "denied", cell: func(row *totalsRow) string { return strconv.FormatInt(row.Denied, 10) }},
			{heading: "requests", cell: func(row *totalsRow) string { return row.Requests.String() }},
		},
		t.namedColumns("units", func(row *totalsRow) map[string]json.Number { return row.Units }),
		t.namedColumns("estimated", func(row *totalsRow) map[string]json.Number { return row.Estimated }),
		t.namedColumns("denied_by", func(row *totalsRow) map[string]json.Number { return row.DeniedBy }),
		t.namedColumns("over_limit", func(row *totalsRow) map[string]json.Number { return row.OverLimit }),
	)

	hasRefusedProbes := func(row totalsRow) bool { return row.RefusedProbes != "0" }
	if t.fromRules != nil || slices.ContainsFunc(t.rows, hasRefusedProbes) {
		columns = append(columns, totalsColumn{
			heading: "refused_probes",
			cell:    func(row *totalsRow) string { return row.RefusedProbes.String() },
		})
	}
	columns = append(columns, t.namedColumns("unsettled", func(row *totalsRow) map[string]json.Number { return row.Unsettled })...)

	for i, heading := range t.nameHeadings {
		columns = append(columns, totalsColumn{heading: heading, cell: func(row *totalsRow) string { return formatName(row.names[i]) }})
	}
	if t.hasCycles {
		columns = append(columns,
			totalsColumn{heading: "start", cell: func(row *totalsRow) string { return row.start.Format(time.RFC3339) }},
			totalsColumn{heading: "end", cell: func(row *totalsRow) string { return row.end.Format(time.RFC3339) }},
		)
	}
	return columns
}

// namedColumns returns a column such as units.tokens for each name of one kind that the rules
// or any row has. A row that lacks the name shows 0.
func (t *totalsTable) namedColumns(kind string, figuresOf func(*totalsRow) map[string]json.Number) []totalsColumn {
	names := map[string]bool{}
	for _, heading := range t.fromRules {
		if name, ok := strings.CutPrefix(heading, kind+"."); ok {
			names[name] = true
		}
	}
	for i := range t.rows {
		for name := range figuresOf(&t.rows[i]) {
			names[name] = true
		}
	}
	var columns []totalsColumn
	for _, name := range slices.Sorted(maps.Keys(names)) {
		columns = append(columns, totalsColumn{
			heading: kind + "." + name,
			cell:    func(row *totalsRow) string { return cmp.Or(figuresOf(row)[name].String(), "0") },
		})
	}
	return columns
}

// A tableFormat says how each kind of text is written. Numbers and times need no quoting.
type tableFormat struct {
	separator            string
	heading, label, name func(string) string
}

// write needs a writer with a buffer, and leaves any error for its Flush to report.
func (t *totalsTable) write(w io.Writer, format tableFormat) {
	columns := t.columns(format.name)
	cells := []string{format.heading(t.heading)}
	for _, column := range columns {
		cells = append(cells, format.heading(column.heading))
	}
	fmt.Fprintln(w, strings.Join(cells, format.separator))

	for i := range t.rows {
		cells = append(cells[:0], format.label(t.rows[i].label))
		for _, column := range columns {
			cells = append(cells, column.cell(&t.rows[i]))
		}
		fmt.Fprintln(w, strings.Join(cells, format.separator))
	}
}

func (t *totalsTable) writeText(w io.Writer, formatLabel func(string) string) error {
	table := newTable(w)
	formatName := func(name string) string { return cmp.Or(forTerminal(name), "-") }
	t.write(table, tableFormat{separator: "\t", heading: capitalizeKind, label: formatLabel, name: formatName})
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
	quoteName := func(name string) string { return sheet.Quote(sheet.Text(name)) }
	t.write(buffered, tableFormat{separator: ",", heading: sheet.Quote, label: quoteLabel, name: quoteName})
	return buffered.Flush()
}
