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
	"text/tabwriter"

	"github.com/tollgate-rls/tollgate/cmd/tollgate/internal/sheet"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// A totalsTable prints usage, with a column for each meter and limit that any row has.
type totalsTable struct {
	heading string // of the first column
	labels  []string
	rows    []adminapi.Totals
}

func (t *totalsTable) add(label string, row adminapi.Totals) {
	t.labels, t.rows = append(t.labels, label), append(t.rows, row)
}

type totalsColumn struct {
	heading string
	cell    func(*adminapi.Totals) string
}

func (t *totalsTable) columns() []totalsColumn {
	columns := []totalsColumn{
		{"allowed", func(row *adminapi.Totals) string { return strconv.FormatInt(row.Allowed, 10) }},
		{"denied", func(row *adminapi.Totals) string { return strconv.FormatInt(row.Denied, 10) }},
		{"requests", func(row *adminapi.Totals) string { return row.Requests.String() }},
	}
	addFigures := func(kind string, of func(*adminapi.Totals) map[string]json.Number) {
		names := map[string]json.Number{}
		for i := range t.rows {
			maps.Copy(names, of(&t.rows[i]))
		}
		for _, name := range slices.Sorted(maps.Keys(names)) {
			columns = append(columns, totalsColumn{kind + "." + name, func(row *adminapi.Totals) string { return cmp.Or(of(row)[name].String(), "0") }})
		}
	}
	addFigures("units", func(row *adminapi.Totals) map[string]json.Number { return row.Units })
	addFigures("estimated", func(row *adminapi.Totals) map[string]json.Number { return row.Estimated })
	addFigures("denied_by", func(row *adminapi.Totals) map[string]json.Number { return row.DeniedBy })
	addFigures("over_limit", func(row *adminapi.Totals) map[string]json.Number { return row.OverLimit })
	if slices.ContainsFunc(t.rows, func(row adminapi.Totals) bool { return row.RefusedProbes != "0" }) {
		columns = append(columns, totalsColumn{"refused_probes", func(row *adminapi.Totals) string { return row.RefusedProbes.String() }})
	}
	return columns
}

// write leaves any error for w's Flush to report.
func (t *totalsTable) write(w io.Writer, between string, heading, label func(string) string) {
	columns, cells := t.columns(), []string{heading(t.heading)}
	for _, column := range columns {
		cells = append(cells, heading(column.heading))
	}
	fmt.Fprintln(w, strings.Join(cells, between))
	for i := range t.rows {
		cells = append(cells[:0], label(t.labels[i]))
		for _, column := range columns {
			cells = append(cells, column.cell(&t.rows[i]))
		}
		fmt.Fprintln(w, strings.Join(cells, between))
	}
}

func (t *totalsTable) writeText(w io.Writer, label func(string) string) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	t.write(table, "\t", func(heading string) string {
		kind, _, _ := strings.Cut(heading, ".")
		return plain(strings.ToUpper(kind) + heading[len(kind):])
	}, label)
	return table.Flush()
}

func (t *totalsTable) writeCSV(w io.Writer, label func(string) string) error {
	buffered := bufio.NewWriter(w)
	t.write(buffered, ",", sheet.Quote, func(text string) string { return sheet.Quote(label(text)) })
	return buffered.Flush()
}
